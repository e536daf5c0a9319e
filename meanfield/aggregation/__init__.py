"""The model of the totals: its derivation, its equations, and when it applies."""
