"""Measure the gap on ladders, which are series of smaller epsilons or larger sizes."""
