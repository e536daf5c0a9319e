"""This package draws maps of a landscape."""
