# Vectors (outcomes, d^n) or (settings, outcomes, d^n), in an .npy file.
_target_: torchqst.io.vectors.load_vectors
path: ???
