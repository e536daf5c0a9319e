"""Reference values from equations written out with NumPy and SciPy, which share no code with patchpop.

The parameters repeat those of the model files on purpose, so a change to a file fails its tests.
"""

# Tests ask patchpop to agree with a reference to this many decimals.
FIVE_DECIMALS = 1e-5
SIX_DECIMALS = 1e-6
SEVEN_DECIMALS = 1e-7
