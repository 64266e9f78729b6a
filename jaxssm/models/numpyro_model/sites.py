"""Reads a user's NumPyro function: its sites, their axes, and the model of its data.

The function is only ever traced, so that nothing compiles operation by operation.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions.constraints import Constraint

from jaxssm.mcmc.context import Values
from jaxssm.mcmc.sites import Trace, check_plain, state_space
from jaxssm.models.common.parameter import typical_value
from jaxssm.programs import dataflow
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import padded
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import join, split, to_device
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import batch_shape

Site = dict[str, Any]


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


class Call(NamedTuple):
    """The function with its data, (T, n), and its regressors."""

    function: Callable[..., object]
    y: np.ndarray
    regressors: Mapping[Hashable, Any]

    def arguments(self) -> tuple[tuple, dict[str, Any]]:
        y = self.y[:, 0] if self.y.shape[1] == 1 else self.y
        regressors = {key: to_device(rows) for key, rows in self.regressors.items()}
        others = list(inspect.signature(self.function).parameters.values())[1:]
        if any(argument.name == "regressors" for argument in others):
            return (y.copy(),), {"regressors": regressors}
        if regressors and not others:
            raise TypeError(
                "The function takes only y. For regressors, write function(y, regressors)."
            )
        is_needed = (
            others
            and others[0].default is others[0].empty
            and others[0].kind < others[0].VAR_POSITIONAL
        )
        return (y.copy(), regressors) if regressors or is_needed else (y.copy(),), {}

    def extended(self, length: int) -> "Call":
        """With gaps after the data."""
        regressors = {key: padded(rows, length) for key, rows in self.regressors.items()}
        return Call(self.function, padded(self.y, length, np.nan), regressors)

    def trace(self, value_of: Callable[[Site], Array]) -> Trace:
        """NumPyro's checks are off, since a prior that is scaled by y may meet its gaps."""
        args, keywords = self.arguments()
        function = handlers.substitute(
            self.function, substitute_fn=lambda site: value_of(site) if _is_latent(site) else None
        )
        with handlers.block(), numpyro.validation_enabled(False):
            seeded = handlers.seed(function, jax.random.key(0))
            return handlers.trace(seeded).get_trace(*args, **keywords)

    def at(self, values: Values) -> Trace:
        return self.trace(lambda site: values[site["name"]])

    def model(self, values: Values) -> AnyModel:
        """In a plate, a batch with a model for each series."""
        site = _data_site(self.at(values))
        space: Any = state_space(site)
        plate, shared = (
            space._as_event(site["value"]).shape[:-2],
            batch_shape(linear_part(space.model)),
        )
        return (
            jax.tree.map(lambda x: jnp.broadcast_to(x, plate + x.shape[len(shared) :]), space.model)
            if plate != shared
            else space.model
        )

    def log_prior(self, values: Values) -> Array:
        """Of every site but that of the data."""
        total = jnp.zeros(())
        for site in self.at(values).values():
            if site["type"] == "sample" and not state_space(site):
                scale = 1 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
        return total

    def deterministic(self, values: Values) -> Values:
        sites = self.at(values).items()
        return {name: site["value"] for name, site in sites if site["type"] == "deterministic"}

    def continued(self, axes: Mapping[str, int], key: Array, values: Values) -> Values:
        """The values, with a draw from the prior for each period that their time `axes` lack."""
        keys = dict(zip(axes, jax.random.split(key, len(axes)), strict=True))

        def value_of(site: Site) -> Array:
            past = values[name := site["name"]]
            if name not in axes:
                return past
            return site["fn"].sample(keys[name]).at[tuple(map(slice, past.shape))].set(past)

        return {
            name: site["value"] for name, site in self.trace(value_of).items() if name in values
        }


def _data_site(trace: Trace) -> Site:
    sites = [site for site in trace.values() if state_space(site)]
    if len(sites) != 1 or not sites[0]["is_observed"]:
        raise ValueError(
            "from_numpyro needs a function with one StateSpace site, which has obs=y. This one has "
            f"{[site['name'] for site in sites]}. Put several series into one model, or a plate."
        )
    return sites[0]


def staged(function: Callable[..., Any], *examples: Any) -> Staged:
    return dataflow.pruned(stage(function, *examples)[0])


class Survey(NamedTuple):
    """What a function's sites are.

    Attributes:
        start, supports: of the latent sites.
        dims: of those and the deterministic ones, with "time" first.
        path_axes: the time axis of each site that has a value for each period.
        plate_axes: that of each latent site in the plate "time", whose prior goes on.
        growing: the latent sites whose shape depends on the length of the data.
        priors_matter: why maximum likelihood makes no sense, if it does not.
    """

    start: dict[str, np.ndarray]
    supports: dict[str, Constraint]
    dims: dict[str, list[str]]
    path_axes: dict[str, int]
    plate_axes: dict[str, int]
    growing: list[str]
    priors_matter: str | None


def _at_typical_values(call: Call) -> tuple[Staged, Trace, Any]:
    """A function that gives the latent values, the bounds of their supports and the observation;
    its trace, of which only the shapes and names can be used; and the structure of the supports."""
    seen: list[Any] = []

    def evaluate() -> tuple[Values, list, Array]:
        trace = call.trace(lambda site: typical_value(_checked_prior(site)))
        site, latent = _data_site(trace), {k: x for k, x in trace.items() if _is_latent(x)}
        check_plain("from_numpyro", trace, site["name"], allowed=("batched",))
        bounds, structure = split({name: site["fn"].support for name, site in latent.items()})
        seen.extend([trace, structure])
        observed = state_space(site)._as_event(site["value"])  # type: ignore[union-attr]
        return {name: site["value"] for name, site in latent.items()}, bounds, observed

    function = staged(evaluate)
    trace, structure = seen
    return function, trace, structure


def _checked_prior(site: Site) -> Any:
    if state_space(site):
        raise ValueError(f"The StateSpace site {site['name']!r} needs obs=y.")
    if site["fn"].support.is_discrete:
        raise ValueError(f"The site {site['name']!r} is discrete, but NUTS needs continuous ones.")
    return site["fn"].expand(site["kwargs"]["sample_shape"] + site["fn"].batch_shape)


def _dependent_sites(call: Call, start: Values) -> tuple[list[str], list[str], bool]:
    """The sites whose prior, and those whose support, depends on another; and whether obs does."""

    def arrays(values: Values) -> tuple[dict, dict, list]:
        trace = call.at(values)
        priors = {name: split(trace[name]["fn"])[0] for name in values}
        supports = {name: split(trace[name]["fn"].support)[0] for name in values}
        return priors, supports, [_data_site(trace)["value"]]

    function = stage(arrays, start)[0]
    *parts, observed = jax.tree.unflatten(function.structure, function.code.outputs)
    priors, supports = (
        [k for k in part if dataflow.arguments_behind(function.code, part[k])] for part in parts
    )
    return priors, supports, bool(dataflow.arguments_behind(function.code, observed))


def _plate_axes(site: Site) -> dict[str, int]:
    """By the plates' names."""
    shape, frames = np.shape(site["value"]), site.get("cond_indep_stack", ())
    end = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    axes = {frame.name: (end + frame.dim, frame.size) for frame in frames}
    is_clear = site["type"] == "sample" or len(shape) == len(frames)
    return {
        k: axis
        for k, (axis, size) in axes.items()
        if is_clear and axis >= 0 and shape[axis] == size
    }


def _growing_axes(call: Call, shapes: dict[str, tuple[int, ...]]) -> dict[str, list[int]]:
    """The axes that change with the length of the data, which is how time is known."""
    try:
        longer = _at_typical_values(call.extended(len(call.y) + 1))[1]
    except (TypeError, ValueError):  # It holds arrays of its own, and serves only this length.
        return {}
    grown = {name: np.shape(longer[name]["value"]) for name in shapes if name in longer}
    axes = {
        k: np.flatnonzero(np.not_equal(shapes[k], shape)).tolist() for k, shape in grown.items()
    }
    return {name: changed for name, changed in axes.items() if changed}


def _check_observed(y: np.ndarray, observed: np.ndarray, depends_on_sites: bool) -> None:
    expected = y if observed.ndim == 2 else y.T[..., None]
    is_y = observed.shape == expected.shape and np.allclose(
        observed, expected, 1e-6, 0, equal_nan=True
    )
    if depends_on_sites or not is_y:
        raise ValueError(
            "The StateSpace site must observe the data as they are, or the forecasts would be of "
            "something else: obs=y, or in a plate obs=y.T[..., None]. Transform the data before "
            "the fit, and put a regression into the model's obs_intercept."
        )


def survey(call: Call) -> Survey:
    evaluate, trace, structure = _at_typical_values(call)
    for name, site in trace.items():
        is_subsampled = site["type"] == "plate" and site["args"][1] not in (None, site["args"][0])
        if site["type"] == "param" or is_subsampled:
            raise ValueError(
                f"{name!r} is a param or a subsample. from_numpyro needs a prior for each "
                "parameter, and all the data."
            )
    values, bounds, observed = jax.device_get(run(Staged.__call__, evaluate))
    start = {name: np.asarray(values[name], float) for name in trace if name in values}
    hierarchical, bounded, obs_depends = _dependent_sites(call, start)
    _check_observed(call.y, observed, obs_depends)
    if bounded:
        raise ValueError(
            f"The bounds of {bounded[0]!r} depend on another site. Draw it between fixed bounds, "
            "and scale it."
        )
    sites = {k: site for k, site in trace.items() if k in start or site["type"] == "deterministic"}
    if taken := sorted(sites.keys() & {"chain", "draw", "time", "series", "state", "states"}):
        raise ValueError(f"The result needs the name {taken[0]!r}. Rename that site.")
    shapes = {name: np.shape(site["value"]) for name, site in sites.items()}
    growing, plates = (
        _growing_axes(call, shapes),
        {k: _plate_axes(site) for k, site in sites.items()},
    )
    plate_axes = {name: axes["time"] for name, axes in plates.items() if "time" in axes}
    time_axes = {name: axes[0] for name, axes in growing.items() if len(axes) == 1} | plate_axes
    path_axes = {
        name: axis for name, axis in time_axes.items() if shapes[name][axis] == len(call.y)
    }
    series_plates = {frame.name for frame in _data_site(trace)["cond_indep_stack"]} | {"series"}
    dims = {}
    for name, shape in shapes.items():
        dims[name] = [f"{name}_dim_{i}" for i in range(len(shape))]
        for plate, axis in plates[name].items():
            if plate in series_plates and shape[axis] == call.y.shape[1]:
                dims[name][axis] = "series"
            elif plate not in ("time", "series", "state", "chain", "draw"):
                dims[name][axis] = plate
        if name in path_axes:
            del dims[name][path_axes[name]]
            dims[name].insert(0, "time")
    growing_latent = [name for name in start if name in growing or name in plate_axes]
    further = [k for k, site in trace.items() if site.get("is_observed") and not state_space(site)]
    reasons = [f"{name!r} has a value for each period" for name in growing_latent]
    reasons += [f"the prior of {name!r} depends on another site" for name in hierarchical]
    reasons += [f"{name!r} adds to the density" for name in further]
    latent_axes = {name: axis for name, axis in plate_axes.items() if name in start}
    supports = join(structure, iter(bounds))
    return Survey(
        start, supports, dims, path_axes, latent_axes, growing_latent, next(iter(reasons), None)
    )
