"""This package holds the compiled code that several methods share.

A method's kernel is not imported as it stands. Its text is joined with functions generated from the
model, whose signatures are in its `generated.pyi`, and `patchpop.compiling` compiles the whole.
"""
