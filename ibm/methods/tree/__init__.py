"""The direct method for landscapes, with a tree of summed propensities."""
