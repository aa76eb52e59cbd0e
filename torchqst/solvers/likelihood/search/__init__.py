"""The search for the model: its loop, what it does next, and what it has found."""
