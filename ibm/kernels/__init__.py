"""Compiled inner loops.

A kernel is not imported as it stands. Its text is joined with functions generated from the model,
whose signatures are in `generated.pyi`, and `ibm.cache` compiles the whole.
"""
