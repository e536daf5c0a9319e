"""Derive the aggregated model as formulas, with SymPy, and write them for a reader."""
