"""Ensembles over many settings, on threads or on a cluster."""
