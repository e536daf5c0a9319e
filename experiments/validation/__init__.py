"""Test whether the totals of the individual-based model converge to the aggregated model."""
