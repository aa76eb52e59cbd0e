"""Which correlations the counts hold, and which of them a state misses."""
