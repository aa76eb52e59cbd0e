_target_: torchqst.solvers.initialization.AutoInit
