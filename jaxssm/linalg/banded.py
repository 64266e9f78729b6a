"""The Cholesky factor of a block-banded matrix, on either back end, with derivatives.

The kernels have no derivatives of their own. Solves and the log-determinant get theirs from
further solves and from the band of the inverse, and the rest from the scans.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg import banded_scans as scans
from jaxssm.linalg.small import diagonal
from jaxssm.native import axes, backend, kernel_call
from jaxssm.programs.trees import is_traced

# Which triangles a solve goes through, as native/src/banded.h numbers them.
PASSES = {"lower": 1, "upper": 2, "both": 3}


@functools.partial(jax.jit, static_argnames="invert")
def _map_band(band: Array, invert: bool) -> Array:
    return backend.dispatch(
        lambda band: kernel_call.call("band", [band.shape], band, option=invert)[0],
        scans.inverse if invert else scans.cholesky,
        jax.lax.stop_gradient(band),
    )


@functools.partial(jax.jit, static_argnames="passes")
def _substitute(factor: Array, right: Array, passes: str) -> Array:
    def kernel(factor: Array, right: Array) -> Array:
        return kernel_call.call("band_solve", [right.shape], factor, right, option=PASSES[passes])[
            0
        ]

    def scan(factor: Array, right: Array) -> Array:
        right = right if passes == "upper" else scans.solve_lower(factor, right)
        return right if passes == "lower" else scans.solve_upper(factor, right)

    return backend.dispatch(kernel, scan, factor, right)


def _with_scan_derivative(
    value: Callable[[Array], Array], definition: Callable[[Array], Array]
) -> Callable[[Array, Array], Array]:
    """A function of a band and its factor that is `value(factor)`, and `definition(band)`."""
    function = jax.custom_jvp(lambda band, factor: value(factor))
    function.defjvp(lambda primals, tangents: jax.jvp(definition, primals[:1], tangents[:1]))
    return function


_factor = _with_scan_derivative(lambda factor: factor, scans.cholesky)
_inverse = _with_scan_derivative(
    lambda factor: _map_band(factor, True), lambda band: scans.inverse(scans.cholesky(band))
)


@jax.custom_jvp
def _log_det(band: Array, factor: Array) -> Array:
    return 2 * jnp.sum(jnp.log(diagonal(factor[:, 0])))


@_log_det.defjvp
def _log_det_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    band = primals[0]
    counts = np.where(np.arange(band.shape[1]) > 0, 2, 1).astype(band.dtype)[:, None, None]
    return _log_det(*primals), jnp.sum(counts * _inverse(*primals) * scans.completed(tangents[0]))


def _typeless(method: Callable[..., Array]) -> Any:
    @functools.wraps(method)
    def call(*args: Any, **options: Any) -> Array:
        return axes.typeless(lambda *args: method(*args, **options), args)

    return call


class BandedCholesky(eqx.Module):
    """Factors a symmetric positive definite block-banded matrix as L L'.

    With T blocks of order b and p blocks below the diagonal, that takes O(T p² b³) time and
    O(T p b²) memory. Everything works under `jit` and `vmap`, and is differentiable in the band
    and the right side. A matrix that is not positive definite raises an error, or under tracing
    gives NaN.

    Args:
        band: (T, p + 1, b, b), where `band[t, k]` is block (t + k, t). Blocks past the end, and
            the upper triangles of the diagonal blocks, are not read.

    Example:
        >>> import numpy as np, jaxssm
        >>> band = np.tile(np.reshape([2.0, -1.0], (2, 1, 1)), (3, 1, 1, 1))  # tridiagonal
        >>> np.round(jaxssm.linalg.BandedCholesky(band).solve(np.ones((3, 1)))[:, 0], 2).tolist()
        [1.5, 2.0, 1.5]
    """

    band: Array
    _lower: Array

    def __init__(self, band: Any) -> None:
        band = jnp.asarray(band)
        if band.ndim != 4 or band.shape[2] != band.shape[3] or not band.size:
            raise ValueError(f"band has shape {band.shape}: expected (T, p + 1, b, b), not empty.")
        if jnp.iscomplexobj(band):
            raise TypeError(f"band must hold real numbers, but its type is {band.dtype}.")
        self.band = band.astype(band.dtype if band.dtype == jnp.float32 else float)
        self._lower = _map_band(self.band, False)
        if not is_traced(self._lower) and not np.isfinite(self._lower).all():
            raise ValueError("band is not that of a finite, positive definite matrix.")

    @property
    @_typeless
    def factor(self) -> Array:
        """The band of L, laid out like `band`."""
        return _factor(self.band, self._lower)

    @_typeless
    def log_det(self) -> Array:
        """The log-determinant of the matrix.

        Returns:
            A number.
        """
        return _log_det(self.band, self._lower)

    @_typeless
    def inverse(self) -> Array:
        """The blocks of the inverse that lie within the band.

        Returns:
            (T, p + 1, b, b), laid out like the band.
        """
        return _inverse(self.band, self._lower)

    @_typeless
    def solve(self, right: Any) -> Array:
        """Solves the matrix.

        Args:
            right: (T, b), or (T, b, k) for k right sides.

        Returns:
            An array shaped like `right`.
        """
        solution = jax.lax.custom_linear_solve(
            functools.partial(scans.multiply_symmetric, self.band),
            self._as_columns(right),
            lambda _, right: _substitute(self._lower, right, "both"),
            symmetric=True,
        )
        return solution.reshape(np.shape(right))

    @_typeless
    def solve_triangular(self, right: Any, *, transpose: bool = False) -> Array:
        """Solves the factor L.

        Args:
            right: (T, b), or (T, b, k) for k right sides.
            transpose: solves L' instead, which gives standard normals the inverse as their
                covariance.

        Returns:
            An array shaped like `right`.
        """
        multiply = scans.multiply_upper if transpose else scans.multiply_lower
        own, other = ("upper", "lower") if transpose else ("lower", "upper")
        solution = jax.lax.custom_linear_solve(
            functools.partial(multiply, self.factor),
            self._as_columns(right),
            lambda _, right: _substitute(self._lower, right, own),
            lambda _, right: _substitute(self._lower, right, other),
        )
        return solution.reshape(np.shape(right))

    def _as_columns(self, right: Any) -> Array:
        right = jnp.asarray(right, self.band.dtype)
        length, _, size, _ = self.band.shape
        if right.ndim > 3 or right.shape[:2] != (length, size):
            raise ValueError(
                f"right has shape {right.shape}: expected ({length}, {size}), or "
                f"({length}, {size}, k) for k right sides."
            )
        return axes.alike(right if right.ndim == 3 else right[..., None], self.band)


def least_pivot_share(cholesky: BandedCholesky) -> Array:
    """The least part of a diagonal entry that elimination left: small where digits cancelled."""
    return jnp.min(diagonal(cholesky._lower[:, 0]) ** 2 / diagonal(cholesky.band[:, 0]))
