"""This package offers two Mesa models: one of plain Python agents, and one over the compiled engine."""
