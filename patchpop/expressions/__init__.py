"""The expression language: text is parsed, its names are bound, and engines walk the tree."""
