"""The Cholesky factor of a block-banded matrix, on either back end, with derivatives.

The kernels have no derivatives of their own. Solves and the log-determinant get theirs from
further solves and from the band of the inverse, and the rest from the scans.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayInput
from jaxssm.linalg import banded_scans as scans
from jaxssm.linalg.small import diagonal
from jaxssm.native import axes, backend, kernel_call
from jaxssm.programs.trees import is_traced

# Which triangles a solve goes through, as native/src/banded.h numbers them.
PASSES = {"lower": 1, "upper": 2, "both": 3}

_Arguments = ParamSpec("_Arguments")


@functools.partial(jax.jit, static_argnames="invert")
def _factor_or_invert(band: Array, invert: bool) -> Array:
    """Returns a band's Cholesky factor or, with `invert`, the band of the inverse from a factor.

    It has no derivative.
    """

    def call_kernel(band: Array) -> Array:
        (new_band,) = kernel_call.call("band", [band.shape], band, option=invert)
        return new_band

    run_scan = scans.inverse if invert else scans.cholesky
    return backend.dispatch(call_kernel, run_scan, jax.lax.stop_gradient(band))


@functools.partial(jax.jit, static_argnames="passes")
def _substitute(factor: Array, right: Array, passes: str) -> Array:
    """Returns L⁻¹ right for the passes "lower", L'⁻¹ right for "upper", or (L L')⁻¹ right."""

    def call_kernel(factor: Array, right: Array) -> Array:
        option = PASSES[passes]
        (solution,) = kernel_call.call("band_solve", [right.shape], factor, right, option=option)
        return solution

    def run_scans(factor: Array, right: Array) -> Array:
        solution = right
        if passes != "upper":
            solution = scans.solve_lower(factor, solution)
        if passes != "lower":
            solution = scans.solve_upper(factor, solution)
        return solution

    return backend.dispatch(call_kernel, run_scans, factor, right)


def _with_scan_derivative(
    from_factor: Callable[[Array], Array], from_band: Callable[[Array], Array]
) -> Callable[[Array, Array], Array]:
    """Joins two ways of computing one thing into a function of a band and its factor.

    A plain call computes `from_factor(factor)`. To differentiate, it computes `from_band(band)`.
    """
    function = jax.custom_jvp(lambda band, factor: from_factor(factor))
    function.defjvp(lambda primals, tangents: jax.jvp(from_band, primals[:1], tangents[:1]))
    return function


_factor = _with_scan_derivative(lambda factor: factor, scans.cholesky)
_inverse = _with_scan_derivative(
    lambda factor: _factor_or_invert(factor, True),
    lambda band: scans.inverse(scans.cholesky(band)),
)


@jax.custom_jvp
def _log_det(band: Array, factor: Array) -> Array:
    """Returns 2 Σ log diag(L). The band is an argument only for the derivative."""
    return 2 * jnp.sum(jnp.log(diagonal(factor[:, 0])))


@_log_det.defjvp
def _log_det_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """d log det M = tr(M⁻¹ dM), in which a block below the diagonal counts for its mirror too."""
    band, factor = primals
    band_tangent, _ = tangents
    counts = np.where(np.arange(band.shape[1]) > 0, 2, 1).astype(band.dtype)[:, None, None]
    log_det = _log_det(band, factor)
    return log_det, jnp.sum(counts * _inverse(band, factor) * scans.complete_band(band_tangent))


def _auto_sharded(method: Callable[_Arguments, Array]) -> Callable[_Arguments, Array]:
    """Makes a method work under `shard_map`, and on arrays whose type says how they are sharded."""

    @functools.wraps(method)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> Array:
        return axes.with_auto_sharding(functools.partial(method, **options), args)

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

    def __init__(self, band: ArrayInput) -> None:
        band = jnp.asarray(band)
        if band.ndim != 4 or band.shape[2] != band.shape[3] or not band.size:
            raise ValueError(f"band has shape {band.shape}: expected (T, p + 1, b, b), not empty.")
        if jnp.iscomplexobj(band):
            raise TypeError(f"band must hold real numbers, but its type is {band.dtype}.")
        self.band = band.astype(band.dtype if band.dtype == jnp.float32 else float)
        self._lower = _factor_or_invert(self.band, False)
        if not is_traced(self._lower) and not np.isfinite(self._lower).all():
            raise ValueError(
                "band is not that of a finite, positive definite matrix. Check that it has no NaN, "
                "and that band[t, k] is block (t + k, t)."
            )

    @property
    @_auto_sharded
    def factor(self) -> Array:
        """The band of L, laid out like `band`."""
        return _factor(self.band, self._lower)

    @_auto_sharded
    def log_det(self) -> Array:
        """Returns the log-determinant of the matrix.

        Returns:
            A number.
        """
        return _log_det(self.band, self._lower)

    @_auto_sharded
    def inverse(self) -> Array:
        """Returns the blocks of the inverse that lie within the band.

        Returns:
            (T, p + 1, b, b), laid out like the band.
        """
        return _inverse(self.band, self._lower)

    @_auto_sharded
    def solve(self, right: ArrayInput) -> Array:
        """Returns the x for which L L' x = right.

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

    @_auto_sharded
    def solve_triangular(self, right: ArrayInput, *, transpose: bool = False) -> Array:
        """Returns the x for which L x = right.

        Args:
            right: (T, b), or (T, b, k) for k right sides.
            transpose: solves L' x = right instead. If `right` holds standard normals, the
                covariance of x is then the inverse of the matrix.

        Returns:
            An array shaped like `right`.
        """
        multiply = scans.multiply_upper if transpose else scans.multiply_lower
        triangle = "upper" if transpose else "lower"
        transposed_triangle = "lower" if transpose else "upper"
        solution = jax.lax.custom_linear_solve(
            functools.partial(multiply, self.factor),
            self._as_columns(right),
            lambda _, right: _substitute(self._lower, right, triangle),
            lambda _, right: _substitute(self._lower, right, transposed_triangle),
        )
        return solution.reshape(np.shape(right))

    def _as_columns(self, right: ArrayInput) -> Array:
        """Returns a checked right side as (T, b, k)."""
        right = jnp.asarray(right, self.band.dtype)
        length, _, size, _ = self.band.shape
        if right.ndim > 3 or right.shape[:2] != (length, size):
            raise ValueError(
                f"right has shape {right.shape}: expected ({length}, {size}), or "
                f"({length}, {size}, k) for k right sides."
            )
        return axes.with_shared_axes(right if right.ndim == 3 else right[..., None], self.band)


def min_pivot_ratio(cholesky: BandedCholesky) -> Array:
    """Returns the smallest L[i, i]² / M[i, i] for M = L L'. It is small if digits cancelled."""
    return jnp.min(diagonal(cholesky._lower[:, 0]) ** 2 / diagonal(cholesky.band[:, 0]))
