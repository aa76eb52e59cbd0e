"""What the readers share: the table in a delimited text, a sheet or a nested document."""
