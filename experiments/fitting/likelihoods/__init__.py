"""This package holds the likelihoods: by the ODE, by the master equation, and by particle filters."""
