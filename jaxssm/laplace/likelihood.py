"""The Laplace likelihood and posterior, with derivatives of every order.

The mode moves with the parameters as one Newton step from it does. The likelihood's gradient needs
only one weighted sum of that movement. That is a derivative of the Gaussian likelihood in its data,
in which it is quadratic, so a central difference of any size gives it exactly, from the kernels.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxssm.kalman import likelihood, moments
from jaxssm.laplace.engines import Approximation, Engine, by_kalman, pseudo_system
from jaxssm.laplace.expansion import Rows, Rule, as_rows, expand
from jaxssm.laplace.mode import find_mode
from jaxssm.native import axes
from jaxssm.native.promotion import standard_promotion
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian, seen_signal
from jaxssm.spec.system import System


@jax.custom_jvp
def mode_of(model: NonGaussian, y: Array) -> Array:
    """Of the signal, (T, k); NaN if none was found."""
    found = find_mode(model, y)
    return jnp.where(found.converged, found.signal, jnp.nan)


def _at(model: NonGaussian, y: Array, signal: Array, engine: Engine, rule: Rule) -> Approximation:
    return engine(model, linear_system(model, y), expand(model, y, signal), rule.value)


@mode_of.defjvp
@standard_promotion()
def _mode_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    signal = mode_of(*primals)

    def step(model: NonGaussian, y: Array) -> Array:
        return seen_signal(model, y, _at(model, y, signal, by_kalman, Rule.EXACT).posterior.mean)

    return signal, jax.jvp(step, primals, tangents)[1]


def laplace(
    model: NonGaussian, y: Array, rule: Rule = Rule.EXACT, engine: Engine = by_kalman
) -> Approximation:
    """The Gaussian at the mode. NaN if no mode was found."""
    signal = mode_of(model, y)
    found = _at(model, y, signal, engine, rule)
    return jax.tree.map(lambda leaf: leaf + 0 * signal[0, 0], found)


def _pseudo(model: NonGaussian, y: Array, signal: Array) -> tuple[System, Array, Rows]:
    expansion = expand(model, y, signal)
    rows = as_rows(expansion)
    return *pseudo_system(model, linear_system(model, y), expansion, rows), rows


def _value(model: NonGaussian, y: Array, signal: Array) -> tuple[Array, Rows]:
    system, factors, rows = _pseudo(model, y, signal)
    return likelihood.log_likelihood(system, "auto") + jnp.sum(factors), rows


def _step_along(model: NonGaussian, y: Array, signal: Array, weights: Array) -> Array:
    """The weighted sum of the rows' Newton steps."""
    system, _, rows = _pseudo(model, y, signal)
    shift = system.obs_noise[:, 0] * weights

    def shifted(sign: Array) -> Array:
        return likelihood.log_likelihood(
            dataclasses.replace(system, y=system.y + sign * shift), "auto"
        )

    return jnp.sum(rows.slopes * shift) + 0.5 * (shifted(1) - shifted(-1))  # type: ignore[arg-type]


@jax.custom_jvp
def log_likelihood(model: NonGaussian, y: Array) -> Array:
    return _value(model, y, mode_of(model, y))[0]


@standard_promotion()
def _log_likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    leaves, structure = jax.tree.flatten(primals)
    changes = {
        i: own
        for i, own in enumerate(jax.tree.leaves(tangents))
        if not isinstance(own, SymbolicZero)
    }

    def merged(moving: dict[int, Array]) -> tuple[NonGaussian, Array]:
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values())

    moving, signal = {i: leaves[i] for i in changes}, mode_of(*primals)
    (value, rows), (direct, forces) = axes.value_and_grad(
        lambda own: _value(*merged(own[0]), own[1]), has_aux=True
    )((moving, signal))
    weights = jnp.where(rows.curvatures != 0, rows.shares(forces), 0)
    indirect = axes.grad(lambda own: _step_along(*merged(own), signal, weights))(moving)
    terms = (
        jnp.sum((direct[i] + indirect[i]) * jnp.where(jnp.isnan(leaves[i]), 0, change))
        for i, change in changes.items()
    )
    return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)


def likelihood_terms(model: NonGaussian, y: Array, found: Approximation) -> Array:
    """About log p(y[t] | earlier periods), (T,), from a drawable approximation."""
    assert found.rows is not None
    own, factors = pseudo_system(model, linear_system(model, y), found.expansion, found.rows)
    return moments.likelihood_terms(dataclasses.replace(own, signed=False)) + factors
