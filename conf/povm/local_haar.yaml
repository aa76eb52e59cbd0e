_target_: torchqst.measurement.povms.local_haar
settings: 500
