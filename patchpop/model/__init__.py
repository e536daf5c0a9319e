"""What a model is, from the parts that users write to the processes that engines run."""
