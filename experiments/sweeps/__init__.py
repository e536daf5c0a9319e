"""Run sweeps, which are ensembles at many settings, on threads or on a cluster."""
