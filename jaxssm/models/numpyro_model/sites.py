"""Finds the sites of a NumPyro function, with their axes, and checks that they can be fitted.

`survey_sites` does it all. The function is only ever traced, as in `call.py`.
"""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import Constraint

from jaxssm.aliases import AnyArray, Params
from jaxssm.mcmc.sites import Site, Trace, check_plain_site, find_state_space
from jaxssm.models.common.parameter import typical_value
from jaxssm.models.numpyro_model.call import (
    FunctionCall,
    find_data_site,
    is_latent,
    stage_and_prune,
)
from jaxssm.programs import dataflow
from jaxssm.programs.cache import run
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import Structure, join_arrays, split_arrays

_SiteShapes: TypeAlias = dict[str, tuple[int, ...]]

# The axes that every result may have.
_RESULT_AXES = ("time", "series", "state", "chain", "draw")


class SiteSurvey(NamedTuple):
    """What a function's sites are.

    Attributes:
        start, supports: a typical value and the support of each latent site.
        dims: the names of the axes of the latent and the deterministic sites, with "time" first.
        path_axes: the time axis of each site that has a value for each period.
        plate_axes: the time axis of each latent site in the plate "time". Its prior goes on into
            the future.
        growing: the latent sites whose shape depends on the length of the data.
        why_priors_matter: the reason that maximum likelihood makes no sense, if there is one.
    """

    start: dict[str, np.ndarray]
    supports: dict[str, Constraint]
    dims: dict[str, list[str]]
    path_axes: dict[str, int]
    plate_axes: dict[str, int]
    growing: list[str]
    why_priors_matter: str | None


class _TypicalTrace(NamedTuple):
    """The function, traced with each latent site at a typical value of its prior.

    Attributes:
        evaluate: gives those values, the bounds of their supports, and the observation.
        trace: its arrays are tracers, so only its shapes and names can be used.
        support_structure: joins those bounds into the supports.
    """

    evaluate: Staged
    trace: Trace
    support_structure: Structure


class _Dependencies(NamedTuple):
    """What depends on the value of a latent site.

    Attributes:
        priors, supports: the sites whose prior does, and those whose support does.
        observation: whether the `obs` of the data's site does.
    """

    priors: list[str]
    supports: list[str]
    observation: bool


def _read_prior(site: Site) -> dist.Distribution:
    """Returns a latent site's prior, with the site's shape. Raises if NUTS cannot move the site."""
    prior = site["fn"]
    if find_state_space(site):
        raise ValueError(f"The StateSpace site {site['name']!r} needs obs=y.")
    if prior.support.is_discrete:
        raise ValueError(
            f"The site {site['name']!r} is discrete, but NUTS needs continuous ones. Give it a "
            "continuous prior, or a fixed value."
        )
    return prior.expand(site["kwargs"]["sample_shape"] + prior.batch_shape)


def _trace_at_typical_values(call: FunctionCall) -> _TypicalTrace:
    # A staged function can return only arrays, so the rest leaves it through this list.
    by_products: list[tuple[Trace, Structure]] = []

    def evaluate() -> tuple[dict[str, Array], list, AnyArray]:
        trace = call.trace_with(lambda site: typical_value(_read_prior(site)))
        data_site = find_data_site(trace)
        latent_sites = {name: site for name, site in trace.items() if is_latent(site)}
        check_plain_site("from_numpyro", trace, data_site["name"], allowed=("batched",))
        bounds, structure = split_arrays(
            {name: site["fn"].support for name, site in latent_sites.items()}
        )
        by_products.append((trace, structure))
        distribution = find_state_space(data_site)
        assert distribution is not None
        observed = distribution._as_event(data_site["value"])
        return {name: site["value"] for name, site in latent_sites.items()}, bounds, observed

    staged_evaluate = stage_and_prune(evaluate)
    ((trace, structure),) = by_products
    return _TypicalTrace(staged_evaluate, trace, structure)


def _find_dependencies(call: FunctionCall, start: Params) -> _Dependencies:
    """Follows the latent values through the traced function, to see what they reach."""

    def collect_arrays(values: Params) -> tuple[dict[str, list], dict[str, list], list[Array]]:
        trace = call.trace_at(values)
        prior_arrays, support_arrays = {}, {}
        for name in values:
            prior_arrays[name], _ = split_arrays(trace[name]["fn"])
            support_arrays[name], _ = split_arrays(trace[name]["fn"].support)
        return prior_arrays, support_arrays, [find_data_site(trace)["value"]]

    function, _ = stage(collect_arrays, start)
    priors, supports, observation = jax.tree.unflatten(function.structure, function.code.outputs)

    def depends_on_sites(outputs: list) -> bool:
        return bool(dataflow.find_arguments_used(function.code, outputs))

    return _Dependencies(
        [name for name, outputs in priors.items() if depends_on_sites(outputs)],
        [name for name, outputs in supports.items() if depends_on_sites(outputs)],
        depends_on_sites(observation),
    )


def _find_plate_axes(site: Site) -> dict[str, int]:
    """Returns the site's axis in each of its plates, by the plate's name, where that is certain."""
    shape = np.shape(site["value"])
    plates = site.get("cond_indep_stack", ())
    if site["type"] == "sample":
        batch_rank = len(shape) - site["fn"].event_dim
    elif len(shape) == len(plates):
        batch_rank = len(shape)
    else:  # A deterministic site does not say which of its axes are the plates'.
        return {}
    axes = {}
    for plate in plates:
        axis = batch_rank + plate.dim
        if axis >= 0 and shape[axis] == plate.size:
            axes[plate.name] = axis
    return axes


def _find_growing_axes(call: FunctionCall, shapes: _SiteShapes) -> dict[str, list[int]]:
    """Returns each site's axes that change with the length of the data: those of time."""
    try:
        longer_trace = _trace_at_typical_values(call.pad_to(len(call.y) + 1)).trace
    except (TypeError, ValueError):  # It holds arrays of its own, and serves only this length.
        return {}
    growing_axes = {}
    for name, shape in shapes.items():
        if name in longer_trace:
            longer_shape = np.shape(longer_trace[name]["value"])
            changed_axes = np.flatnonzero(np.not_equal(shape, longer_shape)).tolist()
            if changed_axes:
                growing_axes[name] = changed_axes
    return growing_axes


def _check_no_param_or_subsample(trace: Trace) -> None:
    for name, site in trace.items():
        is_subsampled = False
        if site["type"] == "plate":
            size, subsample_size = site["args"]
            is_subsampled = subsample_size not in (None, size)
        if site["type"] == "param" or is_subsampled:
            raise ValueError(
                f"{name!r} is a param or a subsample. from_numpyro needs a prior for each "
                "parameter, and all the data: use numpyro.sample, and plates without "
                "subsample_size."
            )


def _check_observation(y: np.ndarray, observed: np.ndarray, depends_on_sites: bool) -> None:
    """Raises unless the `StateSpace` site observes y itself, (T, n), or in a plate (n, T, 1)."""
    expected = y if observed.ndim == 2 else y.T[..., None]
    is_y = observed.shape == expected.shape and np.allclose(
        observed, expected, rtol=1e-6, atol=0, equal_nan=True
    )
    if depends_on_sites or not is_y:
        raise ValueError(
            "The StateSpace site must observe the data as they are, or the forecasts would be of "
            "something else: obs=y, or in a plate obs=y.T[..., None]. Transform the data before "
            "the fit, and put a regression into the model's obs_intercept."
        )


def _name_axes(
    name: str,
    shape: tuple[int, ...],
    plate_axes: dict[str, int],
    path_axis: int | None,
    series_plates: set[str],
    num_series: int,
) -> list[str]:
    """Returns the names of a site's axes in the result. A path has "time" moved to the front."""
    dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    for plate, axis in plate_axes.items():
        if plate in series_plates and shape[axis] == num_series:
            dims[axis] = "series"
        elif plate not in _RESULT_AXES:
            dims[axis] = plate
    if path_axis is not None:
        del dims[path_axis]
        dims.insert(0, "time")
    return dims


def _explain_why_priors_matter(
    trace: Trace, growing: list[str], hierarchical: list[str]
) -> str | None:
    """Returns the first reason that the priors are more than bounds, or None if there is none."""
    if growing:
        return f"{growing[0]!r} has a value for each period"
    if hierarchical:
        return f"the prior of {hierarchical[0]!r} depends on another site"
    for name, site in trace.items():
        if site.get("is_observed") and not find_state_space(site):
            return f"{name!r} adds to the density"
    return None


def survey_sites(call: FunctionCall) -> SiteSurvey:
    """Returns what the function's sites are. Raises if `from_numpyro` cannot fit them."""
    evaluate, trace, support_structure = _trace_at_typical_values(call)
    _check_no_param_or_subsample(trace)
    values, bounds, observed = jax.device_get(run(Staged.__call__, evaluate))
    start = {name: np.asarray(values[name], float) for name in trace if name in values}
    dependencies = _find_dependencies(call, start)
    _check_observation(call.y, observed, dependencies.observation)
    if dependencies.supports:
        raise ValueError(
            f"The bounds of {dependencies.supports[0]!r} depend on another site. Draw it between "
            "fixed bounds, and scale it."
        )
    kept_sites = {
        name: site
        for name, site in trace.items()
        if name in start or site["type"] == "deterministic"
    }
    reserved_names = sorted(kept_sites.keys() & {*_RESULT_AXES, "states"})
    if reserved_names:
        raise ValueError(f"The result needs the name {reserved_names[0]!r}. Rename that site.")

    # A site's time axis is that of the plate "time", or else its only axis that grows.
    periods, num_series = call.y.shape
    shapes = {name: np.shape(site["value"]) for name, site in kept_sites.items()}
    growing_axes = _find_growing_axes(call, shapes)
    plates = {name: _find_plate_axes(site) for name, site in kept_sites.items()}
    time_plate_axes = {name: axes["time"] for name, axes in plates.items() if "time" in axes}
    time_axes = {name: axes[0] for name, axes in growing_axes.items() if len(axes) == 1}
    time_axes |= time_plate_axes
    path_axes = {name: axis for name, axis in time_axes.items() if shapes[name][axis] == periods}

    series_plates = {plate.name for plate in find_data_site(trace)["cond_indep_stack"]} | {"series"}
    dims = {
        name: _name_axes(name, shape, plates[name], path_axes.get(name), series_plates, num_series)
        for name, shape in shapes.items()
    }
    growing = [name for name in start if name in growing_axes or name in time_plate_axes]
    return SiteSurvey(
        start=start,
        supports=join_arrays(support_structure, iter(bounds)),
        dims=dims,
        path_axes=path_axes,
        plate_axes={name: axis for name, axis in time_plate_axes.items() if name in start},
        growing=growing,
        why_priors_matter=_explain_why_priors_matter(trace, growing, dependencies.priors),
    )
