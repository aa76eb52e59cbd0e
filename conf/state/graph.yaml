_target_: torchqst.states.graph
edges: ??? # pairs of sites, as in [[0,1],[0,2]]
