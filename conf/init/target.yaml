# Also start from the target. The result then says so.
_target_: torchqst.solvers.initialization.TargetInit
