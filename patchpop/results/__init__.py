"""This package labels results as xarray datasets, makes tables from them, and saves and loads them."""
