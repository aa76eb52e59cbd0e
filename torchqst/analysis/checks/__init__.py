"""Whether a fit agrees with the counts, and whether the settings can fix a state."""
