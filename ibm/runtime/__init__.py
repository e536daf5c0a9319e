"""This package holds what every method needs to run: threads, buffers, checkpoints and interventions."""
