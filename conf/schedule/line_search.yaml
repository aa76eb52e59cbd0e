_target_: torchqst.solvers.schedules.LineSearch
