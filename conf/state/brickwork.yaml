# Layers of Haar-random gates on neighbouring sites, each followed by noise on its two sites.
_target_: torchqst.states.brickwork
depth: 2
gate_noise: 0.02
gate_channel: depolarizing # or dephasing, damping
bond_cap: 256
tolerance: 1.0e-10 # the weight that truncation may drop
