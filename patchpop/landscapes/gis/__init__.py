"""This package turns GIS files into patches. It needs the extra `gis`.

The module `files` reads and writes the files, and the other modules measure what they hold.
"""
