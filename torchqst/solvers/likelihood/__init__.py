"""Maximum likelihood: models, objectives, the optimiser, moves, and the search that uses them."""
