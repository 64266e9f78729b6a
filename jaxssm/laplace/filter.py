"""An approximate filter for a `NonGaussian`, in one pass, so that no moment depends on later data.

A period's signal is split into combinations that its log-density, to second order, does not link.
Each in turn gets the normal distribution q that minimises KL(q ‖ posterior). Unlike the Laplace
approximation, q answers for its tails, so that E exp(signal) stays small over a run of zero counts.

Where the prediction is diffuse, or so wide that q is of no use, the data stand in as one normal
observation: at their mode under Jeffreys' prior, which is log(y + ½) for a Poisson count.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.moments import FilterResult, add_diffuse_cov
from jaxssm.laplace.expansion import Expansion, as_rows, off_zero
from jaxssm.laplace.mode import first_signal
from jaxssm.linalg.covariance import rank_tolerance, square_root
from jaxssm.linalg.small import matmul, mm
from jaxssm.native import axes
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian, faults, log_density, periods, without_unknowns
from jaxssm.spec.system import as_matrix, has_valid_covariances, scan_periods

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_MOST_STEPS = 200

# From values of one combination of the signal: the log-density, its slope and its curvature.
Curve = Callable[[Array], tuple[Array, Array, Array]]


class _State(NamedTuple):
    """The state is mean + root ε + unknown δ, with ε standard normal and δ diffuse."""

    mean: Array
    root: Array
    unknown: Array


class _Ascent(NamedTuple):
    point: Array  # the mean and standard deviation of q, in standard units of the prediction
    bound: Array  # the evidence lower bound there
    step: Array
    gain: Array  # that a full Newton step promises
    tries: Array


def _curve(density: Callable[[Array], Array]) -> Curve:
    def expansion(at: Array) -> tuple[Array, Array, Array]:
        unit = jnp.ones_like(at)
        (value, slope), (_, bend) = jax.jvp(
            lambda x: jax.jvp(density, (x,), (unit,)), (off_zero(at),), (unit,)
        )
        return value, slope, -bend

    return jax.jit(jnp.vectorize(expansion))


def _closest_normal(curve: Curve, mean: Array, sd: Array, needed: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of q for a prediction N(mean, sd²), by Newton's method with
    halved steps. NaN if it does not converge."""
    nodes, weights = (jnp.asarray(x, sd.dtype) for x in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
    powers = weights * jnp.stack([nodes**0, nodes, nodes**2])
    tolerance = jnp.finfo(sd.dtype).eps ** 0.7

    def ascend(old: _Ascent) -> _Ascent:
        shift, spread = point = old.point + old.step
        values, slopes, curvatures = curve(mean + sd * (shift + spread * nodes))
        bound = jnp.sum(weights * values) - 0.5 * jnp.sum(point**2) + jnp.log(spread)
        gradient = sd * mm(powers[:2], slopes) - jnp.stack([shift, spread - 1 / spread])
        prior = jnp.stack([1, 0, 1 + spread**-2])
        exact, safe = (prior + sd**2 * mm(powers, c) for c in (curvatures, jnp.abs(curvatures)))
        is_concave = (exact[0] > 0) & (exact[0] * exact[2] > exact[1] ** 2)
        a, b, c = jnp.where(is_concave, exact, safe)
        spread_step = (gradient[1] - b / a * gradient[0]) / (c - b / a * b)
        step = jnp.stack([(gradient[0] - b * spread_step) / a, spread_step])
        gain = jnp.sum(step * gradient)
        # Near the top, rounding hides the rise of the bound, but not the fall of its gradient.
        is_better = (bound > old.bound) | ((gain < 0.25 * old.gain) & (old.gain < 1))
        is_better &= jnp.isfinite(bound + gain)
        moved = _Ascent(point, bound, step, gain, old.tries + 1)
        halved = old._replace(step=old.step / 2, tries=old.tries + 1)
        return jax.tree.map(lambda new, kept: jnp.where(is_better, new, kept), moved, halved)

    # The first step is to Laplace's spread, and is halved while that reaches a far lower density.
    value, _, curvature = curve(mean)
    spread = jax.lax.rsqrt(1 + sd**2 * jnp.abs(curvature))
    step, lowest = jnp.stack([0, spread]), value - 1e-3 * jnp.abs(value) + jnp.log(spread) - 100
    last = axes.while_loop(
        lambda ascent: needed & (ascent.gain > tolerance) & (ascent.tries < _MOST_STEPS),
        ascend,
        _Ascent(0 * step, lowest, step, jnp.full_like(sd, jnp.inf), jnp.int32(0)),
    )
    shift, spread = jnp.where(last.gain < 1e-3, last.point + last.step, jnp.nan)
    return mean + sd * shift, sd * spread


def _stand_in(curve: Curve, zero: Array, needed: Array) -> tuple[Array, Array]:
    """A normal observation that stands for the data, and its variance. NaN if there is none, as for
    a return of zero. The search tries steps of every size, since it knows no units."""
    sizes = 2.0 ** np.arange(-100, 100)
    steps = jnp.asarray(np.concatenate([[0], sizes, -sizes]), zero.dtype)

    def climb(search: tuple[Array, Array]) -> tuple[Array, Array]:
        values, _, curvatures = curve(search[0] + steps)
        heights = values + 0.5 * jnp.log(jnp.abs(curvatures))
        best = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))
        return search[0] + steps[best], jnp.where(best > 0, search[1] - 1, 0)

    first = zero, jnp.where(needed, _MOST_STEPS, 0)
    mode = axes.while_loop(lambda search: search[1] > 0, climb, first)[0]
    # Comparing heights gives half the digits, and a step of Newton's the others.
    (_, slope, curvature), (_, _, change) = jax.jvp(curve, (mode,), (jnp.ones_like(mode),))
    step = (slope + 0.5 * change / curvature) / curvature
    is_peak = (curvature > 0) & (slope**2 < 100 * curvature)
    mode += jnp.where(step**2 * curvature < 1e-4, step, 0)
    return jnp.where(is_peak, mode, jnp.nan), 1 / curvature


def _exact_zeros(values: Array, sizes: Array) -> Array:
    """Clears what is rounding error beside the sizes of the terms that were summed."""
    return jnp.where(jnp.abs(values) > rank_tolerance(values.dtype) * sizes, values, 0)


def _without(unknown: Array, loadings: Array) -> Array:
    """Reflects the combination `loadings` of δ into one column, and clears that column."""
    is_pivot = jnp.arange(len(loadings)) == jnp.argmax(jnp.abs(loadings))
    normal = loadings + is_pivot * jnp.sign(loadings) * jnp.linalg.norm(loadings)
    shares = 2 * normal / jnp.sum(normal**2)
    sizes = jnp.abs(unknown) + jnp.outer(mm(jnp.abs(unknown), jnp.abs(normal)), jnp.abs(shares))
    return _exact_zeros(unknown - jnp.outer(mm(unknown, normal), shares), sizes) * ~is_pivot


def _update(
    state: _State, design: Array, mean: Array, curve: Curve, active: Array, column: Array
) -> _State:
    """Conditions on the data of the combination design' x, whose prediction is `mean`. What is
    left of its variance goes into an empty `column` of the root."""
    spreads = mm(state.root.T, design)
    loadings = mm(state.unknown.T, design)
    loadings = _exact_zeros(loadings, mm(jnp.abs(state.unknown.T), jnp.abs(design)))
    variance, is_diffuse = jnp.sum(spreads**2), jnp.any(loadings != 0)
    active &= is_diffuse | (variance != 0)

    new_mean, new_sd = _closest_normal(curve, mean, jnp.sqrt(variance), active & ~is_diffuse)
    # Only the far tail of q meets the data, as after a zero count under a vague prediction.
    added = new_sd**-2 - 1 / variance
    is_remote = jnp.abs(curve(new_mean)[2]) < jnp.finfo(mean.dtype).eps * added
    is_remote &= added * variance > 1
    replaced = active & (is_diffuse | is_remote | jnp.isnan(new_mean))
    value, noise = _stand_in(curve, jnp.zeros_like(mean), replaced)
    replaced &= ~jnp.isnan(value)
    share = jnp.where(is_diffuse, 0, noise / (variance + noise))
    new_mean = jnp.where(replaced, value + share * (mean - value), new_mean)
    new_sd = jnp.where(replaced, jnp.sqrt(jnp.where(is_diffuse, noise, share * variance)), new_sd)

    diffuse_gain = mm(state.unknown, loadings) / jnp.sum(loadings**2)
    gain = jnp.where(is_diffuse, diffuse_gain, mm(state.root, spreads) / variance)
    updated = _State(
        state.mean + gain * (new_mean - mean),
        (state.root - jnp.outer(gain, spreads)).at[:, column].set(gain * new_sd),
        jnp.where(is_diffuse, _without(state.unknown, loadings), state.unknown),
    )
    active &= replaced | ~is_diffuse
    return jax.tree.map(lambda new, old: jnp.where(active, new, old), updated, state)


def _combinations(density: Callable[[Array], Array], signal: Array) -> tuple[Array, Array]:
    """Rows (k, k) that the density does not link at this signal, and which of them it involves."""
    identity = jnp.eye(len(signal), dtype=signal.dtype)
    if len(signal) == 1:
        return identity, jnp.ones(1, bool)
    slopes, linear = jax.linearize(axes.grad(density), off_zero(signal))
    curvatures = -jax.vmap(linear)(axes.alike(identity, slopes))
    rows = as_rows(Expansion(signal[None], signal[:1], slopes[None], curvatures[None]))
    assert rows.directions is not None
    is_finite = jnp.isfinite(curvatures).all()
    involved = (rows.curvatures[0] != 0) | ~is_finite
    return jnp.where(is_finite, rows.directions[0], identity), involved


def _observe(
    model: NonGaussian, state: _State, y: Array, t: Array, design: Array, intercept: Array
) -> _State:
    """Conditions on one period's row. The root gains a column for each entry of the signal."""
    size, m = design.shape
    directions, involved = _combinations(
        lambda signal: log_density(model, signal, t, y), intercept + mm(design, state.mean)
    )
    moves = jnp.linalg.inv(directions).T if size > 1 else directions

    def reached_by(move: Array) -> Array:
        """y without the series that a move leaves alone, whose terms could swamp the others'."""
        if len(y) == 1 or model._joint:
            return y
        marked = jnp.where(move != 0, jnp.nan, jnp.ones_like(move))
        singles = jnp.where(np.eye(len(y), dtype=bool), y, jnp.nan)
        terms = jax.vmap(lambda single: log_density(model, marked, t, single))(singles)
        return jnp.where(jnp.isfinite(terms), jnp.nan, y)

    def update(state: _State, j: Array) -> tuple[_State, None]:
        signal, row = intercept + mm(design, state.mean), reached_by(moves[j])
        mean = jnp.sum(directions[j] * signal)
        rest = signal - mean * moves[j]
        curve = _curve(lambda value: log_density(model, rest + value * moves[j], t, row))
        active = involved[j] & ~jnp.isnan(row).all()
        return _update(state, mm(design.T, directions[j]), mean, curve, active, m + j), None

    widened = state._replace(root=jnp.pad(state.root, ((0, 0), (0, size))))
    return axes.scan(update, widened, jnp.arange(size))[0]


def filter_states(model: NonGaussian, y: Array) -> FilterResult:
    """The predicted and filtered moments for y (T, n), exact if the observations are normal.

    They are NaN from a row that has no density. The residuals and likelihood terms are all NaN,
    and there is no reverse derivative.
    """
    system = linear_system(model, y)
    y = jnp.asarray(y, system.mean.dtype)
    is_faulty = jnp.stack(list(faults(model, y, first_signal(model, y)).values())).any(axis=0)
    is_faulty &= ~jnp.isnan(y).all(axis=1)
    model = without_unknowns(model)

    def step(predicted: _State, now: tuple[Array, ...]) -> tuple[_State, tuple[_State, _State]]:
        *observed, transition, intercept, noise_root = now
        filtered = mean, root, unknown = _observe(model, predicted, *observed)
        root = jnp.concatenate([mm(transition, root), noise_root], axis=1)
        following = _State(
            mm(transition, mean) + intercept,
            jnp.linalg.qr(root.T, mode="r").T,
            _exact_zeros(mm(transition, unknown), mm(jnp.abs(transition), jnp.abs(unknown))),
        )
        return following, (predicted, filtered)

    def moments(states: _State, faults_so_far: Array) -> tuple[Array, Array]:
        cov = jax.vmap(add_diffuse_cov)(matmul(states.root, states.root.mT), states.unknown)
        valid = has_valid_covariances(system) & (faults_so_far == 0)
        mean = jnp.where(valid[:, None], states.mean, jnp.nan)
        return mean, jnp.where(jnp.isnan(mean)[..., None], jnp.nan, cov)

    first = _State(
        system.mean, square_root(system.cov), jnp.diag(np.array(system.diffuse, y.dtype))
    )
    arrays = (y, periods(y), system.design, system.obs_intercept, system.transition)
    noise_roots = jax.vmap(square_root)(as_matrix(system.state_noise))
    predicted, filtered = scan_periods(step, first, (*arrays, system.state_intercept, noise_roots))[
        1
    ]
    count, blank = jnp.cumsum(is_faulty), jnp.full_like(y, jnp.nan)
    return FilterResult(
        *moments(predicted, count - is_faulty), *moments(filtered, count), blank, blank[:, 0]
    )
