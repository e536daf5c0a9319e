"""The model's rates and start in the limit of a small epsilon."""
