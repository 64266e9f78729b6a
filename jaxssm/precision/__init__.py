"""The states as one Gaussian vector with a banded precision matrix. Private.

Read `terms.py` first, and then `posterior.py`.

- `layout.py`: how the states map to the unknowns of the band, which are called the path.
- `terms.py`: the Gaussian densities of the path and of the data, and the band that they make.
- `posterior.py`: the interface `StatePosterior`, and the posterior from a factored band.
- `diagnosis.py`: the messages for a model that has no band.
- `moves.py`: Metropolis–Hastings moves of a path whose density is not Gaussian.
- `acceptance.py`, `tails.py`: the Metropolis–Hastings decision, and Student-t proposals.
- `restriction.py`: the density of a path that is confined to a region.

Shapes are for T periods, n series and m states, of which r are new in each period.

This folder may import `spec`, `linalg`, `programs`, `native`, `unstable` and `aliases`.
"""
