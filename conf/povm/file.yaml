# Effects (outcomes, d, d) or (n, outcomes, d, d), in an .npy file.
_target_: torchqst.io.load_povm
path: ???
