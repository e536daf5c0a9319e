"""This package is the command line. Each command makes a public call, and prints and saves its result."""
