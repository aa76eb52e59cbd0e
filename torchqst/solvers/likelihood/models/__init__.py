"""Maps from a real vector of parameters to a state that is positive with trace 1."""
