"""One run: its directory, its record, signals and resuming."""
