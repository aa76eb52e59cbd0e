"""States that are hard to find, and a simulator that shares no code with the fit."""
