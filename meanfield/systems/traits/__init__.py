"""This package builds the ODEs of models with traits or age, by sorting individuals in classes."""
