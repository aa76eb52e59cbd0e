# Haar-random bases of the whole chain.
_target_: torchqst.measurement.povms.global_haar
settings: 100
