"""GIS files, through the extra `gis`. `files` reads and writes them; the rest measures what they hold."""
