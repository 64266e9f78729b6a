"""`from_numpyro`: a NumPyro function as a `Model`.

- `model.py`: `from_numpyro`, and the model that it returns.
- `call.py`: calls the user's function on its data, at chosen values of its sites.
- `sites.py`: finds out, by such calls, what sites the function has, and checks them.
- `result.py`: the result of MCMC, whose sites may be paths over time.

Read `model.py` first. This folder may import `models.common` and the layers below `models`.
"""
