"""Stationary distributions and absorption probabilities of Markov chains."""
