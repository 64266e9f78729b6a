"""Judges the end of a search by the curvature there, and gives standard errors."""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.fit.minimize import Loss, Search
from jaxssm.fit.probe import rounding
from jaxssm.linalg.small import matmul, symmetrize


class Status(enum.IntEnum):
    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_A_MAXIMUM = 2
    INVALID_START = 3


def assess(
    loss: Loss, search: Search, constrain: Callable[[Array], Array], gain: float = 1e-4
) -> tuple[Array, Array]:
    """The status, and the delta-method standard errors of `constrain(x)`.

    At a maximum, a Newton step would add less than `gain`. The Hessian is a central difference of
    the exact score, with steps that are a small part of a standard error.
    That is accurate to about seven digits in float64, and compiles nothing new.
    Coordinates at a bound are held fixed. A value that depends on nothing else, or on a direction
    without curvature, has no standard error.
    """
    x, scale, free = search.x, search.scale, ~search.flat
    size, eps = len(x), float(jnp.finfo(x.dtype).eps)
    step = eps**0.25
    moves = step * jnp.diag(scale * free)
    points = x + jnp.concatenate([moves, -moves, jnp.zeros_like(x)[None]])
    gradients = jax.lax.map(jax.grad(loss), points) * scale
    hessian = symmetrize(gradients[:size] - gradients[size:-1]) / (2 * step)
    hessian = jnp.where(free[:, None] & free, hessian, jnp.eye(size, dtype=x.dtype))
    curvatures, directions = jnp.linalg.eigh(hessian)

    least = 10 * eps**0.5
    slopes = matmul(gradients[-1], directions)
    remaining = 0.5 * jnp.sum(slopes**2 / jnp.maximum(curvatures, least))
    at_maximum = (remaining <= gain + 10 * rounding(search.loss)) & (curvatures[0] > -step)
    status = jnp.select(
        [~jnp.isfinite(search.loss), ~search.finished, ~at_maximum],
        [Status.INVALID_START.value, Status.ITERATION_LIMIT.value, Status.NOT_A_MAXIMUM.value],
        Status.CONVERGED.value,
    )

    jacobian = jax.jacfwd(constrain)(x) * scale
    weights = matmul(jacobian * free, directions) ** 2
    total, curved = weights.sum(axis=1), curvatures > least
    variances = jnp.sum(jnp.where(curved, weights / curvatures, 0), axis=1)
    defined = (total > 0) & (jnp.sum(weights * ~curved, axis=1) <= step * total)
    return status, jnp.where(
        defined & (status == Status.CONVERGED.value), jnp.sqrt(variances), jnp.nan
    )
