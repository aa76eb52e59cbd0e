# All d^n + 1 mutually unbiased bases, a 2-design, for up to 10 qubits.
_target_: torchqst.measurement.povms.mub
