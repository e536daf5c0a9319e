"""What runs any method: threads, the compile cache, buffers, checkpoints and interventions."""
