"""Weights on the draws of a simpler posterior: towards the exact one, or into a Bayes factor."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from jaxssm.inference.checks import as_count, check_key, check_weights
from jaxssm.labelled import frames
from jaxssm.laplace.importance import importance_sample
from jaxssm.laplace.likelihood import log_likelihood
from jaxssm.mcmc.bridge import LEAST_DRAWS, bridged
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.context import Context, Program
from jaxssm.mcmc.export import grouped_draws
from jaxssm.mcmc.sites import check_no_other_non_gaussian, check_plain, choose_site, trace_at
from jaxssm.native import axes
from jaxssm.precision.restriction import log_chances
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted, log_chance_inside


class Correction(NamedTuple):
    """The result of `importance_correction`. Weighted by `weights`, the draws are exact.

    Attributes:
        weights: (chains, draws), summing to one.
        effective_sample_size: of the weights alone.
        states: (chains, draws, T, m), a path for each draw.
    """

    weights: np.ndarray
    effective_sample_size: float
    states: np.ndarray


def importance_correction(
    key: Array,
    model: Callable[..., Any],
    posterior: MCMC | Mapping[str, Any],
    *model_args: Any,
    num_samples: int = 100,
    site: str | None = None,
    **model_kwargs: Any,
) -> Correction:
    """Turns draws under the Laplace likelihood of a `NonGaussian` into exact weighted draws.

    Each weight is an unbiased estimate of the likelihood over the Laplace one. `to_arviz` resamples
    by the same weights; choose this to see them.

    Args:
        key: a JAX random key.
        model: the NumPyro model function, with an observed `StateSpace` site.
        posterior: a finished `MCMC`, or a dict of draws.
        *model_args: those of the run.
        num_samples: the paths behind each weight.
        site: the name of the `StateSpace` site, if there are several.
        **model_kwargs: those of the run.

    Returns:
        `weights`, (chains, draws), their `effective_sample_size`, and `states`, a path for each
        draw.
    """
    check_key(key)
    program, count = (
        Program(model, model_args, model_kwargs, site),
        as_count("num_samples", num_samples),
    )
    trace = trace_at(model, {}, model_args, model_kwargs)
    check_plain("importance_correction", trace, choose_site(trace, site))
    check_no_other_non_gaussian("importance_correction", trace, choose_site(trace, site))
    draws, _ = grouped_draws(posterior, trace)

    def one(key: Array, values: dict[str, Array]) -> tuple[Array, Array]:
        context, (first, second) = Context(program, values), jax.random.split(key)
        if not isinstance(context.model, NonGaussian):
            raise TypeError("Only a NonGaussian model has an approximate likelihood to correct.")
        found = importance_sample(first, context.model, jnp.asarray(context.y), count, None)
        weight = found.log_likelihood - log_likelihood(context.model, jnp.asarray(context.y))
        return weight, jax.random.choice(second, found.states, p=found.weights)

    grid = next(iter(draws.values())).shape[:2]
    flat = {name: np.reshape(value, (-1, *value.shape[2:])) for name, value in draws.items()}
    logs, states = map_draws(one, key, flat)
    if np.isnan(logs).any():
        raise ValueError(f"Draw {np.argmax(np.isnan(logs))} has no Laplace likelihood.")
    weights = np.exp(logs - logs.max()).reshape(grid)
    weights /= weights.sum()
    check_weights(1 / np.sum(weights**2), weights.size)
    return Correction(
        weights, float(1 / np.sum(weights**2)), states.reshape(*grid, *states.shape[1:])
    )


class BayesFactor(NamedTuple):
    """The result of `bayes_factor`.

    Attributes:
        log_bayes_factor: in favour of the restriction; −inf if no draw is inside.
        std_error: its Monte Carlo error, allowing for autocorrelation.
        probability: that the whole path lies inside, under the unrestricted posterior.
        effective_draws: how many draws the estimate rests on. Distrust it below about 30.
    """

    log_bayes_factor: float
    std_error: float
    probability: float
    effective_draws: float


def _log_ratios(
    key: Array, build: Callable[..., Restricted], draws: Mapping[str, Any], states: Any, count: int
) -> np.ndarray:
    """Of the restricted density over the other, (chains, draws)."""
    states = np.asarray(states)
    if states.ndim != 4 or any(np.shape(value)[:2] != states.shape[:2] for value in draws.values()):
        raise ValueError(
            f"states has shape {states.shape}: expected (chains, draws, T, m), as the draws have."
        )

    def log_weight(key: Array, draw: tuple[dict[str, Array], Array]) -> Array:
        values, path = draw
        model, (first, second) = build(values), jax.random.split(key)
        system = linear_system(model, jnp.zeros((len(path), model.num_series)))
        if any(system.diffuse):
            raise ValueError("A Bayes factor needs a proper start, but some states are diffuse.")

        def inside() -> Array:
            start = log_chance_inside(
                first, model.region, system.mean[None], system.cov[None], count
            )
            return -start[0] - jnp.sum(log_chances(second, system, model.region, path, count))

        outside = jnp.asarray(-jnp.inf, system.y.dtype)
        return axes.cond(model.region.contains(path).all(), inside, lambda: outside)

    flat = jax.tree.map(lambda x: np.reshape(x, (-1, *np.shape(x)[2:])), (dict(draws), states))
    return map_draws(log_weight, key, flat).reshape(states.shape[:2])


def bayes_factor(
    key: Array,
    build: Callable[[dict[str, Array]], Restricted],
    draws: Mapping[str, Any],
    states: Any,
    *,
    num_simulations: int = 2000,
    restricted: tuple[Mapping[str, Any], Any] | None = None,
) -> BayesFactor:
    """The mean of 1(path inside) / Π R over the **unrestricted** posterior (Koop and Potter 2008,
    equations 10 and 11). The chance that the start lies inside is among the R. It warns if the
    estimate rests on few draws.

    Args:
        key: a JAX random key.
        build: gives the `Restricted` model from one draw of the parameters.
        draws: of the parameters, each (chains, draws, …).
        states: the draws of the states that go with them, (chains, draws, T, m).
        num_simulations: the draws behind each R that has no closed form.
        restricted: the same pair from the restricted posterior. Where the restriction binds,
            1 / Π R has no bound, and one draw can decide the mean. With these the two posteriors
            are bridged, by weights that are bounded.

    Returns:
        Its log, with its error.
    """
    check_key(key)
    count = as_count("num_simulations", num_simulations)
    logs = _log_ratios(key, build, draws, states, count)
    others = (
        None
        if restricted is None
        else _log_ratios(jax.random.fold_in(key, 1), build, *restricted, count)
    )
    value, error, worth = bridged(logs, others)
    if worth < LEAST_DRAWS or error > 0.5:
        remedy = "Run longer chains" if restricted else "Give it draws of the restricted model too"
        frames.warn(
            f"The Bayes factor cannot be trusted: it rests on {worth:.1f} effective draws. "
            f"{remedy}.",
            RuntimeWarning,
        )
    return BayesFactor(value, error, float(np.isfinite(logs).mean()), worth)
