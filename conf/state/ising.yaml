# H = -Σ ZZ - field·Σ X on an open chain.
_target_: torchqst.states.ising
field: 1.0
temperature: 0.0 # 0 is the ground state
bond_cap: 256
tolerance: auto # the weight that truncation may drop
