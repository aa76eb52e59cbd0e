"""Text files as tables, and their cells as arrays."""
