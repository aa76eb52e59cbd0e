_target_: torchqst.solvers.PGD
projection: tangent # or exact, the TT-SVD of the whole step
conditioning: 30 # epochs over which the conditioning comes in; 0 for none
holdout: 0.2 # the share of shots that stops the descent; 0 for none
patience: 8
tolerance: 0.01
max_iterations: 300 # epochs at each bond
bond_cap: 64 # the largest bond that max_bond=auto tries
