"""The paper's bounds, and the numbers that enter them."""
