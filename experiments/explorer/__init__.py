"""This package is the explorer, an interactive page that plays runs of a model beside its ODEs."""
