"""From a table and its schema to a record. Nothing is guessed here."""
