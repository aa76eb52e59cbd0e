# μ = mu0 · 2^n · decay^epoch; scaled=false drops the 2^n.
_target_: torchqst.solvers.schedules.Geometric
mu0: 0.625
decay: 0.9
scaled: true
