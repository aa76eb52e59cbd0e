# H = Σ (XX + YY + anisotropy·ZZ) - field·Σ Z on an open chain.
_target_: torchqst.states.xxz
anisotropy: 1.0
field: 0.0
temperature: 0.0 # 0 is the ground state
bond_cap: 256
tolerance: auto # the weight that truncation may drop
