"""A grid of runs, and the launchers that start them."""
