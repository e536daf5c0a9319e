"""The ODEs of a model: their right-hand sides, Jacobians and scales."""
