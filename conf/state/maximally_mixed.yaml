_target_: torchqst.states.maximally_mixed
