"""Result files: NetCDF and CSV, and results as xarray datasets."""
