"""The model as its user wrote it: its parts, the tables that it names, and changes to them."""
