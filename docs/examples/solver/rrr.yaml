_target_: my_solver.RRR
tolerance: 1e-6
