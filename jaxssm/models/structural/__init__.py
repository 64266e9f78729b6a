"""`Structural`: any sum of components."""
