"""The ODEs of models with traits or age, whose individuals are sorted into classes."""
