"""One fit in several processes."""
