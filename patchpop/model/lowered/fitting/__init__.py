"""This package holds what a model says about fitting: how it is observed, and what is estimated."""
