"""Moves the states of `NonGaussian` and `Restricted` models, which cannot be drawn exactly.

R is the probability that a transition of a `Restricted` model ends inside its region.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import PyTree
from jaxssm.inference.checks import as_count, check_method
from jaxssm.laplace.engines import Approximation, approximate_by_band, approximate_by_kalman
from jaxssm.laplace.hamiltonian import MAX_KICKS, move_by_hamiltonian
from jaxssm.laplace.mode import Mode, find_mode
from jaxssm.linalg.branch import run_general_if
from jaxssm.mcmc.context import Block, Context, Flag, Latent, Update
from jaxssm.native import axes, random
from jaxssm.precision import moves, restriction
from jaxssm.precision.layout import to_path, to_states
from jaxssm.precision.moves import Move, PathDensity
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.regions import Region
from jaxssm.spec.restricted import Restricted

# The methods of `States`, for each kind of model.
NON_GAUSSIAN_METHODS = ("auto", "stretches", "mh", "accept_reject")
METHODS_THAT_COMPUTE_R = ("multi_move", "single_move", "switch")
RESTRICTED_METHODS = (
    "auto",
    "stretches",
    *METHODS_THAT_COMPUTE_R,
    "cogley_sargent",
    "cogley_sargent_single",
)
# A proposal need not sit exactly at the mode. This much log-density short of it costs nothing.
_MODE_TOLERANCE = 1e-2
# The small rotations of a restricted path in one sweep.
_NUM_TURNS = 64
# "switch" changes to single moves once the acceptance of the whole path falls to this.
_SWITCH_ACCEPTANCE = 0.02


def require_non_gaussian(context: Context) -> NonGaussian:
    """Returns the model, in code that only a `NonGaussian` reaches."""
    model = context.model
    assert isinstance(model, NonGaussian)
    return model


def _require_region(context: Context) -> Region:
    """Returns the model's region, in code that only a `Restricted` model reaches."""
    model = context.model
    assert isinstance(model, Restricted)
    return model.region


def _search_mode(context: Context, start: Array | None) -> Mode:
    """Returns the mode of the signal, from a search that begins at the signal `start`."""
    engine = approximate_by_band if context.program.banded else approximate_by_kalman
    model = require_non_gaussian(context)
    return find_mode(model, jnp.asarray(context.y), engine, start, _MODE_TOLERANCE, drawable=True)


def _cached_mode(context: Context) -> Mode:
    """Returns the mode of the signal, which is searched for once at any values of the sites.

    The search starts from a signal that is fixed after warm-up, so no proposal depends on the
    present draw.
    """
    mode = context.memo.get("mode")
    if not isinstance(mode, Mode):
        mode = _search_mode(context, context.require_latent().reference)
        context.memo["mode"] = mode
    return mode


def start_latent(key: Array, context: Context) -> Latent:
    """Returns the first states of a `NonGaussian` or `Restricted` model; NaN if it finds none."""
    model = context.model
    if isinstance(model, Restricted):
        return Latent(restriction.find_feasible_path(key, context.system, model.region))
    approximation, signal, converged = _search_mode(context, None)
    states = approximation.posterior.mean
    if not context.program.banded:
        # In a long series the mode is so unlike a draw that a chain could not leave it.
        draw = states + approximation.posterior._draw_errors(key, 1)[0]
        y = jnp.asarray(context.y)
        log_weight = jnp.sum(approximation.log_weights(require_non_gaussian(context), y, draw))
        states = jnp.where(jnp.isfinite(log_weight), draw, states)
    return Latent(jnp.where(converged, states, jnp.nan), reference=signal)


class CarriedStates(NamedTuple):
    """States that have moved with the parameters, and two terms of the log acceptance ratio.

    Attributes:
        log_weight_change: the change in the log of the exact density over the approximate one.
        log_likelihood_change: the change in the approximate log-likelihood.
    """

    latent: Latent
    log_weight_change: Array
    log_likelihood_change: Array


def carry_states(key: Array, old: Context, new: Context) -> CarriedStates:
    """Moves a `NonGaussian`'s states with its parameters, keeping the standard normals behind them.

    In those coordinates the posterior is the approximate one times a weight that changes little.
    """
    y = jnp.asarray(old.y)
    old_gaussian = _cached_mode(old).approximation
    new_gaussian = _cached_mode(new).approximation
    normals = old_gaussian.posterior._normals_from_states(key, old.states)
    new_states = new_gaussian.posterior._states_from_normals(normals)
    new_weights = new_gaussian.log_weights(require_non_gaussian(new), y, new_states)
    old_weights = old_gaussian.log_weights(require_non_gaussian(old), y, old.states)
    weight_changes = new_weights - old_weights
    likelihood_change = (
        new_gaussian.posterior.log_likelihood - old_gaussian.posterior.log_likelihood
    )
    latent = old.require_latent()._replace(states=new_states)
    return CarriedStates(latent, jnp.sum(weight_changes), likelihood_change)


class _PathTuning(NamedTuple):
    """The tuning of `States`.

    Attributes:
        log_length: the log of the length of a stretch, in periods. For the Hamiltonian move it is
            the log of the length of a step, in quarter turns.
        whole_path_acceptance: the recent acceptance rate of the multi-move, which "switch" reads.
        log_angle: the log of the angle of the rotations of a restricted path.
    """

    log_length: Array
    whole_path_acceptance: Array
    log_angle: Array


class _PathStep(NamedTuple):
    """The outcome of one move of the states, and what its tuning aims at.

    Attributes:
        log_length_bounds: the least and the greatest `log_length` of the tuning.
        excess_turn_acceptance: the acceptance rate of the rotations, less its target.
    """

    latent: Latent
    acceptance: Array
    gave_up: Flag
    target_acceptance: float
    log_length_bounds: tuple[float, float]
    excess_turn_acceptance: Array


def _stretch_bounds(states: Array) -> tuple[float, float]:
    """Returns the bounds of the log of a stretch's length: one period, and twenty whole paths."""
    return 0.0, np.log(20 * len(states))


class States(Block):
    """Moves the states of a `NonGaussian` or `Restricted` model.

    `CollapsedGibbs` starts each sweep with `States()` unless you give it one. Below, R is the
    probability that a transition of a `Restricted` model ends inside its region.

    Args:
        method: for a `NonGaussian`, "auto" is a Hamiltonian move of the whole path, whose steps are
            tuned in warm-up. It is exact, serves any state noise, and keeps mixing with fixed or
            slow states in a long series. The others need regular noise. "stretches" moves stretches
            of the path whose length is tuned in warm-up. For `Restricted`, "auto" adds small turns
            of the whole path to that, where the restriction binds.
            For `NonGaussian` there are also the whole-path steps of Chan and Strachan (2012):
            "mh" (algorithms 2 and 3) and "accept_reject" (algorithm 4). A poor start can hold
            them for thousands of sweeps, so the first half of their warm-up moves stretches.
            For `Restricted` there are those of Koop and Potter (2008), which are exact only where
            R has a closed form: "multi_move", "single_move", and "switch", which takes the second
            if the first accepts under 2 % in warm-up. "cogley_sargent" and
            "cogley_sargent_single" ignore R, and are **approximate**.
        df: if given, the proposal of "mh" or "accept_reject" is a Student-t with these degrees of
            freedom.
        num_simulations: the draws behind each R that has no closed form.
    """

    def __init__(
        self, method: str = "auto", *, df: float | None = None, num_simulations: int = 500
    ) -> None:
        super().__init__(())
        if df is not None and (method not in ("mh", "accept_reject") or not df > 0):
            raise ValueError(
                'df must be positive, and serves only the methods "mh" and "accept_reject". '
                f"Got df={df!r} with method={method!r}."
            )
        check_method(method, tuple(dict.fromkeys((*NON_GAUSSIAN_METHODS, *RESTRICTED_METHODS))))
        self.method = method
        self.df = df
        self.num_simulations = as_count("num_simulations", num_simulations)

    @property
    def banded(self) -> bool:
        """Whether the move of a `NonGaussian`'s states needs their banded precision matrix."""
        return self.method != "auto"

    @property
    def _label(self) -> str:
        return "states"

    def _start(self, context: Context) -> PyTree:
        is_non_gaussian = isinstance(context.model, NonGaussian)
        methods = NON_GAUSSIAN_METHODS if is_non_gaussian else RESTRICTED_METHODS
        if self.method not in methods:
            model_name = type(context.model).__name__
            raise ValueError(
                f"For a {model_name} model, method must be one of {methods}, not {self.method!r}."
            )
        dtype = context.system.y.dtype
        is_hamiltonian = is_non_gaussian and not self.banded
        return _PathTuning(
            log_length=jnp.asarray(-np.log(3) if is_hamiltonian else np.log(20), dtype),
            whole_path_acceptance=jnp.ones((), dtype),
            log_angle=jnp.full((), -1, dtype),
        )

    def _update(self, key: Array, context: Context, memory: PyTree) -> Update:
        move_key, auxiliary_key = random.split(key)
        if isinstance(context.model, NonGaussian):
            step = self._step_non_gaussian(move_key, context, memory)
        else:
            step = self._step_restricted(move_key, auxiliary_key, context, memory)
        tuning = _adapt(memory, context, step)
        return Update({}, tuning, step.acceptance, latent=step.latent, gave_up=step.gave_up)

    def _move_path(
        self, key: Array, target: PathDensity, path: Array, tuning: _PathTuning, rounds: int
    ) -> Move:
        """Moves a path by this block's method. `rounds` is for the methods that move stretches."""
        if self.method in ("auto", "stretches"):
            return moves.move_random_stretches(key, target, path, tuning.log_length, rounds)
        if self.method in ("single_move", "cogley_sargent_single"):
            return moves.move_single_periods(key, target, path)
        if self.method == "switch":
            return axes.cond(
                tuning.whole_path_acceptance > _SWITCH_ACCEPTANCE,
                lambda: moves.move_whole_path(key, target, path),
                lambda: moves.move_single_periods(key, target, path),
            )
        if self.method == "accept_reject":
            return moves.move_by_accept_reject(key, target, path, self.df)
        return moves.move_whole_path(key, target, path, self.df)

    def _move_on_band(
        self, key: Array, context: Context, approximation: Approximation, tuning: _PathTuning
    ) -> Move:
        """Moves a `NonGaussian`'s states in the band's layout, and returns them as (T, m)."""
        model = require_non_gaussian(context)
        y = jnp.asarray(context.y)
        posterior = approximation.posterior
        order = posterior._order
        target = PathDensity(
            posterior._path,
            posterior._cholesky,
            lambda path: approximation.log_weights(model, y, to_states(path, order)),
        )
        path = to_path(context.states, order)
        if self.method == "stretches":
            move = self._move_path(key, target, path, tuning, rounds=2)
        else:
            # A whole-path step may never leave a poor start, so warm-up begins with stretches.
            move = run_general_if(
                jnp.less(context.iteration, context.num_warmup // 2),
                lambda: moves.move_random_stretches(key, target, path, tuning.log_length, 2),
                lambda: self._move_path(key, target, path, tuning, rounds=2),
            )
        return move._replace(path=to_states(move.path, order))

    def _step_non_gaussian(self, key: Array, context: Context, tuning: _PathTuning) -> _PathStep:
        """Moves a `NonGaussian`'s states, with proposals from the Gaussian at their mode."""
        no_excess = 0 * tuning.log_angle
        approximation, signal, converged = _cached_mode(context)
        if self.banded:
            move = self._move_on_band(key, context, approximation, tuning)
            target_acceptance = 0.6
            bounds = _stretch_bounds(context.states)
        else:
            model = require_non_gaussian(context)
            y = jnp.asarray(context.y)
            kicks = jnp.exp(-tuning.log_length)
            move = move_by_hamiltonian(key, model, y, approximation, context.states, kicks)
            target_acceptance = 0.75
            bounds = -np.log(4 * MAX_KICKS), 0

        # In warm-up, the start of the search for the mode follows the modes that it finds.
        is_adapting = context.is_warmup & converged
        gain = is_adapting * 10 / jnp.astype(context.iteration + 10, signal.dtype)
        reference = context.require_latent().reference
        assert reference is not None
        reference = reference + jnp.where(gain > 0, gain * (signal - reference), 0)
        latent = Latent(move.path, reference=reference)
        return _PathStep(
            latent, move.acceptance, move.gave_up, target_acceptance, bounds, no_excess
        )

    def _step_restricted(
        self, move_key: Array, auxiliary_key: Array, context: Context, tuning: _PathTuning
    ) -> _PathStep:
        """Moves a `Restricted` model's states.

        "auto" and "stretches" avoid R by drawing the transitions that the region rejected.
        """
        system = context.system
        states = context.states
        region = _require_region(context)
        excess_turn_acceptance = 0 * tuning.log_angle
        rejections = None
        gave_up = jnp.bool_(False)
        if self.method == "auto" and len(states) > 1:
            auxiliary_key, turn_key = random.split(auxiliary_key)
            states, excess_turn_acceptance = _turn_path(turn_key, context, tuning)
        if self.method in ("auto", "stretches"):
            rejections = restriction.draw_rejections(auxiliary_key, system, region, states)
            gave_up = rejections.gave_up
        target = restriction.make_restricted_target(system, region, states, rejections)
        if self.method in METHODS_THAT_COMPUTE_R:
            target = restriction.divide_by_inside_probabilities(
                auxiliary_key, target, system, region, self.num_simulations
            )
        move = self._move_path(move_key, target, states, tuning, rounds=4)
        return _PathStep(
            Latent(move.path, rejections=rejections),
            move.acceptance,
            gave_up,
            target_acceptance=0.35,
            log_length_bounds=_stretch_bounds(states),
            excess_turn_acceptance=excess_turn_acceptance,
        )

    def _log_correction(self, key: Array, old: Context, new: Context) -> Array:
        """Returns the log acceptance ratio of a step of the parameters that ignored R.

        It is Σ log R at the old values, less that at the new (Koop and Potter, equation 9). Both
        are simulated from one key.
        """

        def compute_log_r(context: Context) -> Array:
            return restriction.log_inside_probabilities(
                key, context.system, _require_region(context), context.states, self.num_simulations
            )

        return jnp.sum(compute_log_r(old) - compute_log_r(new))


def _turn_path(key: Array, context: Context, tuning: _PathTuning) -> tuple[Array, Array]:
    """Moves the slow swings of a restricted path, unless its stretches are long enough to do so.

    Returns:
        The states, and the acceptance rate of the rotations less its target, or zero without them.
    """
    system = context.system
    states = context.states
    rejection_key, turn_key = random.split(key)

    def turn() -> tuple[Array, Array]:
        target, has_all_rejections = restriction.condition_on_rejected_steps(
            rejection_key, system, _require_region(context), states
        )
        move = moves.move_by_rotations(turn_key, target, states, tuning.log_angle, _NUM_TURNS)
        new_states = jnp.where(has_all_rejections, move.path, states)
        return new_states, has_all_rejections * (move.acceptance - 0.25)

    are_stretches_short = tuning.log_length < np.log(2 * len(states))
    return axes.cond(are_stretches_short, turn, lambda: (states, 0 * tuning.log_angle))


def _adapt(tuning: _PathTuning, context: Context, step: _PathStep) -> _PathTuning:
    """Returns the tuning after a step. It changes only in warm-up."""
    dtype = step.latent.states.dtype
    gain = context.is_warmup * 2 * jnp.astype(context.iteration + 4, dtype) ** -0.6
    lowest, highest = map(float, step.log_length_bounds)
    log_length = tuning.log_length + gain * (step.acceptance - step.target_acceptance)
    log_length = jnp.clip(log_length, lowest, highest)
    # Once "switch" has changed to single moves, it stays with them.
    recent_acceptance = tuning.whole_path_acceptance
    is_trying_whole_path = context.is_warmup & (recent_acceptance > _SWITCH_ACCEPTANCE)
    recent_acceptance = recent_acceptance + jnp.where(
        is_trying_whole_path, 0.03 * (step.acceptance - recent_acceptance), 0
    )
    log_angle = jnp.minimum(tuning.log_angle + gain * step.excess_turn_acceptance, 0.45)
    return _PathTuning(log_length, recent_acceptance, log_angle)
