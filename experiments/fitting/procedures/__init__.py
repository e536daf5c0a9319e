"""This package holds the procedures of a fit. Each yields a `Fit` whenever it has learnt more.

So whatever stops one, be it the budget or Ctrl-C, the last that it yielded holds what is known.
"""
