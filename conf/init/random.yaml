_target_: torchqst.solvers.initialization.RandomInit
kraus: 10
