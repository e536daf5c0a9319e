"""Whether the individuals' totals converge to the aggregated model."""
