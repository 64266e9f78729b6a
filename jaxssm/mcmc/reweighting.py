"""Weights the draws of a simpler posterior, to reach the exact one or to give a Bayes factor."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from jaxssm.aliases import AnyArray, ArrayInput, Params
from jaxssm.inference.checks import as_count, check_key, check_weights
from jaxssm.labelled import frames
from jaxssm.laplace.importance import importance_sample
from jaxssm.laplace.likelihood import log_likelihood
from jaxssm.mcmc.bridge import MIN_EFFECTIVE_DRAWS, estimate_log_ratio
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.context import Context, NumPyroProgram, SiteValues
from jaxssm.mcmc.export import read_draws
from jaxssm.mcmc.sites import (
    ModelFunction,
    check_no_other_non_gaussian,
    check_plain_site,
    choose_site,
    trace_at,
)
from jaxssm.native import axes
from jaxssm.precision.restriction import log_inside_probabilities
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted, log_chance_inside


class Correction(NamedTuple):
    """The result of `importance_correction`. Weighted by `weights`, the draws are exact.

    Attributes:
        weights: (chains, draws), summing to one.
        effective_sample_size: that of the weights alone, which ignores autocorrelation.
        states: (chains, draws, T, m), a path for each draw.
    """

    weights: np.ndarray
    effective_sample_size: float
    states: np.ndarray


def importance_correction(
    key: Array,
    model: ModelFunction,
    posterior: MCMC | Mapping[str, ArrayInput],
    *model_args: object,
    num_samples: int = 100,
    site: str | None = None,
    **model_kwargs: object,
) -> Correction:
    """Turns draws under the Laplace likelihood of a `NonGaussian` into exact weighted draws.

    Each weight is an unbiased estimate of the likelihood over the Laplace one. `to_arviz` resamples
    by such weights; choose this function to see them.

    Args:
        key: a JAX random key.
        model: the NumPyro model function, with an observed `StateSpace` site.
        posterior: a finished `MCMC`, or a dict of draws.
        *model_args: as for `mcmc.run`.
        num_samples: the paths behind each weight.
        site: the name of the `StateSpace` site, if there are several.
        **model_kwargs: as for `mcmc.run`.

    Returns:
        `weights`, (chains, draws), their `effective_sample_size`, and `states`, a path for each
        draw.
    """
    check_key(key)
    program = NumPyroProgram(model, model_args, model_kwargs, site)
    num_samples = as_count("num_samples", num_samples)
    trace = trace_at(model, {}, model_args, model_kwargs)
    site_name = choose_site(trace, site)
    check_plain_site("importance_correction", trace, site_name)
    check_no_other_non_gaussian("importance_correction", trace, site_name)
    draws, _ = read_draws(posterior, trace)

    def weigh_draw(key: Array, values: SiteValues) -> tuple[Array, Array]:
        """Returns a draw's log weight, and one of the paths behind it."""
        context = Context(program, values)
        paths_key, choice_key = jax.random.split(key)
        if not isinstance(context.model, NonGaussian):
            raise TypeError(
                "Only a NonGaussian model has an approximate likelihood to correct, but the site "
                f"{site_name!r} has a {type(context.model).__name__}."
            )
        y = jnp.asarray(context.y)
        paths = importance_sample(paths_key, context.model, y, num_samples, None)
        log_weight = paths.log_likelihood - log_likelihood(context.model, y)
        return log_weight, jax.random.choice(choice_key, paths.states, p=paths.weights)

    chains_by_draws = next(iter(draws.values())).shape[:2]
    pooled_draws = {
        name: np.reshape(values, (-1, *values.shape[2:])) for name, values in draws.items()
    }
    log_weights, states = map_draws(weigh_draw, key, pooled_draws)
    if np.isnan(log_weights).any():
        raise ValueError(
            f"Draw {np.argmax(np.isnan(log_weights))} has no Laplace likelihood. Check that the "
            "draws belong to this model."
        )
    weights = np.exp(log_weights - log_weights.max()).reshape(chains_by_draws)
    weights /= weights.sum()
    effective_draws = 1 / np.sum(weights**2)
    check_weights(effective_draws, weights.size)
    states = states.reshape(*chains_by_draws, *states.shape[1:])
    return Correction(weights, float(effective_draws), states)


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


def _log_restriction_ratios(
    key: Array,
    build: Callable[[SiteValues], Restricted],
    draws: Params,
    states: AnyArray,
    num_simulations: int,
) -> np.ndarray:
    """Returns the log of the restricted density over the unrestricted, (chains, draws).

    It is −Σ log R for a path that lies inside the region, and −inf for any other.
    """
    states = np.asarray(states)
    chains_by_draws = states.shape[:2]
    if states.ndim != 4 or any(np.shape(draw)[:2] != chains_by_draws for draw in draws.values()):
        shapes = {name: np.shape(values) for name, values in draws.items()}
        raise ValueError(
            f"states has shape {states.shape}: expected (chains, draws, T, m), with the chains and "
            f"draws of the parameters, whose shapes are {shapes}."
        )

    def log_ratio(key: Array, draw: tuple[SiteValues, Array]) -> Array:
        values, path = draw
        model = build(values)
        start_key, steps_key = jax.random.split(key)
        system = linear_system(model, jnp.zeros((len(path), model.num_series)))
        if any(system.diffuse):
            raise ValueError(
                "A Bayes factor needs a proper start, but some states are diffuse. Give the model "
                "an Initial with a mean and a covariance."
            )

        def log_ratio_inside() -> Array:
            start_log_r = log_chance_inside(
                start_key, model.region, system.mean[None], system.cov[None], num_simulations
            )
            return -start_log_r[0] - jnp.sum(
                log_inside_probabilities(steps_key, system, model.region, path, num_simulations)
            )

        log_zero = jnp.asarray(-jnp.inf, system.y.dtype)
        return axes.cond(model.region.contains(path).all(), log_ratio_inside, lambda: log_zero)

    pooled_draws = jax.tree.map(
        lambda leaf: np.reshape(leaf, (-1, *np.shape(leaf)[2:])), (dict(draws), states)
    )
    return map_draws(log_ratio, key, pooled_draws).reshape(chains_by_draws)


def bayes_factor(
    key: Array,
    build: Callable[[dict[str, Array]], Restricted],
    draws: Params,
    states: AnyArray,
    *,
    num_simulations: int = 2000,
    restricted: tuple[Params, AnyArray] | None = None,
) -> BayesFactor:
    """Estimates the Bayes factor of a restriction from draws of the **unrestricted** posterior.

    It is the mean of 1(path inside) / Π R (Koop and Potter 2008, equations 10 and 11). Each R is
    the probability that one transition, or the start, lies inside the region. It warns if the
    estimate rests on few draws.

    Args:
        key: a JAX random key.
        build: returns the `Restricted` model at one draw of the parameters.
        draws: of the parameters, each (chains, draws, …).
        states: the draws of the states that go with them, (chains, draws, T, m).
        num_simulations: the draws behind each R that has no closed form.
        restricted: the pair (draws, states) from the restricted posterior. Where the restriction
            binds, 1 / Π R has no bound, and one draw can decide the mean. With these the two
            posteriors are bridged, by weights that are bounded.

    Returns:
        The `log_bayes_factor`, with its `std_error`.
    """
    check_key(key)
    num_simulations = as_count("num_simulations", num_simulations)
    at_unrestricted = _log_restriction_ratios(key, build, draws, states, num_simulations)
    at_restricted = None
    if restricted is not None:
        restricted_key = jax.random.fold_in(key, 1)
        at_restricted = _log_restriction_ratios(restricted_key, build, *restricted, num_simulations)
    log_value, std_error, effective_draws = estimate_log_ratio(at_unrestricted, at_restricted)
    if effective_draws < MIN_EFFECTIVE_DRAWS or std_error > 0.5:
        remedy = "Run longer chains" if restricted else "Give it draws of the restricted model too"
        frames.warn(
            f"The Bayes factor cannot be trusted: it rests on {effective_draws:.1f} effective "
            f"draws. {remedy}.",
            RuntimeWarning,
        )
    share_inside = float(np.isfinite(at_unrestricted).mean())
    return BayesFactor(log_value, std_error, share_inside, effective_draws)
