"""This package builds a model's ODEs: their right-hand sides, Jacobians and scales."""
