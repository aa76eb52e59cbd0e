"""What names and cells look like, and the numbers that they stand for."""
