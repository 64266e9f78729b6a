"""Blocks that move states which cannot be drawn exactly, and carry them along with parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.checks import as_count, check_method
from jaxssm.laplace.engines import by_band, by_kalman
from jaxssm.laplace.hamiltonian import MOST_KICKS, hamiltonian
from jaxssm.laplace.mode import Mode, find_mode
from jaxssm.linalg.branch import general_if
from jaxssm.mcmc.context import Block, Context, Latent, Update
from jaxssm.native import axes, random
from jaxssm.precision import moves, restriction
from jaxssm.precision.layout import to_path, to_states
from jaxssm.precision.moves import Move, Target
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

NON_GAUSSIAN = ("auto", "stretches", "mh", "accept_reject")
WITH_CHANCES = ("multi_move", "single_move", "switch")
RESTRICTED = ("auto", "stretches", *WITH_CHANCES, "cogley_sargent", "cogley_sargent_single")
# A proposal need not sit exactly at the mode. This much log-density short of it costs nothing.
_CLOSE = 1e-2
_TURNS = 64


def _search(context: Context, start: Array | None) -> Mode:
    engine = by_band if context.program.banded else by_kalman
    return find_mode(context.model, jnp.asarray(context.y), engine, start, _CLOSE, drawable=True)


def _mode(context: Context) -> Mode:
    """The search starts from a signal that is fixed after warm-up, so no proposal depends on the
    present draw."""
    if "mode" not in context.memo:
        context.memo["mode"] = _search(context, context.latent.reference)
    return context.memo["mode"]


def first_latent(key: Array, context: Context) -> Latent:
    """Where the states of a `NonGaussian` or `Restricted` model start; NaN if nowhere."""
    if isinstance(context.model, Restricted):
        return Latent(restriction.feasible_path(key, context.system, context.model.region))
    found, signal, converged = _search(context, None)
    states = found.posterior.mean
    if not context.program.banded:  # In a long series the mode is too unlike a draw to leave.
        draw = states + found.posterior._errors(key, 1)[0]
        weight = jnp.sum(found.log_weights(context.model, jnp.asarray(context.y), draw))
        states = jnp.where(jnp.isfinite(weight), draw, states)
    return Latent(jnp.where(converged, states, jnp.nan), reference=signal)


class Carried(NamedTuple):
    latent: Latent
    correction: Array  # the change in the log of the exact density over the approximate
    approximate: Array  # the change in the approximate log-likelihood


def carry(key: Array, old: Context, new: Context) -> Carried:
    """Moves the states with the parameters, keeping the standard normals behind them.

    In those coordinates the posterior is the approximate one times a weight that changes little.
    """
    y, before, after = jnp.asarray(old.y), _mode(old).approximation, _mode(new).approximation
    states = old.latent.states
    moved = after.posterior._coloured(before.posterior._whitened(key, states))
    weights = after.log_weights(new.model, y, moved) - before.log_weights(old.model, y, states)
    change = after.posterior.log_likelihood - before.posterior.log_likelihood
    return Carried(old.latent._replace(states=moved), jnp.sum(weights), change)


class _Tuning(NamedTuple):
    log_length: Array
    whole_path: Array  # the recent acceptance of multi-move, for "switch"
    log_angle: Array  # of a restricted path's turns


class States(Block):
    """Moves the states of a `NonGaussian` or `Restricted` model. `CollapsedGibbs` starts each
    sweep with `States()` unless you give it one.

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
        df: makes the proposal of "mh" or "accept_reject" a Student-t.
        num_simulations: the draws behind each R that has no closed form.
    """

    def __init__(
        self, method: str = "auto", *, df: float | None = None, num_simulations: int = 500
    ) -> None:
        super().__init__(())
        if df is not None and (method not in ("mh", "accept_reject") or not df > 0):
            raise ValueError('df must be positive, and serves only "mh" and "accept_reject".')
        check_method(method, tuple(dict.fromkeys((*NON_GAUSSIAN, *RESTRICTED))))
        self.method, self.df = method, df
        self.num_simulations = as_count("num_simulations", num_simulations)

    @property
    def banded(self) -> bool:
        """Whether it needs the band of a `NonGaussian`."""
        return self.method != "auto"

    @property
    def _label(self) -> str:
        return "states"

    def _start(self, context: Context) -> _Tuning:
        methods = NON_GAUSSIAN if isinstance(context.model, NonGaussian) else RESTRICTED
        if self.method not in methods:
            kind = type(context.model).__name__
            raise ValueError(
                f"For a {kind} model, method must be one of {methods}, not {self.method!r}."
            )
        dtype = context.system.y.dtype
        whole = isinstance(context.model, NonGaussian) and not self.banded
        return _Tuning(
            jnp.asarray(-np.log(3) if whole else np.log(20), dtype),
            jnp.ones((), dtype),
            jnp.full((), -1, dtype),
        )

    def _move(self, key: Array, target: Target, path: Array, tuning: _Tuning, rounds: int) -> Move:
        if self.method in ("auto", "stretches"):
            return moves.random_stretches(key, target, path, tuning.log_length, rounds)
        if self.method in ("single_move", "cogley_sargent_single"):
            return moves.single_moves(key, target, path)
        if self.method == "switch":
            whole = tuning.whole_path > 0.02
            return axes.cond(
                whole,
                lambda: moves.independence(key, target, path),
                lambda: moves.single_moves(key, target, path),
            )
        step = moves.accept_reject if self.method == "accept_reject" else moves.independence
        return step(key, target, path, self.df)

    def _of_path(self, key: Array, context: Context, found: Any, tuning: _Tuning) -> Move:
        """A move of the band, which gives the states."""
        model, y, order = context.model, jnp.asarray(context.y), found.posterior._order
        target = Target(
            found.posterior._path,
            found.posterior._cholesky,
            lambda path: found.log_weights(model, y, to_states(path, order)),
        )
        path = to_path(context.latent.states, order)
        if self.method == "stretches":
            move = self._move(key, target, path, tuning, 2)
        else:
            move = general_if(
                context.iteration < context.num_warmup // 2,
                lambda: moves.random_stretches(key, target, path, tuning.log_length, 2),
                lambda: self._move(key, target, path, tuning, 2),
            )
        return move._replace(path=to_states(move.path, order))

    def _turned(self, key: Array, context: Context, tuning: _Tuning) -> tuple[Array, Array]:
        """Moves a restricted path's slow swings, unless its stretches are long enough to."""
        system, states, (first, second) = context.system, context.latent.states, random.split(key)

        def turn() -> tuple[Array, Array]:
            target, few = restriction.with_rejected_steps(
                first, system, context.model.region, states
            )
            move = moves.turns(second, target, states, tuning.log_angle, _TURNS)
            return jnp.where(few, move.path, states), few * (move.acceptance - 0.25)

        short = tuning.log_length < np.log(2 * len(states))
        return axes.cond(short, turn, lambda: (states, 0 * tuning.log_angle))

    def _update(self, key: Array, context: Context, tuning: _Tuning) -> Update:
        (first, second), latent, system = random.split(key), context.latent, context.system
        limits, surplus = (0.0, np.log(20 * len(latent.states))), 0 * tuning.log_angle
        if isinstance(context.model, NonGaussian):
            found, signal, converged = _mode(context)
            if self.banded:
                move, wanted = self._of_path(first, context, found, tuning), 0.6
            else:  # Here the length is that of a step, in quarter turns.
                y, kicks = jnp.asarray(context.y), jnp.exp(-tuning.log_length)
                move = hamiltonian(first, context.model, y, found, latent.states, kicks)
                wanted, limits = 0.75, (-np.log(4 * MOST_KICKS), 0)
            gain = (
                (context.is_warmup & converged) * 10 / (context.iteration + 10).astype(signal.dtype)
            )
            reference = latent.reference + jnp.where(
                gain > 0, gain * (signal - latent.reference), 0
            )
            latent, gave_up = Latent(move.path, reference=reference), move.gave_up
        else:
            region, rejections, gave_up = context.model.region, None, jnp.bool_(False)
            if self.method == "auto" and len(latent.states) > 1:
                second, third = random.split(second)
                states, surplus = self._turned(third, context, tuning)
                latent = latent._replace(states=states)
            if self.method in ("auto", "stretches"):
                rejections = restriction.draw_rejections(second, system, region, latent.states)
                gave_up = rejections.gave_up
            target = restriction.restricted_target(system, region, latent.states, rejections)
            if self.method in WITH_CHANCES:
                target = restriction.with_chances(
                    second, target, system, region, self.num_simulations
                )
            move, wanted = self._move(first, target, latent.states, tuning, 4), 0.35
            latent = Latent(move.path, rejections=rejections)

        rate = context.is_warmup * 2 * (context.iteration + 4).astype(move.path.dtype) ** -0.6
        log_length = jnp.clip(
            tuning.log_length + rate * (move.acceptance - wanted), *map(float, limits)
        )
        trying = context.is_warmup & (tuning.whole_path > 0.02)
        whole_path = tuning.whole_path + jnp.where(
            trying, 0.03 * (move.acceptance - tuning.whole_path), 0
        )
        tuning = _Tuning(
            log_length, whole_path, jnp.minimum(tuning.log_angle + rate * surplus, 0.45)
        )
        return Update({}, tuning, move.acceptance, latent=latent, gave_up=gave_up)

    def _log_correction(self, key: Array, old: Context, new: Context) -> Any:
        """What a step that ignores R must be accepted by (Koop and Potter, equation 9)."""
        before, after = (
            restriction.log_chances(
                key, c.system, c.model.region, c.latent.states, self.num_simulations
            )
            for c in (old, new)
        )
        return jnp.sum(before - after)
