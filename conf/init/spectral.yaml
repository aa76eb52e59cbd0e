_target_: torchqst.solvers.initialization.SpectralInit
