"""Many patches and their links: from users' tables, from graphs, or of a regular shape."""
