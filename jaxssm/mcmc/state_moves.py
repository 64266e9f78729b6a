"""Blocks that move states which cannot be drawn exactly, and carry them along with parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.checks import as_count, check_method
from jaxssm.linalg.branch import general_if
from jaxssm.mcmc.context import Block, Context, Latent, Update
from jaxssm.native import axes, random
from jaxssm.precision import moves, restriction
from jaxssm.precision.laplace import Mode, Target, as_target, expansion_posterior, find_mode
from jaxssm.precision.layout import to_path, to_states
from jaxssm.precision.moves import Move
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

NON_GAUSSIAN = ("auto", "stretches", "mh", "accept_reject")
WITH_CHANCES = ("multi_move", "single_move", "switch")
RESTRICTED = ("auto", "stretches", *WITH_CHANCES, "cogley_sargent", "cogley_sargent_single")
# A proposal need not sit exactly at the mode. This much log-density short of it costs nothing.
_CLOSE = 1e-2


def _mode(context: Context) -> Mode:
    """The search starts from a path that is fixed after warm-up, so no proposal depends on the
    present draw."""
    if "mode" not in context.memo:
        y, start = jnp.asarray(context.y), context.latent.reference
        context.memo["mode"] = find_mode(context.model, y, start, _CLOSE)
    return context.memo["mode"]


def first_latent(key: Array, context: Context) -> Latent:
    """Where the states of a `NonGaussian` or `Restricted` model start; NaN if nowhere."""
    if isinstance(context.model, Restricted):
        return Latent(restriction.feasible_path(key, context.system, context.model.region))
    mode = find_mode(context.model, jnp.asarray(context.y), None, _CLOSE)
    path = jnp.where(mode.converged, mode.path, jnp.nan)
    return Latent(to_states(path, mode.prior.order), reference=path)


class Carried(NamedTuple):
    latent: Latent
    correction: Array  # the change in the log of the exact density over the approximate
    approximate: Array  # the change in the approximate log-likelihood


def carry(old: Context, new: Context) -> Carried:
    """Moves the states with the parameters, keeping their whitened errors from the mode.

    In those coordinates the posterior is the Laplace one times a weight that changes little. So
    a step that is right for the Laplace posterior becomes exact when accepted by that weight.
    """
    y, modes = jnp.asarray(old.y), (_mode(old), _mode(new))
    before, after = (as_target(c.model, y, m) for c, m in zip((old, new), modes, strict=True))
    path = to_path(old.latent.states, modes[0].prior.order)
    moved = after.mean + after.cholesky.solve_triangular(
        moves.whitened(before, path), transpose=True
    )
    values = [
        expansion_posterior(c.model, y, m).log_likelihood
        for c, m in zip((old, new), modes, strict=True)
    ]
    correction = jnp.sum(after.log_weights(moved) - before.log_weights(path))
    latent = old.latent._replace(states=to_states(moved, modes[0].prior.order))
    return Carried(latent, correction, values[1] - values[0])


class _Tuning(NamedTuple):
    log_length: Array
    whole_path: Array  # the recent acceptance of multi-move, for "switch"


class States(Block):
    """Moves the states of a `NonGaussian` or `Restricted` model. `CollapsedGibbs` starts each
    sweep with `States()` unless you give it one.

    Args:
        method: "auto", or "stretches", moves stretches of the path whose length is tuned in
            warm-up. It is exact, and keeps mixing in a long series.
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
        return _Tuning(jnp.asarray(np.log(20), dtype), jnp.ones((), dtype))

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

    def _update(self, key: Array, context: Context, tuning: _Tuning) -> Update:
        (first, second), latent, system = random.split(key), context.latent, context.system
        if isinstance(context.model, NonGaussian):
            mode = _mode(context)
            target, order = as_target(context.model, jnp.asarray(context.y), mode), mode.prior.order
            path, wanted = to_path(latent.states, order), 0.6
            if self.method in ("auto", "stretches"):
                move = self._move(first, target, path, tuning, 2)
            else:
                move = general_if(
                    context.iteration < context.num_warmup // 2,
                    lambda: moves.random_stretches(first, target, path, tuning.log_length, 2),
                    lambda: self._move(first, target, path, tuning, 2),
                )
            gain = (
                (context.warming & mode.converged)
                * 10
                / (context.iteration + 10).astype(move.path.dtype)
            )
            reference = jnp.where(
                gain > 0, latent.reference + gain * (mode.path - latent.reference), latent.reference
            )
            latent, gave_up = Latent(to_states(move.path, order), reference=reference), move.gave_up
        else:
            region, rejections, gave_up = context.model.region, None, jnp.bool_(False)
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

        rate = context.warming * 2 * (context.iteration + 4).astype(move.path.dtype) ** -0.6
        log_length = jnp.clip(
            tuning.log_length + rate * (move.acceptance - wanted), 0, np.log(20 * len(move.path))
        )
        trying = context.warming & (tuning.whole_path > 0.02)
        whole_path = tuning.whole_path + jnp.where(
            trying, 0.03 * (move.acceptance - tuning.whole_path), 0
        )
        return Update(
            {}, _Tuning(log_length, whole_path), move.acceptance, latent=latent, gave_up=gave_up
        )

    def _log_correction(self, key: Array, old: Context, new: Context) -> Any:
        """What a step that ignores R must be accepted by (Koop and Potter, equation 9)."""
        before, after = (
            restriction.log_chances(
                key, c.system, c.model.region, c.latent.states, self.num_simulations
            )
            for c in (old, new)
        )
        return jnp.sum(before - after)
