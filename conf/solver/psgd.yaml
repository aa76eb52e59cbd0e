_target_: torchqst.solvers.PSGD
projection: tangent # or exact, the TT-SVD of the whole step
conditioning: 30 # epochs over which the conditioning comes in; 0 for none
holdout: 0.2 # the share of shots that stops the descent; 0 for none
patience: 8
tolerance: 0.01
max_iterations: 300 # epochs at each bond
bond_cap: 64 # the largest bond that max_bond=auto tries
epoch_size: auto # N; auto is 10·d²·n·r̄²
batch_size: auto # B; auto is an eighth of the epoch, and at least 32
zeros: random # or sequential
reweight: true # each zero-count outcome stands for its share of them all
