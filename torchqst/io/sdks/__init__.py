"""The objects of other tools. Each tool is imported only when it is used."""
