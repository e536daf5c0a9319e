"""Plots. Each `plot_*` function draws on the `ax` that it is given, or on a new one, and returns it."""
