"""This package holds the public calls that compute or draw a result, and can then save it."""
