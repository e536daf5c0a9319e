"""Exact simulation of individuals."""

from ibm.simulation import simulate

__all__ = ["simulate"]
