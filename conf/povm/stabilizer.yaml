# Stabilizer bases of up to 10 qubits. All of them are a 3-design.
_target_: torchqst.measurement.povms.stabilizer
bases: auto # all or random; auto is all if they are no more than settings, else random
settings: 2500 # how many random Cliffords
