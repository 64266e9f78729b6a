"""Traces a NumPyro model, and finds and checks the state space sites in the trace."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)
from numpyro.infer import init_to_median

from jaxssm.aliases import AnyArray, Params
from jaxssm.distributions import StateSpace
from jaxssm.programs.trees import is_traced
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.unstable import mask_of

# A function with `numpyro.sample` statements.
ModelFunction: TypeAlias = Callable[..., object]
# NumPyro's record of one statement: its "type", "name", "fn", "value", "scale" and "is_observed".
Site: TypeAlias = dict[str, Any]
# The records of one call of a model, by name and in the order of its statements.
Trace: TypeAlias = dict[str, Site]

_REMEDIES = {
    "masked": "Mark what is missing with NaN instead.",
    "scaled": "Drop the scale, or use NUTS alone.",
    "batched": "State the series as one model, or use NUTS alone.",
}


def trace_at(
    model: ModelFunction,
    values: Params,
    args: tuple,
    kwargs: Mapping[str, object],
    use_medians: bool = False,
) -> Trace:
    """Returns the sites of a model, with its latent sites at `values`.

    A latent site that `values` lacks is drawn from its prior or, with `use_medians`, put near the
    prior's median.
    """

    def choose_value(site: Site) -> AnyArray | None:
        if site["type"] not in ("sample", "param") or site.get("is_observed"):
            return None
        if use_medians and site["type"] == "sample" and site["name"] not in values:
            return init_to_median(site)
        return values.get(site["name"])

    seeded_model = handlers.seed(model, jax.random.key(0))
    model_at_values = handlers.substitute(seeded_model, substitute_fn=choose_value)
    with handlers.block():
        return handlers.trace(model_at_values).get_trace(*args, **kwargs)


def is_latent(site: Site) -> bool:
    """Returns whether a site is a `sample` statement without an observation."""
    return site["type"] == "sample" and not site["is_observed"]


def distribution_layers(site: Site) -> list[Distribution]:
    """Returns the site's distribution, then each that a plate, a mask or `to_event` has wrapped."""
    layers: list[Distribution] = [site.get("fn")]
    while isinstance(layers[-1], ExpandedDistribution | MaskedDistribution | Independent):
        layers.append(layers[-1].base_dist)
    return layers


def find_state_space(site: Site) -> StateSpace | None:
    """Returns the `StateSpace` under a site's wrappers, or None if it has another distribution."""
    *_, innermost = distribution_layers(site)
    return innermost if isinstance(innermost, StateSpace) else None


def state_space_at(trace: Trace, name: str) -> StateSpace:
    """Returns the distribution of a site that is known to be a `StateSpace`."""
    distribution = find_state_space(trace[name])
    assert distribution is not None
    return distribution


def check_plain_site(caller: str, trace: Trace, name: str, allowed: Sequence[str] = ()) -> None:
    """Raises if a state space site is "masked", "scaled" or "batched", unless that is `allowed`."""
    site = trace[name]
    scale = site["scale"]
    is_masked = any(
        isinstance(layer, MaskedDistribution) and mask_of(layer) is not True
        for layer in distribution_layers(site)
    )
    is_scaled = scale is not None and (is_traced(scale) or bool(np.any(scale != 1)))
    is_batched = (
        len(site["fn"].shape()) > 2 or state_space_at(trace, name)._as_event(site["value"]).ndim > 2
    )
    features = {"masked": is_masked, "scaled": is_scaled, "batched": is_batched}
    for feature, is_present in features.items():
        if is_present and feature not in allowed:
            raise ValueError(
                f"{caller} cannot handle the site {name!r}, which is {feature}. "
                f"{_REMEDIES[feature]}"
            )


def check_no_other_non_gaussian(caller: str, trace: Trace, name: str) -> None:
    """Raises if a site besides `name` has a Laplace likelihood, which would stay approximate."""
    for other_name, site in trace.items():
        if other_name == name:
            continue
        distribution = find_state_space(site)
        if distribution and isinstance(distribution.model, NonGaussian):
            raise ValueError(
                f"{caller} makes only the site {name!r} exact, but {other_name!r} has a "
                "NonGaussian model too. State them as one model."
            )


def choose_site(trace: Trace, name: str | None) -> str:
    """Returns the name of an observed `StateSpace` site: `name`, or else the only one."""
    candidates = [
        site_name
        for site_name, site in trace.items()
        if find_state_space(site) and site["is_observed"]
    ]
    if not candidates:
        raise ValueError(
            "The NumPyro model has no observed StateSpace site. Pass it the same arguments as in "
            "the run, data included."
        )
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name not in candidates:
        raise ValueError(
            f"Choose one of the StateSpace sites {candidates} with site=, not {name!r}."
        )
    return str(name)
