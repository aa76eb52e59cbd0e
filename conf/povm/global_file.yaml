# Vectors (outcomes, d^n) or (settings, outcomes, d^n), in an .npy file.
_target_: torchqst.io.povm_files.load_vectors
path: ???
