"""This package holds the language in which rates and other expressions are written.

Text is parsed into a tree, the tree's names are bound to a model, and the engines then walk it.
"""
