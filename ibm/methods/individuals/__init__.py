"""The direct method for individuals with identities and traits."""
