"""Priors in a form that a compiled program can take as an argument, and the usual defaults.

NumPyro compiles as it makes a distribution. So a default prior is passed as a family with numbers,
and becomes a distribution only inside the program.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist

from jaxssm.aliases import AnyArray
from jaxssm.mcmc.context import unwrap_prior
from jaxssm.spec.stationarity import Stationary, StationaryTransform

# The priors that a user gives a ready-made model, by the parameters' names.
Priors: TypeAlias = Mapping[str, dist.Distribution]

# The range of a Student-t's degrees of freedom: from where its variance ceases to exist, to where
# it cannot be told from a normal.
DEGREES_OF_FREEDOM_RANGE = 2.0, 100.0


class PriorRecipe(NamedTuple):
    """The recipe for a parameter's prior, which is `family(*arguments)`.

    Attributes:
        family: None if the user gave the distribution, which is then the only argument.
        shape: the shape of the parameter.
        support: the set of values that the parameter may take.
    """

    family: Callable[..., dist.Distribution] | None
    arguments: tuple
    shape: tuple[int, ...]
    support: dist.constraints.Constraint = dist.constraints.real

    def overridden_by(self, user_prior: dist.Distribution | None) -> "PriorRecipe":
        """Returns the user's prior at this shape, or this default if the user gave none."""
        if user_prior is None:
            return self
        return PriorRecipe(None, (user_prior,), self.shape, user_prior.support)

    def is_a(self, family: type) -> bool:
        """Returns whether the distribution is of this family."""
        if self.family:
            return self.family is family
        return isinstance(unwrap_prior(self.arguments[0]), family)


def build_priors(priors: Mapping[str, PriorRecipe]) -> dict[str, dist.Distribution]:
    """Builds the distributions, each expanded to the shape of its parameter."""
    distributions = {}
    for name, prior in priors.items():
        if prior.family is None:
            distribution = prior.arguments[0]
        else:
            distribution = prior.family(*prior.arguments, validate_args=False)
        distributions[name] = distribution.expand(batch_shape(name, distribution, prior.shape))
    return distributions


def batch_shape(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the batch shape at which a prior covers a parameter of this `shape`, or raises."""
    leading_shape = shape[: max(0, len(shape) - prior.event_dim)]
    try:
        if (*np.broadcast_shapes(prior.batch_shape, leading_shape), *prior.event_shape) == shape:
            return leading_shape
    except ValueError:
        pass
    raise ValueError(
        f"The prior of {name} has shape {prior.shape()}, which does not extend to {shape}. Give it "
        "that shape, or one that broadcasts to it."
    )


def degrees_of_freedom(shape: tuple[int, ...]) -> PriorRecipe:
    """Returns the prior of a Student-t's degrees of freedom, which is uniform in their log."""
    return PriorRecipe(
        dist.LogUniform,
        DEGREES_OF_FREEDOM_RANGE,
        shape,
        dist.constraints.interval(*DEGREES_OF_FREEDOM_RANGE),
    )


def half_normal_variance(mean: AnyArray | float, shape: tuple[int, ...]) -> PriorRecipe:
    """Returns the prior of a variance that has this mean, and whose square root is half-normal.
    That is a gamma with shape 1/2 and rate 1 / (2 mean)."""
    return PriorRecipe(dist.Gamma, (0.5, 0.5 / mean), shape, dist.constraints.positive)


def _stationary_distribution(side: int, order: int, **options: bool) -> dist.Distribution:
    """Returns coefficients whose partial autocorrelations are tanh(x), for x ~ N(0, 0.8²)."""
    base = dist.Normal(np.zeros(order), 0.8, **options).to_event(1)
    return dist.TransformedDistribution(base, StationaryTransform(side), **options)


def stationary(side: int, shape: tuple[int, ...]) -> PriorRecipe:
    """Returns the prior of stationary AR coefficients or, with `side` −1, of invertible MA ones."""
    return PriorRecipe(_stationary_distribution, (side, shape[-1]), shape, Stationary(side))


def uniform(high: float, shape: tuple[int, ...]) -> PriorRecipe:
    """Returns the uniform prior from zero to `high`."""
    return PriorRecipe(dist.Uniform, (0.0, high), shape, dist.constraints.interval(0.0, high))


def validate_priors(priors: Priors | None, names: list[str]) -> dict[str, dist.Distribution]:
    """Returns a copy of the user's `priors=`, after checking them against the model's `names`."""
    for name, prior in (priors or {}).items():
        if name not in names:
            raise ValueError(f"priors names {name!r}, but this model has {names}.")
        if not isinstance(prior, dist.Distribution):
            raise TypeError(f"priors[{name!r}] must be a NumPyro distribution, not {prior!r}.")
    return dict(priors or {})
