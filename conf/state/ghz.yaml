_target_: torchqst.states.ghz
