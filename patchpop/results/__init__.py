"""Labelled results: what they hold, their tables, and their files."""
