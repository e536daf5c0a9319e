"""This package fits a model to its surveys: likelihoods, estimates, posteriors and comparisons."""
