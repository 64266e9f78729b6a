"""`from_numpyro`: a NumPyro function as a `Model`. `sites.py` reads the function."""
