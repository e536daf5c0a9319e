"""This package simulates individuals with identities and traits exactly, event by event."""
