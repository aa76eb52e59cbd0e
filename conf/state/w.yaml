_target_: torchqst.states.w
