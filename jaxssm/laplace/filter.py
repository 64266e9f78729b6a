"""An approximate filter for a `NonGaussian`, in one pass, so that no moment depends on later data.

A period's signal is split into combinations that its log-density, to second order, does not link.
Each in turn gets the normal distribution q that minimises KL(q ‖ posterior). Unlike the Laplace
approximation, q answers for its tails, so that E exp(signal) stays small over a run of zero counts.

Where the prediction is diffuse, or so wide that q is of no use, the data stand in as one normal
observation: at their mode under Jeffreys' prior, which is log(y + ½) for a Poisson count.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.moments import FilterResult, add_diffuse_cov
from jaxssm.laplace.expansion import Expansion, as_rows, nudge_off_zero
from jaxssm.laplace.mode import first_signal
from jaxssm.linalg.covariance import rank_tolerance, square_root
from jaxssm.linalg.small import matmul, mm
from jaxssm.native import axes
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import (
    NonGaussian,
    find_density_faults,
    log_density,
    observation_periods,
    replace_nan_constants,
)
from jaxssm.spec.system import as_matrix, has_valid_covariances, scan_periods

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_MAX_STEPS = 200

# Maps values of one combination of the signal to the log-density, its slope and its curvature.
_Curve: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]


class _SquareRootState(NamedTuple):
    """The state is mean + root ε + diffuse_loadings δ, with ε standard normal and δ diffuse."""

    mean: Array  # (m,)
    root: Array  # (m, m) as predicted, and (m, m + k) as filtered
    diffuse_loadings: Array  # (m, m)


class _BoundAscent(NamedTuple):
    """The search for q, between two steps."""

    point: Array  # the mean and standard deviation of q, in standard units of the prediction
    bound: Array  # the evidence lower bound there
    step: Array  # the next step to try
    gain: Array  # twice the rise in the bound that a full Newton step promises
    num_steps: Array


def _make_curve(log_density_at: Callable[[Array], Array]) -> _Curve:
    """Returns the curve of a log-density of one number. The curve takes arrays of any shape."""

    def expand_at(x: Array) -> tuple[Array, Array, Array]:
        one = jnp.ones_like(x)

        def value_and_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(log_density_at, (x,), (one,))

        (value, slope), (_, second_derivative) = jax.jvp(
            value_and_slope, (nudge_off_zero(x),), (one,)
        )
        return value, slope, -second_derivative

    return jax.jit(jnp.vectorize(expand_at))


def _fit_closest_normal(
    curve: _Curve, mean: Array, sd: Array, is_needed: Array
) -> tuple[Array, Array]:
    """Returns the mean and standard deviation of q, for a prediction N(mean, sd²).

    With q = N(mean + sd shift, (sd spread)²), it maximises the evidence lower bound

        E_q log p(y | signal) − ½ (shift² + spread²) + log spread

    by Newton's method with halved steps, and Gauss–Hermite quadrature for E_q. The result is NaN
    if that does not converge, or is not needed.
    """
    nodes = jnp.asarray(_NODES, sd.dtype)
    weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), sd.dtype)
    weighted_powers = weights * jnp.stack([nodes**0, nodes, nodes**2])
    tolerance = jnp.finfo(sd.dtype).eps ** 0.7

    def should_continue(ascent: _BoundAscent) -> Array:
        return is_needed & (ascent.gain > tolerance) & (ascent.num_steps < _MAX_STEPS)

    def try_step(ascent: _BoundAscent) -> _BoundAscent:
        point = ascent.point + ascent.step
        shift, spread = point
        values, slopes, curvatures = curve(mean + sd * (shift + spread * nodes))
        bound = jnp.sum(weights * values) - 0.5 * jnp.sum(point**2) + jnp.log(spread)
        gradient = sd * mm(weighted_powers[:2], slopes) - jnp.stack([shift, spread - 1 / spread])

        # Minus the Hessian is [[a, b], [b, c]]. Where that is not positive definite, the absolute
        # curvatures make it so.
        prior_part = jnp.stack([1, 0, 1 + spread**-2])
        exact = prior_part + sd**2 * mm(weighted_powers, curvatures)
        safe = prior_part + sd**2 * mm(weighted_powers, jnp.abs(curvatures))
        is_concave = (exact[0] > 0) & (exact[0] * exact[2] > exact[1] ** 2)
        a, b, c = jnp.where(is_concave, exact, safe)
        spread_step = (gradient[1] - b / a * gradient[0]) / (c - b / a * b)
        shift_step = (gradient[0] - b * spread_step) / a
        step = jnp.stack([shift_step, spread_step])
        gain = jnp.sum(step * gradient)

        # Near the top, rounding hides the rise of the bound, but not the fall of its gradient.
        is_better = (bound > ascent.bound) | ((gain < 0.25 * ascent.gain) & (ascent.gain < 1))
        is_better &= jnp.isfinite(bound + gain)
        if_better = _BoundAscent(point, bound, step, gain, ascent.num_steps + 1)
        if_worse = ascent._replace(step=ascent.step / 2, num_steps=ascent.num_steps + 1)
        return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), if_better, if_worse)

    # The first step is to Laplace's spread, and is halved while that reaches a far lower density.
    value_at_mean, _, curvature_at_mean = curve(mean)
    laplace_spread = jax.lax.rsqrt(1 + sd**2 * jnp.abs(curvature_at_mean))
    first_step = jnp.stack([0, laplace_spread])
    lowest_bound = value_at_mean - 1e-3 * jnp.abs(value_at_mean) + jnp.log(laplace_spread) - 100
    start = _BoundAscent(
        point=0 * first_step,
        bound=lowest_bound,
        step=first_step,
        gain=jnp.full_like(sd, jnp.inf),
        num_steps=jnp.int32(0),
    )
    end = axes.while_loop(should_continue, try_step, start)
    shift, spread = jnp.where(end.gain < 1e-3, end.point + end.step, jnp.nan)
    return mean + sd * shift, sd * spread


def _find_stand_in(curve: _Curve, start: Array, is_needed: Array) -> tuple[Array, Array]:
    """Returns a normal observation that stands for the data, and its variance.

    The observation is the peak of the log-density plus ½ log curvature, which is Jeffreys' prior.
    It is NaN if there is no peak, as for a return of zero. The search tries steps of every size,
    since it knows no units.
    """
    step_sizes = 2.0 ** np.arange(-100, 100)
    steps = jnp.asarray(np.concatenate([[0], step_sizes, -step_sizes]), start.dtype)

    def should_continue(search: tuple[Array, Array]) -> Array:
        _, steps_left = search
        return steps_left > 0

    def climb(search: tuple[Array, Array]) -> tuple[Array, Array]:
        point, steps_left = search
        values, _, curvatures = curve(point + steps)
        heights = values + 0.5 * jnp.log(jnp.abs(curvatures))
        best_index = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))
        # The first of the steps is zero. If that is the best, the search is over.
        return point + steps[best_index], jnp.where(best_index > 0, steps_left - 1, 0)

    mode, _ = axes.while_loop(should_continue, climb, (start, jnp.where(is_needed, _MAX_STEPS, 0)))
    # Comparing heights gives half the digits, and a step of Newton's the others.
    (_, slope, curvature), (_, _, curvature_slope) = jax.jvp(curve, (mode,), (jnp.ones_like(mode),))
    newton_step = (slope + 0.5 * curvature_slope / curvature) / curvature
    is_peak = (curvature > 0) & (slope**2 < 100 * curvature)
    mode += jnp.where(newton_step**2 * curvature < 1e-4, newton_step, 0)
    return jnp.where(is_peak, mode, jnp.nan), 1 / curvature


def _clear_rounding_errors(sums: Array, term_sizes: Array) -> Array:
    """Returns the sums, with zero for any that is rounding error beside the size of its terms."""
    return jnp.where(jnp.abs(sums) > rank_tolerance(sums.dtype) * term_sizes, sums, 0)


def _remove_diffuse_direction(diffuse_loadings: Array, direction: Array) -> Array:
    """Returns the diffuse loadings (m, m) once the combination direction' δ is determined.

    A Householder reflection turns that combination into one column, which is then cleared.
    """
    is_pivot = jnp.arange(len(direction)) == jnp.argmax(jnp.abs(direction))
    reflector = direction + is_pivot * jnp.sign(direction) * jnp.linalg.norm(direction)
    scaled_reflector = 2 * reflector / jnp.sum(reflector**2)
    term_sizes = jnp.abs(diffuse_loadings) + jnp.outer(
        mm(jnp.abs(diffuse_loadings), jnp.abs(reflector)), jnp.abs(scaled_reflector)
    )
    reflection = diffuse_loadings - jnp.outer(mm(diffuse_loadings, reflector), scaled_reflector)
    return _clear_rounding_errors(reflection, term_sizes) * ~is_pivot


def _update_combination(
    state: _SquareRootState,
    design: Array,
    mean: Array,
    curve: _Curve,
    is_active: Array,
    free_column: Array,
) -> _SquareRootState:
    """Conditions the state on the data of one combination of the signal.

    Args:
        state: the state so far.
        design: the combination's loadings on the state, (m,).
        mean: the combination's prediction.
        curve: the log-density of the data, as a function of the combination.
        is_active: whether there are such data. If not, the state is returned as it is.
        free_column: an empty column of the root, which takes what is left of the combination's
            variance.
    """
    root_loadings = mm(state.root.T, design)
    diffuse_direction = _clear_rounding_errors(
        mm(state.diffuse_loadings.T, design),
        mm(jnp.abs(state.diffuse_loadings.T), jnp.abs(design)),
    )
    variance = jnp.sum(root_loadings**2)
    is_diffuse = jnp.any(diffuse_direction != 0)
    is_active &= is_diffuse | (variance != 0)

    new_mean, new_sd = _fit_closest_normal(curve, mean, jnp.sqrt(variance), is_active & ~is_diffuse)
    # q is remote if only its far tail meets the data, as after a zero count under a vague
    # prediction. It has then gained much precision, though the data have no curvature at its mean.
    added_precision = new_sd**-2 - 1 / variance
    _, _, curvature = curve(new_mean)
    is_remote = jnp.abs(curvature) < jnp.finfo(mean.dtype).eps * added_precision
    is_remote &= added_precision * variance > 1

    uses_stand_in = is_active & (is_diffuse | is_remote | jnp.isnan(new_mean))
    stand_in, stand_in_variance = _find_stand_in(curve, jnp.zeros_like(mean), uses_stand_in)
    uses_stand_in &= ~jnp.isnan(stand_in)
    prediction_weight = jnp.where(is_diffuse, 0, stand_in_variance / (variance + stand_in_variance))
    new_mean = jnp.where(uses_stand_in, stand_in + prediction_weight * (mean - stand_in), new_mean)
    variance_given_stand_in = jnp.where(is_diffuse, stand_in_variance, prediction_weight * variance)
    new_sd = jnp.where(uses_stand_in, jnp.sqrt(variance_given_stand_in), new_sd)

    # The gain is the regression of the state on the combination.
    diffuse_gain = mm(state.diffuse_loadings, diffuse_direction) / jnp.sum(diffuse_direction**2)
    gain = jnp.where(is_diffuse, diffuse_gain, mm(state.root, root_loadings) / variance)
    new_state = _SquareRootState(
        mean=state.mean + gain * (new_mean - mean),
        root=(state.root - jnp.outer(gain, root_loadings)).at[:, free_column].set(gain * new_sd),
        diffuse_loadings=jnp.where(
            is_diffuse,
            _remove_diffuse_direction(state.diffuse_loadings, diffuse_direction),
            state.diffuse_loadings,
        ),
    )
    # Without a stand-in, a diffuse combination stays diffuse.
    is_active &= uses_stand_in | ~is_diffuse
    return jax.tree.map(lambda new, old: jnp.where(is_active, new, old), new_state, state)


def _find_combinations(
    log_density_at: Callable[[Array], Array], signal: Array
) -> tuple[Array, Array]:
    """Returns combinations that a log-density does not link at this signal (k,), as rows (k, k).

    The second result, (k,), says which of them the log-density depends on.
    """
    identity = jnp.eye(len(signal), dtype=signal.dtype)
    if len(signal) == 1:
        return identity, jnp.ones(1, bool)
    slopes, differentiate_along = jax.linearize(axes.grad(log_density_at), nudge_off_zero(signal))
    curvatures = -jax.vmap(differentiate_along)(axes.with_shared_axes(identity, slopes))
    # This is an expansion of one period. Its value plays no part, so any number serves for it.
    rows = as_rows(Expansion(signal[None], signal[:1], slopes[None], curvatures[None]))
    assert rows.directions is not None
    is_finite = jnp.isfinite(curvatures).all()
    is_involved = (rows.curvatures[0] != 0) | ~is_finite
    return jnp.where(is_finite, rows.directions[0], identity), is_involved


def _update_period(
    model: NonGaussian, state: _SquareRootState, y: Array, t: Array, design: Array, intercept: Array
) -> _SquareRootState:
    """Conditions the state on one period's y, (n,). The root gains k columns."""
    k, m = design.shape
    combinations, is_involved = _find_combinations(
        lambda signal: log_density(model, signal, t, y), intercept + mm(design, state.mean)
    )
    # Row j is the change in the signal that raises combination j by one, and keeps the others.
    unit_moves = jnp.linalg.inv(combinations).T if k > 1 else combinations

    def select_affected_series(move: Array) -> Array:
        """Returns y without the series that a move leaves alone, whose terms could swamp the rest.

        To find them, the entries of the signal that the move changes are set to NaN. A series
        whose log-density stays finite does not depend on those entries.
        """
        if len(y) == 1 or model._joint:
            return y
        probe = jnp.where(move != 0, jnp.nan, jnp.ones_like(move))
        single_series = jnp.where(np.eye(len(y), dtype=bool), y, jnp.nan)
        terms = jax.vmap(lambda row: log_density(model, probe, t, row))(single_series)
        return jnp.where(jnp.isfinite(terms), jnp.nan, y)

    def update(state: _SquareRootState, j: Array) -> tuple[_SquareRootState, None]:
        signal = intercept + mm(design, state.mean)
        row = select_affected_series(unit_moves[j])
        mean = jnp.sum(combinations[j] * signal)
        signal_at_zero = signal - mean * unit_moves[j]
        curve = _make_curve(
            lambda x: log_density(model, signal_at_zero + x * unit_moves[j], t, row)
        )
        is_active = is_involved[j] & ~jnp.isnan(row).all()
        loadings = mm(design.T, combinations[j])
        return _update_combination(state, loadings, mean, curve, is_active, m + j), None

    wide_state = state._replace(root=jnp.pad(state.root, ((0, 0), (0, k))))
    filtered, _ = axes.scan(update, wide_state, jnp.arange(k))
    return filtered


def _predict(
    state: _SquareRootState, transition: Array, intercept: Array, noise_root: Array
) -> _SquareRootState:
    """Returns the next period's state. A QR factorisation makes its root square again."""
    wide_root = jnp.concatenate([mm(transition, state.root), noise_root], axis=1)
    return _SquareRootState(
        mean=mm(transition, state.mean) + intercept,
        root=jnp.linalg.qr(wide_root.T, mode="r").T,
        diffuse_loadings=_clear_rounding_errors(
            mm(transition, state.diffuse_loadings),
            mm(jnp.abs(transition), jnp.abs(state.diffuse_loadings)),
        ),
    )


def filter_states(model: NonGaussian, y: Array) -> FilterResult:
    """Returns the predicted and filtered moments for y, (T, n).

    They are exact if the observations are normal, and NaN from the first row that has no density.
    The residuals and likelihood terms are all NaN, and there is no reverse derivative.
    """
    system = linear_system(model, y)
    y = jnp.asarray(y, system.mean.dtype)
    fault_masks = find_density_faults(model, y, first_signal(model, y))
    is_faulty = jnp.stack(list(fault_masks.values())).any(axis=0)
    is_faulty &= ~jnp.isnan(y).all(axis=1)
    model = replace_nan_constants(model)

    def step(
        predicted: _SquareRootState, period: tuple[Array, ...]
    ) -> tuple[_SquareRootState, tuple[_SquareRootState, _SquareRootState]]:
        row, t, design, obs_intercept, transition, state_intercept, noise_root = period
        filtered = _update_period(model, predicted, row, t, design, obs_intercept)
        return _predict(filtered, transition, state_intercept, noise_root), (predicted, filtered)

    def compute_moments(states: _SquareRootState, faults_so_far: Array) -> tuple[Array, Array]:
        finite_cov = matmul(states.root, states.root.mT)
        cov = jax.vmap(add_diffuse_cov)(finite_cov, states.diffuse_loadings)
        is_valid = has_valid_covariances(system) & (faults_so_far == 0)
        mean = jnp.where(is_valid[:, None], states.mean, jnp.nan)
        return mean, jnp.where(jnp.isnan(mean)[..., None], jnp.nan, cov)

    first_state = _SquareRootState(
        system.mean, square_root(system.cov), jnp.diag(np.array(system.diffuse, y.dtype))
    )
    arrays = (
        y,
        observation_periods(y),
        system.design,
        system.obs_intercept,
        system.transition,
        system.state_intercept,
        jax.vmap(square_root)(as_matrix(system.state_noise)),
    )
    _, (predicted, filtered) = scan_periods(step, first_state, arrays)
    num_faults = jnp.cumsum(is_faulty)
    all_nan = jnp.full_like(y, jnp.nan)
    return FilterResult(
        *compute_moments(predicted, num_faults - is_faulty),
        *compute_moments(filtered, num_faults),
        standardized_residuals=all_nan,
        log_likelihood_terms=all_nan[:, 0],
    )
