"""Exact leaps: many events in one step, at a cost that grows as the square root of the counts."""
