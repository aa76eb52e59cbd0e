_target_: torchqst.measurement.povms.local_sic
