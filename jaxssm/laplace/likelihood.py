"""The Laplace likelihood and posterior, with derivatives of every order.

The mode moves with the parameters as one Newton step from it does. The likelihood's gradient needs
only one weighted sum of that movement. That is a derivative of the Gaussian likelihood in its data,
in which it is quadratic, so a central difference of any size gives it exactly, from the kernels.
"""

import dataclasses
from typing import TypeAlias, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxssm.kalman import likelihood, moments
from jaxssm.kalman.posterior import KalmanPosterior
from jaxssm.laplace.engines import (
    Approximation,
    ApproximationEngine,
    EnginePosterior,
    approximate_by_kalman,
    make_pseudo_system,
)
from jaxssm.laplace.expansion import CurvatureRule, ExpansionRows, as_rows, expand
from jaxssm.laplace.mode import find_mode
from jaxssm.native import axes
from jaxssm.native.promotion import standard_promotion
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian, observation_signal
from jaxssm.spec.system import System

_ModelAndData: TypeAlias = tuple[NonGaussian, Array]


@jax.custom_jvp
def _signal_mode(model: NonGaussian, y: Array) -> Array:
    """Returns the mode of the signal, (T, k), or NaN if none was found."""
    mode = find_mode(model, y)
    return jnp.where(mode.converged, mode.signal, jnp.nan)


def _approximate_at(
    model: NonGaussian,
    y: Array,
    signal: Array,
    engine: ApproximationEngine[EnginePosterior],
    rule: CurvatureRule,
) -> Approximation[EnginePosterior]:
    """Returns the approximation from the expansion about a signal (T, k)."""
    return engine(model, linear_system(model, y), expand(model, y, signal), rule.value)


@_signal_mode.defjvp
@standard_promotion()
def _signal_mode_jvp(primals: _ModelAndData, tangents: _ModelAndData) -> tuple[Array, Array]:
    """Returns the mode, and the derivative of one Newton step from it."""
    signal = _signal_mode(*primals)

    def take_newton_step(model: NonGaussian, y: Array) -> Array:
        approximation = _approximate_at(
            model, y, signal, approximate_by_kalman, CurvatureRule.EXACT
        )
        return observation_signal(model, y, approximation.posterior.mean)

    _, signal_tangent = jax.jvp(take_newton_step, primals, tangents)
    return signal, signal_tangent


@overload
def approximate_at_mode(
    model: NonGaussian, y: Array, rule: CurvatureRule = ...
) -> Approximation[KalmanPosterior]: ...
@overload
def approximate_at_mode(
    model: NonGaussian,
    y: Array,
    rule: CurvatureRule = ...,
    *,
    engine: ApproximationEngine[EnginePosterior],
) -> Approximation[EnginePosterior]: ...
def approximate_at_mode(
    model: NonGaussian,
    y: Array,
    rule: CurvatureRule = CurvatureRule.EXACT,
    engine: ApproximationEngine = approximate_by_kalman,
) -> Approximation:
    """Returns the Gaussian approximation at the mode. It is all NaN if no mode was found."""
    signal = _signal_mode(model, y)
    approximation = _approximate_at(model, y, signal, engine, rule)
    return jax.tree.map(lambda leaf: leaf + 0 * signal[0, 0], approximation)


def _pseudo_system_at(
    model: NonGaussian, y: Array, signal: Array
) -> tuple[System, Array, ExpansionRows]:
    """Returns the results of `make_pseudo_system` about a signal, and the rows behind them."""
    expansion = expand(model, y, signal)
    rows = as_rows(expansion)
    system, constants = make_pseudo_system(model, linear_system(model, y), expansion, rows)
    return system, constants, rows


def _log_likelihood_at(model: NonGaussian, y: Array, signal: Array) -> tuple[Array, ExpansionRows]:
    """Returns the log-likelihood under the expansion about a signal, and the expansion's rows."""
    system, constants, rows = _pseudo_system_at(model, y, signal)
    return likelihood.log_likelihood(system, "auto") + jnp.sum(constants), rows


def _weighted_newton_step(model: NonGaussian, y: Array, signal: Array, weights: Array) -> Array:
    """Returns the sum of the rows' Newton steps from `signal`, weighted by `weights`, (T, k).

    A row with slope g and variance H steps by H (g − u), where −u is the gradient of the Gaussian
    log-likelihood in the row's pseudo-observation.
    """
    system, _, rows = _pseudo_system_at(model, y, signal)
    shift = system.obs_noise[:, 0] * weights

    def shifted_log_likelihood(sign: int) -> Array:
        shifted_system = dataclasses.replace(system, y=system.y + sign * shift)
        return likelihood.log_likelihood(shifted_system, "auto")

    slope_part = jnp.sum(rows.slopes * shift)
    return slope_part + 0.5 * (shifted_log_likelihood(1) - shifted_log_likelihood(-1))


@jax.custom_jvp
def log_likelihood(model: NonGaussian, y: Array) -> Array:
    """Returns the Laplace approximation of the log-likelihood, or NaN if no mode was found."""
    value, _ = _log_likelihood_at(model, y, _signal_mode(model, y))
    return value


@standard_promotion()
def _log_likelihood_jvp(primals: _ModelAndData, tangents: _ModelAndData) -> tuple[Array, Array]:
    """Returns the log-likelihood and its derivative.

    The gradient has a direct part, with the mode held fixed, and an indirect part through the mode.
    Only the leaves that have a tangent are differentiated, and they are keyed by their position.
    """
    leaves, structure = jax.tree.flatten(primals)
    leaf_tangents = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }
    active_leaves = {i: leaves[i] for i in leaf_tangents}
    signal = _signal_mode(*primals)

    def rebuild(new_leaves: dict[int, Array]) -> _ModelAndData:
        all_leaves = [new_leaves.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, all_leaves)

    def evaluate(point: tuple[dict[int, Array], Array]) -> tuple[Array, ExpansionRows]:
        new_leaves, centre = point
        return _log_likelihood_at(*rebuild(new_leaves), centre)

    (value, rows), (direct_gradients, signal_gradient) = axes.value_and_grad(
        evaluate, has_aux=True
    )((active_leaves, signal))
    weights = jnp.where(rows.curvatures != 0, rows.to_row_gradient(signal_gradient), 0)

    def weighted_step(new_leaves: dict[int, Array]) -> Array:
        return _weighted_newton_step(*rebuild(new_leaves), signal, weights)

    indirect_gradients = axes.grad(weighted_step)(active_leaves)
    derivative = jnp.zeros_like(value)
    for i, tangent in leaf_tangents.items():
        gradient = direct_gradients[i] + indirect_gradients[i]
        derivative += jnp.sum(gradient * jnp.where(jnp.isnan(leaves[i]), 0, tangent))
    return value, derivative.astype(value.dtype)


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)


def likelihood_terms(
    model: NonGaussian, y: Array, approximation: Approximation[KalmanPosterior]
) -> Array:
    """Returns an approximation of log p(y[t] | earlier periods), (T,).

    The approximation must have no negative curvature, as under the rule CLIPPED.
    """
    assert approximation.rows is not None
    system, constants = make_pseudo_system(
        model, linear_system(model, y), approximation.expansion, approximation.rows
    )
    return moments.likelihood_terms(dataclasses.replace(system, signed=False)) + constants
