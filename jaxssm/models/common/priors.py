"""Priors as arguments of a program. A default one is made inside it, since NumPyro compiles as it
makes a distribution."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxssm.mcmc.context import bare
from jaxssm.spec.stationarity import StationaryTransform

Priors = Mapping[str, dist.Distribution]
DEGREES = 2.0, 100.0


class Prior(NamedTuple):
    """`family(*arguments)`, or without a family the one argument, for a site of this shape."""

    family: Callable[..., dist.Distribution] | None
    arguments: tuple
    shape: tuple[int, ...]

    def unless(self, given: dist.Distribution | None) -> "Prior":
        return self if given is None else Prior(None, (given,), self.shape)

    def is_a(self, family: type) -> bool:
        return self.family is family if self.family else isinstance(bare(self.arguments[0]), family)


def made(priors: Mapping[str, Prior]) -> dict[str, dist.Distribution]:
    """The distributions, each expanded to the shape of its site."""
    distributions = {}
    for name, (family, arguments, shape) in priors.items():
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
    return Prior(dist.LogUniform, DEGREES, shape)


def half_normal_variance(mean: Any, shape: tuple[int, ...]) -> Prior:
    """Of a variance whose root is half-normal."""
    return Prior(dist.Gamma, (0.5, 0.5 / mean), shape)


def _stationary(side: int, size: int, **options: Any) -> dist.Distribution:
    base = dist.Normal(np.zeros(size), 0.8, **options).to_event(1)
    return dist.TransformedDistribution(base, StationaryTransform(side), **options)


def stationary(side: int, shape: tuple[int, ...]) -> Prior:
    """Of AR coefficients or, with `side` −1, of MA coefficients."""
    return Prior(_stationary, (side, shape[-1]), shape)


def inside(name: str, given: dist.Distribution | None, start: Any) -> np.ndarray:
    """A starting value, moved into the support of a given prior if it lies outside."""
    start = np.asarray(start, float)
    if given is None:
        return start
    batch_shape(name, given, start.shape)
    transform = dist.biject_to(given.support)
    x = np.asarray(transform.inv(start))
    x = np.where(np.isfinite(x) & np.all(given.support(transform(x))), x, 0)
    return np.asarray(transform(x), float)


def checked_priors(priors: Priors | None, names: list[str]) -> dict[str, dist.Distribution]:
    for name, prior in (priors or {}).items():
        if name not in names:
            raise ValueError(f"priors names {name!r}, but this model has {names}.")
        if not isinstance(prior, dist.Distribution):
            raise TypeError(f"priors[{name!r}] must be a NumPyro distribution, not {prior!r}.")
    return dict(priors or {})
