"""This package holds a model's Markov chain of whole individuals, and solves its master equation."""
