"""The log-likelihood on either back end, with derivatives of every order.

The first derivative is the hand-written score. Higher ones differentiate the scans' score.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxssm.kalman import kernels, one_series, score
from jaxssm.native import devices
from jaxssm.native.backend import differentiable_dispatch
from jaxssm.spec.system import System

Scored = tuple[Array, list[Array]]


def _scan_score(system: System, method: str, wanted: tuple[bool, ...]) -> Scored:
    is_sequential = method in ("auto", "kalman", "univariate")
    if is_sequential and devices.is_for_accelerator() and one_series.suits(system, wanted):
        value, gradients = one_series.value_and_score(system)
        gradients = score.as_leaves(system, value, gradients)
    elif any(wanted):
        value, gradients = score.value_and_score(system, method)
    else:
        return score.log_likelihood(system, method), []
    return value, [gradient for gradient, flag in zip(gradients, wanted, strict=True) if flag]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _value_and_score(system: System, method: str, wanted: tuple[bool, ...]) -> Scored:
    if method == "parallel":
        return _scan_score(system, method, wanted)
    return differentiable_dispatch(
        lambda system: kernels.value_and_score(system, method, wanted),
        lambda system: _scan_score(system, method, wanted),
        lambda system: _scan_score(system, "direct", wanted),
        system,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_likelihood(system: System, method: str) -> Array:
    return _value_and_score(system, method, (False,) * len(jax.tree.leaves(system)))[0]


def _log_likelihood_jvp(
    method: str, primals: tuple[System], tangents: tuple[Any]
) -> tuple[Array, Array]:
    (system,) = primals
    changes = jax.tree.leaves(tangents)
    wanted = tuple(not isinstance(change, SymbolicZero) for change in changes)
    if wanted[0]:
        changes[0] = jnp.where(jnp.isnan(system.y), 0, changes[0])
    value, gradients = _value_and_score(system, method, wanted)
    changes = [change for change, flag in zip(changes, wanted, strict=True) if flag]
    terms = (jnp.sum(g * change) for g, change in zip(gradients, changes, strict=True))
    return value, sum(terms, jnp.zeros_like(value))


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)
