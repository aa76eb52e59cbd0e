# What the data file says; in a simulation, local_sic.
_target_: null
