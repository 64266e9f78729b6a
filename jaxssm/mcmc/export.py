"""`to_arviz`: turns draws of the parameters into states, forecasts and likelihood terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.infer import MCMC

from jaxssm.aliases import AnyArray, ArrayInput, DataInput, DateInput
from jaxssm.distributions import StateSpace, allow_future_periods, map_batch
from jaxssm.inference.checks import as_count, as_flag, check_key
from jaxssm.labelled import calendars, dates, foreign, frames, idata
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.context import SiteValues
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.mcmc.posterior_extras import ExtrasRequest, draw_extras, resample_by_weight
from jaxssm.mcmc.sites import (
    ModelFunction,
    Trace,
    check_plain_site,
    choose_site,
    is_latent,
    state_space_at,
    trace_at,
)
from jaxssm.programs.staged import Staged, stage
from jaxssm.spec.arrays import as_floats, check_finite
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import AXES
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

if TYPE_CHECKING:
    import xarray

# Arrays by name, whose first two axes are the chains and the draws.
_GroupedDraws: TypeAlias = dict[str, AnyArray]
# A model's arrays in the periods of a forecast, by name.
_FutureArrays: TypeAlias = dict[str, AnyArray]

# ArviZ's names for NumPyro's statistics.
_ARVIZ_NAMES = {"potential_energy": "lp", "num_steps": "n_steps", "accept_prob": "acceptance_rate"}


def _read_sample_stats(mcmc: MCMC) -> _GroupedDraws:
    """Returns those of NumPyro's extra fields that are arrays, under ArviZ's names."""
    fields = dict(mcmc.get_extra_fields(group_by_chain=True))
    for label, rates in fields.pop("acceptance", {}).items():
        fields[f"acceptance_{label}"] = rates
    stats = {}
    for name, draws in fields.items():
        if isinstance(draws, np.ndarray | Array):
            # A nested field, such as "adapt_state.step_size", goes by its last part.
            arviz_name = _ARVIZ_NAMES.get(name, name.split(".")[-1])
            stats[arviz_name] = -draws if name == "potential_energy" else draws
    return stats


def read_draws(
    posterior: MCMC | Mapping[str, ArrayInput], trace: Trace
) -> tuple[_GroupedDraws, _GroupedDraws]:
    """Returns the draws and the sampler's statistics, each with axes for chains and draws.

    `trace` is of the model at any values. It tells which axes are those of a site itself.
    """
    if isinstance(posterior, MCMC):
        if posterior.last_state is None:
            raise ValueError("The MCMC has no draws. Call its run method first.")
        draws = posterior.get_samples(group_by_chain=True)
        stats = _read_sample_stats(posterior)
    elif isinstance(posterior, Mapping):
        draws = {name: np.asarray(values) for name, values in posterior.items()}
        stats = {}
    else:
        raise TypeError(f"posterior must be an MCMC or a dict, not {type(posterior).__name__}.")
    missing_sites = [name for name, site in trace.items() if is_latent(site) and name not in draws]
    if missing_sites:
        raise ValueError(
            f"posterior has no draws of the sites {missing_sites}. Pass the draws of this model."
        )

    shapes = {name: values.shape for name, values in draws.items() if name in trace}
    leading_shapes = {
        shape[: len(shape) - np.ndim(trace[name]["value"])] for name, shape in shapes.items()
    }
    leading_shape = leading_shapes.pop() if len(leading_shapes) == 1 else ()
    if len(leading_shape) not in (1, 2) or 0 in leading_shape:
        raise ValueError(
            f"posterior has shapes {shapes}: expected (draws, ...) or (chains, draws, ...) for all."
        )
    if len(leading_shape) == 1:
        return {name: values[None] for name, values in draws.items()}, stats
    return dict(draws), stats


def _find_labels(
    observation: DataInput, arguments: Sequence[object], shape: tuple[int, ...]
) -> tuple[pd.Index, pd.Index]:
    """Returns the dates and the series' names of the observation, whose shape ends with (T, n).

    If it has none, they are those of the model's first pandas argument of its shape, or numbers.
    """
    num_periods, num_series = shape[-2:]
    values = as_floats("y", observation)
    for candidate in map(foreign.to_pandas, (observation, *arguments)):
        if isinstance(candidate, pd.Series | pd.DataFrame) and len(candidate) == num_periods:
            frame = pd.DataFrame(candidate)
            if frame.shape == (num_periods, num_series) and values.size == frame.size:
                return frame.index, frame.columns
    return pd.RangeIndex(num_periods), pd.RangeIndex(num_series)


def _split_future(
    future: Mapping[str, ArrayInput], batch_shape: tuple[int, ...], steps: int
) -> tuple[_FutureArrays, _FutureArrays]:
    """Returns the arrays that all series of a batch share, and those that each has to itself.

    The second kind have the batch's axes in front, so the number of axes tells them apart.
    """
    shared: _FutureArrays = {}
    per_series: _FutureArrays = {}
    for name, values in future.items():
        array = as_floats(f"future[{name!r}]", values)
        check_finite(f"future[{name!r}]", array)
        if not batch_shape or name not in AXES or array.ndim <= 1 + len(AXES[name]):
            shared[name] = array
        elif array.shape[: -len(AXES[name])] == (*batch_shape, steps):
            per_series[name] = array
        else:
            raise ValueError(
                f"future[{name!r}] has shape {array.shape}, but one for each series must begin "
                f"with {(*batch_shape, steps)}: the batch axes of y, and the steps."
            )
    return shared, per_series


def _draw_batch_extras(
    build: Staged,
    y: Array,
    wanted: ExtrasRequest,
    key: Array,
    draw: tuple[SiteValues, Array | None],
) -> dict[str, Array]:
    """Returns the extras of one draw of the parameters, for each series of y (…, T, n)."""
    parameters, kept_states = draw
    batch_shape = y.shape[:-2]
    models, shared_future, per_series_future = build(parameters)

    def draw_series_extras(
        model: AnyModel, series: tuple[Array, Array, _FutureArrays]
    ) -> dict[str, Array]:
        series_key, series_y, series_future = series
        future = series_future | shared_future
        return draw_extras(series_key, model, series_y, wanted, future, kept_states)

    all_series = jax.random.split(key, batch_shape), y, per_series_future
    return map_batch(draw_series_extras, models, all_series, batch_shape)


def to_arviz(
    key: Array,
    model: ModelFunction,
    posterior: MCMC | Mapping[str, ArrayInput],
    *model_args: object,
    steps: int = 0,
    future: Mapping[str, ArrayInput]
    | Callable[[SiteValues], Mapping[str, ArrayInput]]
    | None = None,
    index: pd.Index | Sequence[DateInput] | None = None,
    states: bool = True,
    replicate: bool = False,
    reweight: bool | None = None,
    thin: int = 1,
    site: str | None = None,
    **model_kwargs: object,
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
        *model_args: as for `mcmc.run`.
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
        **model_kwargs: as for `mcmc.run`.

    Returns:
        An `InferenceData`, or under ArviZ 1.x a `DataTree`.
    """
    check_key(key)
    steps = as_count("steps", steps, minimum=0)
    thin = as_count("thin", thin)
    with allow_future_periods(steps):
        trace = trace_at(model, {}, model_args, model_kwargs)
    name = choose_site(trace, site)
    check_plain_site("to_arviz", trace, name, allowed=("batched", "scaled"))
    states = as_flag("states", states)
    replicate = as_flag("replicate", replicate)
    if future is not None and not steps:
        raise ValueError("future is for a forecast, but steps is 0. Give the number of steps too.")
    draws, stats = jax.tree.map(
        lambda leaf: np.asarray(leaf)[:, ::thin], read_draws(posterior, trace)
    )
    distribution = state_space_at(trace, name)
    if isinstance(distribution.model, Restricted):
        raise TypeError(
            "to_arviz cannot draw the states of a Restricted model. Have CollapsedGibbs keep them, "
            "with keep_states=True, and read them with its get_states."
        )

    is_non_gaussian = isinstance(distribution.model, NonGaussian)
    if reweight is None:
        reweight = isinstance(posterior, MCMC) and not isinstance(posterior.sampler, CollapsedGibbs)
    is_weighted = is_non_gaussian and as_flag("reweight", reweight)
    wanted = ExtrasRequest(states, replicate, steps, is_weighted)
    if is_weighted:
        check_plain_site("to_arviz with reweight", trace, name, allowed=("batched",))
    # The states that a kernel kept give way to new ones, unless those would be less exact.
    kept_states = None if "states" in trace else draws.pop("states", None)
    if not is_non_gaussian or is_weighted:
        kept_states = None
    observation = trace[name]["value"]
    unbatched_y = distribution._as_event(observation)
    y = np.broadcast_to(
        unbatched_y, np.broadcast_shapes(unbatched_y.shape, trace[name]["fn"].shape())
    )
    batch_shape = y.shape[:-2]

    def build(parameters: SiteValues) -> tuple[AnyModel, _FutureArrays, _FutureArrays]:
        """Returns the model at a draw, its shared future arrays, and those of each series."""
        with allow_future_periods(steps):
            site_at_draw = state_space_at(
                trace_at(model, parameters, model_args, model_kwargs), name
            )
        user_future = future(parameters) if callable(future) else future
        shared, per_series = _split_future(user_future or {}, batch_shape, steps)
        # These are the rows of the model's arrays that lie beyond the data.
        model_future: _FutureArrays = {
            field: jnp.broadcast_to(array, batch_shape + array.shape[-1 - len(AXES[field]) :])
            for field, array in site_at_draw._future.items()
        }
        return site_at_draw.model, shared, model_future | per_series

    num_chains, num_draws = next(iter(draws.values())).shape[:2]
    pooled_draws, pooled_states = jax.tree.map(
        lambda leaf: leaf.reshape(num_chains * num_draws, *leaf.shape[2:]), (draws, kept_states)
    )
    first_draw = {site_name: values[0] for site_name, values in pooled_draws.items()}
    staged_build, _ = stage(build, first_draw)
    pooled_extras = map_draws(
        _draw_batch_extras, key, (pooled_draws, pooled_states), shared=(staged_build, y, wanted)
    )
    extras = {
        label: values.reshape(num_chains, num_draws, *values.shape[1:])
        for label, values in pooled_extras.items()
    }

    _check_likelihood_terms(extras["terms"])
    if steps:
        _check_forecasts(extras["paths"], is_non_gaussian)
    if is_weighted:
        log_weights = extras.pop("log_weight")
        draws, stats, extras = resample_by_weight(log_weights, (draws, stats, extras))
    elif "effective" in extras and np.median(extras["effective"]) < 2 and (states or steps):
        frames.warn(
            "The importance weights of the states are too uneven to trust. Give CollapsedGibbs "
            "keep_states=True, and its states are used instead.",
            RuntimeWarning,
        )

    times, series = _find_labels(observation, [*model_args, *model_kwargs.values()], y.shape)
    times = dates.as_index(times if index is None else index)
    num_periods = y.shape[-2]
    if len(times) != num_periods:
        raise ValueError(f"index has {len(times)} labels, but y has {num_periods} periods.")
    groups = _build_groups(name, distribution, y, times, series, draws, stats, extras)
    return idata.from_groups(groups)


def _check_likelihood_terms(terms: np.ndarray) -> None:
    """Raises if a term (chains, draws, …, T) is NaN, and names the first such draw."""
    if np.isnan(terms).any():
        chain, draw, *_ = np.argwhere(np.isnan(terms))[0]
        raise ValueError(
            f"Draw {draw} of chain {chain} has no likelihood. Check that the draws belong to this "
            "model, and call log_likelihood with that draw's values for the cause."
        )


def _check_forecasts(paths: np.ndarray, is_non_gaussian: bool) -> None:
    """Raises if a forecast is NaN, with the likely cause for that kind of model."""
    if not np.isnan(paths).any():
        return
    if is_non_gaussian:
        raise ValueError(
            "observation has no distribution for the forecast. Its arrays need those periods too."
        )
    raise ValueError("There is no forecast. Future arrays must be finite, with valid variances.")


def _build_groups(
    name: str,
    distribution: StateSpace,
    y: np.ndarray,
    times: pd.Index,
    series: pd.Index,
    draws: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    extras: dict[str, np.ndarray],
) -> "dict[str, xarray.Dataset]":
    """Labels all arrays, and returns ArviZ's groups. `name` is that of the state space site."""
    site_names = (*draws, name)
    for site_name in site_names:
        if site_name in idata.DRAW_DIMS:
            raise ValueError(f"ArviZ needs the name {site_name!r} for an axis. Rename that site.")

    def avoid_site_names(label: str) -> str:
        return f"{name}_{label}" if label in site_names else label

    states_name = avoid_site_names("states")
    time_dim = avoid_site_names("time")
    series_dim = avoid_site_names("series")
    state_dim = avoid_site_names("state")
    batch_axes = range(y.ndim - 2)
    batch_dims = [f"{name}_dim_{axis}" for axis in batch_axes]
    linear_model = linear_part(distribution.model)
    coords = {
        time_dim: times,
        series_dim: series,
        state_dim: linear_model.state_names or range(linear_model.num_states),
    }
    dims = {
        name: [*batch_dims, time_dim, series_dim],
        states_name: [*batch_dims, time_dim, state_dim],
    }

    has_observation = ~np.isnan(y).all(axis=(*batch_axes, -1))
    state_draws = {states_name: extras["states"]} if "states" in extras else {}
    terms = {name: idata.spread_constant_terms(extras["terms"][..., has_observation])}
    groups = {
        "posterior": idata.build_dataset(draws | state_draws, dims, coords),
        "log_likelihood": idata.build_dataset(
            terms, {name: [*batch_dims, time_dim]}, {time_dim: times[has_observation]}
        ),
        "sample_stats": idata.build_dataset(stats, {}, {}),
        "observed_data": idata.build_dataset({name: y}, dims, coords, leading=()),
    }
    if "replicas" in extras:
        groups["posterior_predictive"] = idata.build_dataset(
            {name: extras["replicas"]}, dims, coords
        )
    if "paths" in extras:
        future_times = calendars.continue_index(times, extras["paths"].shape[-2])
        future_coords = coords | {time_dim: future_times}
        groups["predictions"] = idata.build_dataset({name: extras["paths"]}, dims, future_coords)
    return groups
