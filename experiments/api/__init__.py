"""The public calls that compute or draw, and then save."""
