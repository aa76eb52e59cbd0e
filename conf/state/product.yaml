_target_: torchqst.states.product
pattern: "0" # repeated along the chain: digits, +, -, r (+i), l (-i)
