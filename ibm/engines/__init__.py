"""The Python side of each compiled engine: it lays out the arrays, and explains each status."""
