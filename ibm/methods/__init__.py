"""This package holds the methods of stochastic simulation.

Each folder holds a kernel, which is the compiled loop over events, and the code that is generated
for it. The modules beside the folders hold what several methods share.
"""
