"""The kernel's draws of the states, made again in JAX from the same normals. This defines their
derivative.

native/src/sample.h takes its normals in this order: for the first state, and then for each period
those of its rows and of its state noise. It takes none for a trailing variable without variance.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.smoother import smoothed_means
from jaxssm.kalman.start import natural_noise
from jaxssm.linalg.covariance import ldl, safe_sqrt, square_root
from jaxssm.linalg.small import lower_inverse, matmul, mm
from jaxssm.native import axes, random
from jaxssm.spec.system import System, each_period, is_full

_STIFF = 1e-6  # as in native/src/observation.h


def _basis(columns: Array) -> tuple[Array, Array]:
    """Gram–Schmidt on (m, n) rows: orthonormal ones, and which add to the rank."""
    floor = max(1e-28, 1e3 * float(jnp.finfo(columns.dtype).eps) ** 2)

    def add(basis: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rest = own
        size = jnp.sum(rest**2)
        for _ in range(2):
            rest -= mm(basis.T, mm(basis, rest))
        new = jnp.sum(rest**2) > floor * size
        unit = rest * jax.lax.rsqrt(jnp.where(new, jnp.sum(rest**2), 1))
        return basis.at[k].set(jnp.where(new, unit, 0)), new

    return axes.scan(add, jnp.zeros_like(columns), (jnp.arange(len(columns)), columns))


def _noise_map(
    design: Array, noise: Array, seen: Array, natural: Array, collapse: bool
) -> tuple[tuple[Array, ...], Array]:
    """For one period: the factors of its noise, and how many normals it takes."""
    design, lower = jnp.where(seen[:, None], design, 0), None
    if is_full(noise):
        lower, pivots = ldl(jnp.where(seen[:, None] & seen, noise, jnp.eye(len(seen), dtype=bool)))
        design = matmul(lower_inverse(lower), design)
    else:
        pivots = jnp.where(seen, noise[0], 1)
    stiff = jnp.any(seen & ~(pivots > _STIFF * mm(design**2, natural)))
    collapsed = collapse & (seen.sum() > 1) & ~stiff
    weights = jax.lax.rsqrt(jnp.where(collapsed, pivots, 1))
    basis, new = _basis((design * weights[:, None]).T)
    count = jnp.where(collapsed, new.sum(), seen.sum())
    return (lower, safe_sqrt(pivots), collapsed, basis, new), count  # type: ignore[return-value]


def _noise(factors: tuple[Array, ...], seen: Array, normals: Array) -> Array:
    lower, roots, collapsed, basis, new = factors
    own = normals[jnp.cumsum(seen) - 1]
    errors = roots * jnp.where(collapsed, mm(basis.T, normals[jnp.cumsum(new) - 1]), own) * seen
    return errors if lower is None else mm(lower, errors)


def _root(noise: Array) -> tuple[Array, Array]:
    """Of a state noise, and how many normals it takes."""
    size = noise.shape[-1]
    if not is_full(noise):
        return jnp.diag(safe_sqrt(noise[0])), jnp.int32(size)
    return _full_root(noise)


def _full_root(cov: Array) -> tuple[Array, Array]:
    root = square_root(cov)
    return root, jnp.max((jnp.diagonal(root) > 0) * jnp.arange(1, len(cov) + 1)).astype(jnp.int32)


def replayed(key: Array, system: System, draws: int, method: str) -> Array:
    """(draws, T, m)."""
    (periods, n, m), seen, natural = system.sizes, ~jnp.isnan(system.y), natural_noise(system)
    collapse = (kernels.fastest_method(system) if method == "auto" else method) == "collapsed"
    factors, rows = each_period(
        functools.partial(_noise_map, natural=natural, collapse=collapse),
        system.design,
        system.obs_noise,
        seen,
    )
    roots, shocks = jax.vmap(_root)(system.state_noise)
    first, taken = _full_root(system.cov)
    ends = taken + jnp.cumsum(rows + shocks)
    stream = random.normal(key, (draws * (periods + 1) * (n + m) + n + m,), system.y.dtype)

    def draw(start: Array) -> Array:
        def normals(places: Array, size: int) -> Array:
            return stream[start + places[..., None] + jnp.arange(size)]

        errors = jax.vmap(_noise)(factors, seen, normals(ends - shocks - rows, max(n, m)))
        noisy = dataclasses.replace(
            system,
            y=system.y - errors,
            state_intercept=system.state_intercept
            + jnp.sum(roots * normals(ends - shocks, m)[:, None], -1),
            mean=system.mean + mm(first, normals(jnp.int32(0), m)),
        )
        return smoothed_means(noisy)[1]

    return jax.vmap(draw)(ends[-1] * jnp.arange(draws))
