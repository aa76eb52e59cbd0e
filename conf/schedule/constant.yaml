# μ = mu0 · 2^n; scaled=false drops the 2^n.
_target_: torchqst.solvers.schedules.Constant
mu0: 0.625
scaled: true
