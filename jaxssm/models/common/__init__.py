"""What the ready-made models share. `fit.py` says how a model and its result meet."""
