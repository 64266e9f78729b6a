"""The log-likelihood on either back end, with derivatives of every order.

The first derivative is the score of score.py, or the kernel's. Higher derivatives come from
differentiating the scans' score.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxssm.kalman import kernels, one_series, score
from jaxssm.native import devices
from jaxssm.native.backend import differentiable_dispatch
from jaxssm.spec.system import System


def _scan_score(
    system: System, method: str, is_wanted: tuple[bool, ...]
) -> tuple[Array, list[Array]]:
    """Computes `_value_and_score` by the scans."""
    is_sequential = method in ("auto", "kalman", "univariate")
    if is_sequential and devices.is_for_accelerator() and one_series.can_serve(system, is_wanted):
        log_likelihood, gradients = one_series.value_and_score(system)
        gradients = score.match_leaves(system, log_likelihood, gradients)
    elif any(is_wanted):
        log_likelihood, gradients = score.value_and_score(system, method)
    else:
        return score.log_likelihood(system, method), []
    return log_likelihood, list(itertools.compress(gradients, is_wanted))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _value_and_score(
    system: System, method: str, is_wanted: tuple[bool, ...]
) -> tuple[Array, list[Array]]:
    """Returns the log-likelihood, and its gradients in the leaves that `is_wanted` marks."""
    if method == "parallel":
        return _scan_score(system, method, is_wanted)
    return differentiable_dispatch(
        lambda system: kernels.value_and_score(system, method, is_wanted),
        lambda system: _scan_score(system, method, is_wanted),
        lambda system: _scan_score(system, "direct", is_wanted),
        system,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_likelihood(system: System, method: str) -> Array:
    """Returns the log-likelihood of the system's data, or NaN if the model is not valid."""
    no_gradients = (False,) * len(jax.tree.leaves(system))
    value, _ = _value_and_score(system, method, no_gradients)
    return value


def _log_likelihood_jvp(
    method: str, primals: tuple[System], tangents: tuple[System]
) -> tuple[Array, Array]:
    """Returns the log-likelihood, and the inner product of its score with the tangents."""
    (system,) = primals
    leaf_tangents = jax.tree.leaves(tangents)
    is_wanted = tuple(not isinstance(tangent, SymbolicZero) for tangent in leaf_tangents)
    if is_wanted[0]:  # The first leaf is y, whose tangent in a gap may be NaN.
        leaf_tangents[0] = jnp.where(jnp.isnan(system.y), 0, leaf_tangents[0])
    value, gradients = _value_and_score(system, method, is_wanted)
    wanted_tangents = itertools.compress(leaf_tangents, is_wanted)
    derivative = jnp.zeros_like(value)
    for gradient, tangent in zip(gradients, wanted_tangents, strict=True):
        derivative += jnp.sum(gradient * tangent)
    return value, derivative


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)
