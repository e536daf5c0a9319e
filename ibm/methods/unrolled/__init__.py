"""This package runs Gillespie's direct method on a few patches, with every rate written out."""
