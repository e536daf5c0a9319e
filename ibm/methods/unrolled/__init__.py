"""The direct method for a few patches, with a line of code for each channel."""
