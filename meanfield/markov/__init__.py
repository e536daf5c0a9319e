"""This package finds the stationary distributions, absorption and mixing of Markov chains."""
