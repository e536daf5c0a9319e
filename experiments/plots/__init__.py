"""Each `plot_*` function here draws on the `ax` that it is given, or on a new one, and returns it."""
