"""This package reads and writes users' files: text, tables, dates and unfinished work."""
