"""Measure the gap between models on ladders, which are series of smaller epsilons or larger sizes."""
