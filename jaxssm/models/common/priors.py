"""Priors as arguments of a program. A default one is made inside it, since NumPyro compiles as it
makes a distribution."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxssm.mcmc.context import bare
from jaxssm.spec.stationarity import Stationary, StationaryTransform

Priors = Mapping[str, dist.Distribution]
DEGREES = 2.0, 100.0


class Prior(NamedTuple):
    """`family(*arguments)`, or without a family the one argument, for a site of this shape."""

    family: Callable[..., dist.Distribution] | None
    arguments: tuple
    shape: tuple[int, ...]
    support: Any = dist.constraints.real

    def unless(self, given: dist.Distribution | None) -> "Prior":
        return self if given is None else Prior(None, (given,), self.shape, given.support)

    def is_a(self, family: type) -> bool:
        return self.family is family if self.family else isinstance(bare(self.arguments[0]), family)


def made(priors: Mapping[str, Prior]) -> dict[str, dist.Distribution]:
    """The distributions, each expanded to the shape of its site."""
    distributions = {}
    for name, (family, arguments, shape, _) in priors.items():
        prior = arguments[0] if family is None else family(*arguments, validate_args=False)
        distributions[name] = prior.expand(batch_shape(name, prior, shape))
    return distributions


def batch_shape(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> tuple[int, ...]:
    batch = shape[: max(0, len(shape) - prior.event_dim)]
    try:
        if (*np.broadcast_shapes(prior.batch_shape, batch), *prior.event_shape) == shape:
            return batch
    except ValueError:
        pass
    raise ValueError(
        f"The prior of {name} has shape {prior.shape()}, which does not extend to {shape}."
    )


def degrees_of_freedom(shape: tuple[int, ...]) -> Prior:
    """Of a Student-t: from where its variance ends to where it cannot be told from a normal."""
    return Prior(dist.LogUniform, DEGREES, shape, dist.constraints.interval(*DEGREES))


def half_normal_variance(mean: Any, shape: tuple[int, ...]) -> Prior:
    """Of a variance whose root is half-normal."""
    return Prior(dist.Gamma, (0.5, 0.5 / mean), shape, dist.constraints.positive)


def _stationary(side: int, size: int, **options: Any) -> dist.Distribution:
    base = dist.Normal(np.zeros(size), 0.8, **options).to_event(1)
    return dist.TransformedDistribution(base, StationaryTransform(side), **options)


def stationary(side: int, shape: tuple[int, ...]) -> Prior:
    """Of AR coefficients or, with `side` −1, of MA coefficients."""
    return Prior(_stationary, (side, shape[-1]), shape, Stationary(side))


def uniform(high: float, shape: tuple[int, ...]) -> Prior:
    return Prior(dist.Uniform, (0.0, high), shape, dist.constraints.interval(0.0, high))


def checked_priors(priors: Priors | None, names: list[str]) -> dict[str, dist.Distribution]:
    for name, prior in (priors or {}).items():
        if name not in names:
            raise ValueError(f"priors names {name!r}, but this model has {names}.")
        if not isinstance(prior, dist.Distribution):
            raise TypeError(f"priors[{name!r}] must be a NumPyro distribution, not {prior!r}.")
    return dict(priors or {})
