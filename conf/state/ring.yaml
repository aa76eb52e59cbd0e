_target_: torchqst.states.ring
