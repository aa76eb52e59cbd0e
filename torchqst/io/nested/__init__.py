"""Nested documents, such as JSON files and dicts, and the search for the counts in them."""
