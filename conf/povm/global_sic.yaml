# A SIC-POVM on the whole chain, for d^n up to 64.
_target_: torchqst.measurement.povms.global_sic
