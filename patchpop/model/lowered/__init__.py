"""The model as engines need it: numbers for each patch, and one list of processes."""
