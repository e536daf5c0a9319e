"""The reduced ODEs, in which the fast processes are always at their equilibrium."""
