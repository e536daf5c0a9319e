"""Follow a system of ODEs through time."""
