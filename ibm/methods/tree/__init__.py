"""This package runs Gillespie's direct method on many patches, with a sum tree of the rates."""
