_target_: torchqst.states.random_mpdo
bond: max_bond # a square, or max_bond: the largest square up to it, and 4 for auto
kraus: 10 # the K of the paper; 1 makes the state pure
