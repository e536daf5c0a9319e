"""The four source papers, redrawn. Each is one file that uses only the public API and a `Sheet`."""
