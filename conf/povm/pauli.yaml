_target_: torchqst.measurement.povms.pauli
bases: auto # all, random or periodic; auto is all if they are no more than settings, else random
settings: 1000 # how many random bases
period: 3 # of the periodic ones
