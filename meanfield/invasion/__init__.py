"""Decide whether a rare population grows, in the ODE and as colonies of whole individuals."""
