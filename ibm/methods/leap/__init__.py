"""This package simulates counts exactly in leaps, each of which applies many events at once.

The cost of a run grows as the square root of the counts.
"""
