# The largest step that the paper's Theorem 3 allows, for a global design.
_target_: torchqst.solvers.schedules.Theorem
delta: auto # the design's δ; auto measures it
