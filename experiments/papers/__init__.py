"""This package redraws the four source papers.

Each paper has one module, which uses only the public API and a `Sheet`, which collects its
figures and the checks of its claims.
"""
