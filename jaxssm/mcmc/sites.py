"""Finds the state space sites of a NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution

from jaxssm.distributions import StateSpace

Trace = dict[str, dict[str, Any]]


def trace_at(
    model: Callable[..., Any], values: Mapping[str, Any], args: tuple, kwargs: Mapping[str, Any]
) -> Trace:
    """The sites of the model with its latent ones at `values`."""

    def value_of(site: dict[str, Any]) -> Any:
        latent = site["type"] in ("sample", "param") and not site.get("is_observed")
        return values.get(site["name"]) if latent else None

    seeded = handlers.seed(handlers.substitute(model, substitute_fn=value_of), jax.random.key(0))
    with handlers.block():
        return handlers.trace(seeded).get_trace(*args, **kwargs)


def state_space(site: Mapping[str, Any]) -> StateSpace | None:
    """The site's distribution if it is a `StateSpace`, less what a plate has added."""
    distribution = site.get("fn")
    while isinstance(distribution, ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution if isinstance(distribution, StateSpace) else None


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
