_target_: torchqst.states.cluster
