"""`Model`, its fits and their results. Read `model.py` first, then `fit.py`."""
