"""Linear algebra that knows nothing of time series."""

from jaxssm.linalg.banded import BandedCholesky

__all__ = ["BandedCholesky"]
