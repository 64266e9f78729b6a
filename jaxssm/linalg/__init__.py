"""Linear algebra that knows nothing of time series. Only `BandedCholesky` is public.

Read `small.py` first: most of the other files build on it.

- `small.py`: products, inverses and factors of the small matrices inside a scan.
- `covariance.py`: factors and tests of covariance matrices that may be singular.
- `banded.py`, `banded_scans.py`: `BandedCholesky`, and the scans that define its kernels.
- `lyapunov.py`: the stationary mean and covariance of a VAR(1).
- `stability.py`: whether a VAR is stable.
- `solving.py`: solves, Cholesky factors and cross-products that are kernels on a CPU.
- `branch.py`: a branch that stays a branch under `vmap`.

It may import `programs`, `native`, `unstable` and `aliases`.
"""

from jaxssm.linalg.banded import BandedCholesky

__all__ = ["BandedCholesky"]
