"""What the columns and cells of a table mean, decided once for all formats."""
