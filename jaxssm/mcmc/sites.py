"""Finds the state space sites of a NumPyro model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, Independent, MaskedDistribution
from numpyro.infer import init_to_median

from jaxssm.distributions import StateSpace
from jaxssm.programs.trees import is_traced
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.unstable import mask_of

Trace = dict[str, dict[str, Any]]


def trace_at(
    model: Callable[..., Any],
    values: Mapping[str, Any],
    args: tuple,
    kwargs: Mapping[str, Any],
    typical: bool = False,
) -> Trace:
    """The sites of the model with its latent ones at `values`. Others are drawn from their priors
    or, if `typical`, are near the medians of those."""

    def value_of(site: dict[str, Any]) -> Any:
        latent = site["type"] in ("sample", "param") and not site.get("is_observed")
        if typical and site["type"] == "sample" and latent and site["name"] not in values:
            return init_to_median(site)
        return values.get(site["name"]) if latent else None

    seeded = handlers.substitute(handlers.seed(model, jax.random.key(0)), substitute_fn=value_of)
    with handlers.block():
        return handlers.trace(seeded).get_trace(*args, **kwargs)


def layers(site: Mapping[str, Any]) -> list[Any]:
    """The site's distribution, and those within what plates, masks and `to_event` have added."""
    found = [site.get("fn")]
    while isinstance(found[-1], ExpandedDistribution | MaskedDistribution | Independent):
        found.append(found[-1].base_dist)
    return found


def state_space(site: Mapping[str, Any]) -> StateSpace | None:
    """The site's distribution if it is a `StateSpace`, less what handlers have added."""
    distribution = layers(site)[-1]
    return distribution if isinstance(distribution, StateSpace) else None


def check_plain(call: str, trace: Trace, name: str, allowed: Sequence[str] = ()) -> None:
    """Refuses a site that is "masked", "scaled" or "batched", unless that is allowed."""
    site = trace[name]
    space: Any = state_space(site)
    scale = site["scale"]
    kinds = {
        "masked": any(
            isinstance(layer, MaskedDistribution) and mask_of(layer) is not True
            for layer in layers(site)
        ),
        "scaled": scale is not None and (is_traced(scale) or bool(np.any(scale != 1))),
        "batched": len(site["fn"].shape()) > 2 or space._as_event(site["value"]).ndim > 2,
    }
    remedies = {
        "masked": "Mark what is missing with NaN instead.",
        "scaled": "Drop the scale, or use NUTS alone.",
        "batched": "State the series as one model, or use NUTS alone.",
    }
    for kind, holds in kinds.items():
        if holds and kind not in allowed:
            raise ValueError(
                f"{call} cannot serve the site {name!r}, which is {kind}. {remedies[kind]}"
            )


def check_alone(call: str, trace: Trace, name: str) -> None:
    """Refuses a second site whose likelihood is approximate, which would stay so."""
    for other, site in trace.items():
        if other != name and (space := state_space(site)) and isinstance(space.model, NonGaussian):
            raise ValueError(
                f"{call} makes only the site {name!r} exact, but {other!r} has a NonGaussian model "
                "too. State them as one model."
            )


def choose_site(trace: Trace, name: str | None) -> str:
    """The name of the observed `StateSpace` site that is meant."""
    found = [key for key, site in trace.items() if state_space(site) and site["is_observed"]]
    if not found:
        raise ValueError(
            "The NumPyro model has no observed StateSpace site. Pass it the same arguments as in "
            "the run, data included."
        )
    if name is None and len(found) == 1:
        return found[0]
    if name not in found:
        raise ValueError(f"Choose one of the StateSpace sites {found} with site=, not {name!r}.")
    return str(name)
