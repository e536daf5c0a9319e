"""Put results into words, pages and files."""
