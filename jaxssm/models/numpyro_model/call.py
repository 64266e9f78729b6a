"""Calls a user's NumPyro function on its data, at chosen values of its sites.

The function is only ever traced, so that nothing compiles operation by operation.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from jaxssm.aliases import AnyArray, Params
from jaxssm.mcmc.sites import Site, Trace, find_state_space
from jaxssm.programs import dataflow
from jaxssm.programs.lengths import pad_to_length
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import to_device
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import batch_shape


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def find_data_site(trace: Trace) -> Site:
    """Returns the `StateSpace` site. Raises unless there is just one, and it is observed."""
    sites = [site for site in trace.values() if find_state_space(site)]
    if len(sites) != 1 or not sites[0]["is_observed"]:
        raise ValueError(
            "from_numpyro needs a function with one StateSpace site, which has obs=y. This one has "
            f"{[site['name'] for site in sites]}. Put several series into one model, or a plate."
        )
    return sites[0]


def stage_and_prune(function: Callable[..., object], *examples: object) -> Staged:
    """Traces a function on example arguments, and drops the work that its outputs do not need."""
    staged_function, _ = stage(function, *examples)
    return dataflow.drop_unused_steps(staged_function)


class FunctionCall(NamedTuple):
    """A NumPyro function with its data, (T, n), and its regressors."""

    function: Callable[..., object]
    y: np.ndarray
    regressors: Mapping[Hashable, AnyArray]

    def arguments(self) -> tuple[tuple, dict[str, dict[Hashable, Array]]]:
        """Returns the positional arguments and the keywords that suit the function's signature.

        One series is passed as a vector. The regressors go to an argument of that name, or else
        second, if there are any or the function requires a second argument.
        """
        y = self.y[:, 0] if self.y.shape[1] == 1 else self.y
        regressors = {key: to_device(rows) for key, rows in self.regressors.items()}
        after_y = list(inspect.signature(self.function).parameters.values())[1:]
        if any(argument.name == "regressors" for argument in after_y):
            return (y.copy(),), {"regressors": regressors}
        if regressors and not after_y:
            raise TypeError(
                "The function takes only y. For regressors, write function(y, regressors)."
            )
        if regressors or (after_y and _is_required_positional(after_y[0])):
            return (y.copy(), regressors), {}
        return (y.copy(),), {}

    def pad_to(self, length: int) -> "FunctionCall":
        """Returns the same call with gaps after the data, up to this length."""
        regressors = {key: pad_to_length(rows, length) for key, rows in self.regressors.items()}
        return FunctionCall(self.function, pad_to_length(self.y, length, np.nan), regressors)

    def trace_with(self, choose_value: Callable[[Site], AnyArray]) -> Trace:
        """Returns the function's trace, with each latent site at the value chosen for it.

        NumPyro's checks are off, since a prior that is scaled by y may meet its gaps.
        """

        def substitute(site: Site) -> AnyArray | None:
            return choose_value(site) if is_latent(site) else None

        args, keywords = self.arguments()
        function = handlers.substitute(self.function, substitute_fn=substitute)
        with handlers.block(), numpyro.validation_enabled(False):
            seeded_function = handlers.seed(function, jax.random.key(0))
            return handlers.trace(seeded_function).get_trace(*args, **keywords)

    def trace_at(self, values: Params) -> Trace:
        """Returns the function's trace at these values of its latent sites."""
        return self.trace_with(lambda site: values[site["name"]])

    def build_model(self, values: Params) -> AnyModel:
        """Returns the state space model of the data. In a plate it is a batch, one to a series."""
        site = find_data_site(self.trace_at(values))
        distribution = find_state_space(site)
        assert distribution is not None
        model = distribution.model
        plate_shape = distribution._as_event(site["value"]).shape[:-2]
        model_shape = batch_shape(linear_part(model))
        if plate_shape == model_shape:
            return model

        def broadcast_to_plate(array: Array) -> Array:
            return jnp.broadcast_to(array, plate_shape + array.shape[len(model_shape) :])

        return jax.tree.map(broadcast_to_plate, model)

    def log_prior(self, values: Params) -> Array:
        """Returns the log-density of every site but that of the data."""
        total = jnp.zeros(())
        for site in self.trace_at(values).values():
            if site["type"] == "sample" and not find_state_space(site):
                scale = 1 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
        return total

    def compute_deterministic(self, values: Params) -> dict[str, Array]:
        """Returns the values of the deterministic sites."""
        return {
            name: site["value"]
            for name, site in self.trace_at(values).items()
            if site["type"] == "deterministic"
        }

    def continue_paths(
        self, time_axes: Mapping[str, int], key: Array, values: Params
    ) -> dict[str, Array]:
        """Returns the values, with each site of `time_axes` continued to the length of the data.

        The periods that such a site lacks are drawn from its prior.
        """
        keys = dict(zip(time_axes, jax.random.split(key, len(time_axes)), strict=True))

        def continue_site(site: Site) -> AnyArray:
            name = site["name"]
            past = values[name]
            if name not in time_axes:
                return past
            past_periods = tuple(slice(length) for length in past.shape)
            return site["fn"].sample(keys[name]).at[past_periods].set(past)

        trace = self.trace_with(continue_site)
        return {name: site["value"] for name, site in trace.items() if name in values}


def _is_required_positional(argument: inspect.Parameter) -> bool:
    return argument.default is argument.empty and argument.kind < argument.VAR_POSITIONAL
