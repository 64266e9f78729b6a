"""Turns draws of the parameters into states, forecasts and likelihood terms for ArviZ."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.infer import MCMC

from jaxssm.distributions import StateSpace, forecasting, map_batch
from jaxssm.inference.checks import as_count, as_flag, check_key
from jaxssm.labelled import calendars, dates, foreign, frames, idata
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.completion import Wanted, completed, resampled_by_weight
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.mcmc.sites import check_plain, choose_site, state_space, trace_at
from jaxssm.programs.staged import Staged, stage
from jaxssm.spec.arrays import as_floats, check_finite
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import AXES
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

Arrays = dict[str, Array]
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
    for candidate in map(foreign.to_pandas, (observed, *arguments)):
        if isinstance(candidate, pd.Series | pd.DataFrame) and len(candidate) == shape[-2]:
            frame = pd.DataFrame(candidate)
            if frame.shape == shape[-2:] and values.size == frame.size:
                return frame.index, frame.columns
    return pd.RangeIndex(shape[-2]), pd.RangeIndex(shape[-1])


def _split_future(
    future: Mapping[str, Any], batch: tuple[int, ...], steps: int
) -> tuple[Arrays, Arrays]:
    """The arrays that all series of a batch share, and those with the batch's axes in front. The
    number of axes tells which."""
    shared, separate = {}, {}
    for name, value in future.items():
        array = as_floats(f"future[{name!r}]", value)
        check_finite(f"future[{name!r}]", array)
        if not batch or name not in AXES or array.ndim <= 1 + len(AXES[name]):
            shared[name] = array
        elif array.shape[: -len(AXES[name])] == (*batch, steps):
            separate[name] = array
        else:
            raise ValueError(
                f"future[{name!r}] has shape {array.shape}, but one for each series must begin "
                f"with {(*batch, steps)}: the batch axes of y, and the steps."
            )
    return shared, separate


def _complete_draw(
    build: Staged, y: Array, wanted: Wanted, key: Array, draw: tuple[Arrays, Array | None]
) -> Arrays:
    (parameters, kept), batch = draw, y.shape[:-2]
    models, shared, separate = build(parameters)

    def complete_series(model: AnyModel, series: tuple[Array, Array, Arrays]) -> Arrays:
        key, y, future = series
        return completed(key, model, y, wanted, future | shared, kept)

    return map_batch(complete_series, models, (jax.random.split(key, batch), y, separate), batch)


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

    Memory is that of the result, plus the work of one draw. A second call with the same shapes
    compiles nothing.

    Args:
        key: a JAX random key.
        model: the NumPyro model function. It must have an observed `StateSpace` site.
        posterior: a finished `MCMC`, or a dict of draws, grouped by chain or not.
        *model_args: those of the run.
        steps: how many periods to forecast. The model's arrays may have T + steps periods here, as
            when `model_args` hold longer regressors than in the run.
        future: as for `forecast`, or a function from one draw's parameters to such a dict. In a
            plate, an array of shape (batch, steps, …) gives each series its values.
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
    with forecasting(steps):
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

    def build(parameters: Arrays) -> tuple[AnyModel, Arrays, Arrays]:
        with forecasting(steps):
            space = state_space(trace_at(model, parameters, model_args, model_kwargs)[name])
        assert space is not None
        given, batch = future(parameters) if callable(future) else future, y.shape[:-2]
        shared, separate = _split_future(given or {}, batch, steps)
        surplus = {
            k: jnp.broadcast_to(array, batch + array.shape[-1 - len(AXES[k]) :])
            for k, array in space._future.items()
        }
        return space.model, shared, surplus | separate

    grid = next(iter(draws.values())).shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(grid[0] * grid[1], *x.shape[2:]), (draws, kept))
    staged = stage(build, {k: values[0] for k, values in flat[0].items()})[0]
    extras = map_draws(_complete_draw, key, flat, shared=(staged, y, wanted))
    extras = {k: values.reshape(*grid, *values.shape[1:]) for k, values in extras.items()}
    _check_finite(extras["terms"])
    if steps and np.isnan(extras["paths"]).any():
        raise ValueError(
            "observation has no distribution for the forecast. Its arrays need those periods too."
            if approximate
            else "There is no forecast. Future arrays must be finite, with valid variances."
        )
    if wanted.weighted:
        draws, stats, extras = resampled_by_weight(extras.pop("log_weight"), (draws, stats, extras))
    elif "effective" in extras and np.median(extras["effective"]) < 2 and (states or steps):
        frames.warn(
            "The importance weights of the states are too uneven to trust. Give CollapsedGibbs "
            "keep_states=True, and those states are used.",
            RuntimeWarning,
        )

    times, series = _labels(prior[name]["value"], [*model_args, *model_kwargs.values()], y.shape)
    times = dates.as_index(times if index is None else index)
    if len(times) != y.shape[-2]:
        raise ValueError(f"index has {len(times)} labels, but y has {y.shape[-2]} periods.")
    return _assemble(name, distribution, y, times, series, draws, stats, extras)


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
    extras: dict[str, np.ndarray],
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
    paths = {label: extras["states"]} if "states" in extras else {}
    terms = {name: idata.untied(extras["terms"][..., seen])}
    groups = {
        "posterior": idata.dataset(draws | paths, dims, coords),
        "log_likelihood": idata.dataset(terms, {name: [*batch, time]}, {time: times[seen]}),
        "sample_stats": idata.dataset(stats, {}, {}),
        "observed_data": idata.dataset({name: y}, dims, coords, leading=()),
    }
    if "replicas" in extras:
        groups["posterior_predictive"] = idata.dataset({name: extras["replicas"]}, dims, coords)
    if "paths" in extras:
        ahead = coords | {time: calendars.following(times, extras["paths"].shape[-2])}
        groups["predictions"] = idata.dataset({name: extras["paths"]}, dims, ahead)
    return idata.from_groups(groups)
