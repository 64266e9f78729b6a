"""Turns draws of the parameters into states, forecasts and likelihood terms for ArviZ."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpyro.infer import MCMC

from jaxssm.distributions import StateSpace, map_batch
from jaxssm.inference.checks import as_count, as_flag, check_key, check_weights
from jaxssm.labelled import calendars, dates, frames, idata
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.completion import Wanted, completed
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.mcmc.sites import check_plain, choose_site, state_space, trace_at
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

_STATS = {"potential_energy": "lp", "num_steps": "n_steps", "accept_prob": "acceptance_rate"}


def sample_stats(mcmc: MCMC) -> dict[str, Any]:
    """NumPyro's extra fields under ArviZ's names."""
    fields = dict(mcmc.get_extra_fields(group_by_chain=True))
    fields |= {f"acceptance_{k}": v for k, v in fields.pop("acceptance", {}).items()}
    return {
        _STATS.get(name, name.split(".")[-1]): -value if name == "potential_energy" else value
        for name, value in fields.items()
        if isinstance(value, np.ndarray | Array)
    }


def _labels(observed: Any, arguments: list[Any], shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The dates and series names of the observation, or else of an argument that equals it."""
    values = as_floats("y", observed)
    for candidate in (observed, *arguments):
        if isinstance(candidate, pd.Series | pd.DataFrame) and len(candidate) == shape[-2]:
            frame = pd.DataFrame(candidate)
            if frame.shape == shape[-2:] and values.size == frame.size:
                return frame.index, frame.columns
    return pd.RangeIndex(shape[-2]), pd.RangeIndex(shape[-1])


def to_arviz(
    key: Array,
    model: Callable[..., Any],
    posterior: MCMC | Mapping[str, Any],
    *model_args: Any,
    steps: int = 0,
    future: Mapping[str, Any] | Callable[[dict[str, Array]], Mapping[str, Any]] | None = None,
    index: Any = None,
    states: bool = True,
    replicate: bool = False,
    reweight: bool | None = None,
    thin: int = 1,
    site: str | None = None,
    **model_kwargs: Any,
) -> Any:
    """Draws states and forecasts for each draw of the parameters, and returns ArviZ data.

    Call it as you called `mcmc.run`, with the model function and the draws in between. The groups:

    - `posterior`: the draws, and `states` (time, state).
    - `log_likelihood`: log p(y[t] | earlier periods) for each period with an observation. For a
      `NonGaussian` that is the Laplace approximation.
    - `predictions`: a joint forecast path (time, series) for each draw.
    - `posterior_predictive`, with `replicate`: new data (time, series) for each draw.
    - `observed_data`, and `sample_stats` if `posterior` is an MCMC.

    Memory is that of the result, plus the work of one draw.

    Args:
        key: a JAX random key.
        model: the NumPyro model function. It must have an observed `StateSpace` site.
        posterior: a finished `MCMC`, or a dict of draws, grouped by chain or not.
        *model_args: those of the run.
        steps: how many periods to forecast.
        future: as for `forecast`, or a function from one draw's parameters to such a dict.
        index: the dates of y. Those of a pandas y are used by default.
        states: whether to draw the states.
        replicate: whether to draw data for a posterior check. They run freely from a draw of the
            first state given y, so that they start where y does.
        reweight: for a `NonGaussian`, whether the draws are from the Laplace likelihood, and are to
            be resampled by their importance weights. By default those of an `MCMC` are, unless its
            kernel is `CollapsedGibbs`, and those of a dict are not. It warns of uneven weights.
        thin: keeps one draw in this many.
        site: the name of the `StateSpace` site, if there are several.
        **model_kwargs: those of the run.

    Returns:
        An `InferenceData`, or under ArviZ 1.x a `DataTree`.
    """
    check_key(key)
    steps, thin = as_count("steps", steps, least=0), as_count("thin", thin)
    prior = trace_at(model, {}, model_args, model_kwargs)
    name = choose_site(prior, site)
    check_plain("to_arviz", prior, name, allowed=("batched", "scaled"))
    states, replicate = as_flag("states", states), as_flag("replicate", replicate)
    if future is not None and not steps:
        raise ValueError("future is for a forecast, but steps is 0.")
    draws, stats = grouped_draws(posterior, prior)
    draws, stats = jax.tree.map(lambda leaf: np.asarray(leaf)[:, ::thin], (draws, stats))
    distribution: Any = state_space(prior[name])
    if isinstance(distribution.model, Restricted):
        raise TypeError(
            "to_arviz cannot serve a Restricted model. CollapsedGibbs keeps its states."
        )
    approximate = isinstance(distribution.model, NonGaussian)
    if reweight is None:
        reweight = isinstance(posterior, MCMC) and not isinstance(posterior.sampler, CollapsedGibbs)
    wanted = Wanted(states, replicate, steps, approximate and as_flag("reweight", reweight))
    if wanted.weighted:
        check_plain("to_arviz with reweight", prior, name, allowed=("batched",))
    # The states that a kernel kept give way to new ones, unless those would be less exact.
    kept = None if "states" in prior else draws.pop("states", None)
    kept = kept if approximate and not wanted.weighted else None
    y = distribution._as_event(prior[name]["value"])
    y = np.broadcast_to(y, np.broadcast_shapes(y.shape, prior[name]["fn"].shape()))

    def one_draw(key: Array, draw: tuple[dict[str, Array], Array | None]) -> dict[str, Array]:
        own: Any = state_space(trace_at(model, draw[0], model_args, model_kwargs)[name])
        given = future(draw[0]) if callable(future) else future

        def one_model(ssm: Any, pair: tuple[Array, Array]) -> dict[str, Array]:
            return completed(pair[0], ssm, pair[1], wanted, given, draw[1])

        return map_batch(
            one_model, own.model, (jax.random.split(key, y.shape[:-2]), y), y.shape[:-2]
        )

    grid = next(iter(draws.values())).shape[:2]
    flat = jax.tree.map(lambda own: own.reshape(grid[0] * grid[1], *own.shape[2:]), (draws, kept))
    found = {k: v.reshape(*grid, *v.shape[1:]) for k, v in map_draws(one_draw, key, flat).items()}
    _check_finite(found["terms"])
    if approximate and steps and np.isnan(found["paths"]).any():
        raise ValueError(
            "observation has no distribution for the forecast. Its arrays need those periods too."
        )
    if wanted.weighted:
        draws, stats, found = _resampled(found.pop("log_weight"), (draws, stats, found))
    elif "effective" in found and np.median(found["effective"]) < 2 and (states or steps):
        frames.warn(
            "The importance weights of the states are too uneven to trust. Give CollapsedGibbs "
            "keep_states=True, and those states are used.",
            RuntimeWarning,
        )

    times, series = _labels(prior[name]["value"], [*model_args, *model_kwargs.values()], y.shape)
    times = dates.as_index(times if index is None else index)
    if len(times) != y.shape[-2]:
        raise ValueError(f"index has {len(times)} labels, but y has {y.shape[-2]} periods.")
    return _assemble(name, distribution, y, times, series, draws, stats, found)


def grouped_draws(posterior: Any, prior: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The draws and the sampler's statistics, with axes for chains and draws."""
    if isinstance(posterior, MCMC):
        if posterior.last_state is None:
            raise ValueError("The MCMC has no draws. Call its run method first.")
        draws, stats = posterior.get_samples(group_by_chain=True), sample_stats(posterior)
    elif isinstance(posterior, Mapping):
        draws, stats = {name: np.asarray(value) for name, value in posterior.items()}, {}
    else:
        raise TypeError(f"posterior must be an MCMC or a dict, not {type(posterior).__name__}.")
    latent = [k for k, s in prior.items() if s["type"] == "sample" and not s["is_observed"]]
    if missing := [name for name in latent if name not in draws]:
        raise ValueError(f"posterior has no draws of the sites {missing}.")
    known = [name for name in draws if name in prior]
    leading = {draws[k].shape[: draws[k].ndim - np.ndim(prior[k]["value"])] for k in known}
    if len(leading) != 1 or len(shape := leading.pop()) not in (1, 2) or 0 in shape:
        shapes = {name: draws[name].shape for name in known}
        raise ValueError(
            f"posterior has shapes {shapes}: expected (draws, ...) or (chains, draws, ...) for all."
        )
    return {k: v if len(shape) == 2 else v[None] for k, v in draws.items()}, stats


def _resampled(logs: np.ndarray, arrays: Any) -> Any:
    """Within each chain and in its order, so that the draws count equally."""
    logs = logs.reshape(*logs.shape[:2], -1).sum(axis=2).astype(float)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    check_weights(np.sum(weights.sum(1) ** 2 / np.sum(weights**2, 1)), weights.size, 0.1)
    levels = (np.arange(logs.shape[1]) + 0.5) / logs.shape[1]
    chosen = np.array([np.searchsorted(np.cumsum(own) / own.sum(), levels) for own in weights])
    return jax.tree.map(lambda own: own[np.arange(len(logs))[:, None], chosen], arrays)


def _check_finite(terms: np.ndarray) -> None:
    if np.isnan(terms).any():
        chain, draw = np.argwhere(np.isnan(terms))[0][:2]
        raise ValueError(
            f"Draw {draw} of chain {chain} has no likelihood. Check that the draws belong to this "
            "model, and call log_likelihood with that draw's values for the cause."
        )


def _assemble(
    name: str,
    distribution: StateSpace,
    y: np.ndarray,
    times: pd.Index,
    series: pd.Index,
    draws: dict[str, Any],
    stats: dict[str, Any],
    found: dict[str, np.ndarray],
) -> Any:
    batch = [f"{name}_dim_{i}" for i in range(y.ndim - 2)]
    ssm = linear_part(distribution.model)
    if taken := [site for site in (*draws, name) if site in idata.DRAWS]:
        raise ValueError(f"ArviZ needs the name {taken[0]!r} for an axis. Rename that site.")
    # An axis gives way to a site of its name.
    label, time, column, state = (
        f"{name}_{own}" if own in (*draws, name) else own
        for own in ("states", "time", "series", "state")
    )
    coords = {time: times, column: series, state: ssm.state_names or range(ssm.num_states)}
    dims = {name: [*batch, time, column], label: [*batch, time, state]}
    seen = ~np.isnan(y).all(axis=(*range(y.ndim - 2), -1))
    paths = {label: found["states"]} if "states" in found else {}
    terms = {name: idata.untied(found["terms"][..., seen])}
    groups = {
        "posterior": idata.dataset(draws | paths, dims, coords),
        "log_likelihood": idata.dataset(terms, {name: [*batch, time]}, {time: times[seen]}),
        "sample_stats": idata.dataset(stats, {}, {}),
        "observed_data": idata.dataset({name: y}, dims, coords, leading=()),
    }
    if "replicas" in found:
        groups["posterior_predictive"] = idata.dataset({name: found["replicas"]}, dims, coords)
    if "paths" in found:
        ahead = coords | {time: calendars.following(times, found["paths"].shape[-2])}
        groups["predictions"] = idata.dataset({name: found["paths"]}, dims, ahead)
    return idata.from_groups(groups)
