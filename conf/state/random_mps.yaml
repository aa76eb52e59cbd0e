_target_: torchqst.states.random_mps
bond: max_bond # of the MPO, as in random_mpdo
