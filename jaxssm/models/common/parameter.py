"""`Parameter`: the prior, the starting value and the axes of one of a model's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxssm.fit.space import Space, is_strictly_inside
from jaxssm.models.common.priors import PriorRecipe, batch_shape, build_priors
from jaxssm.models.common.tables import AxisLabels
from jaxssm.programs.cache import run
from jaxssm.spec.arrays import as_floats

# The dimensions whose labels are the columns of the data.
_SERIES_DIMS = ("series", "series_2")


class Parameter:
    """A parameter of a `Model` that needs more than a prior.

    Args:
        prior: a NumPyro distribution. For maximum likelihood it only bounds the parameter. It is
            repeated to fill the shape of `start` and `dims`.
        start: where the search begins. By default it is the prior's mean, if it has one.
        dims: the names of its axes, or a dict of their labels by name. "series" has the data's
            columns, and so has "series_2", for the second axis of a covariance.

    Example:
        >>> import jaxssm, numpyro.distributions as dist
        >>> noise = jaxssm.models.Parameter(dist.HalfNormal(1.0), start=0.1, dims=["series"])
    """

    def __init__(
        self,
        prior: dist.Distribution | PriorRecipe,
        start: ArrayLike | None = None,
        dims: Sequence[str] | Mapping[str, AxisLabels | None] = (),
    ) -> None:
        if isinstance(prior, dist.Distribution):
            prior = PriorRecipe(None, (prior,), prior.shape(), prior.support)
        if not isinstance(prior, PriorRecipe):
            raise TypeError(f"A prior must be a NumPyro distribution, not {prior!r}.")
        dims = [dims] if isinstance(dims, str) else dims
        self._prior = prior
        # It is as the user gave it, until `complete_parameters` makes it an array.
        self.start: Any = start
        self.dims = dict(dims) if isinstance(dims, Mapping) else dict.fromkeys(dims)

    @property
    def prior(self) -> dist.Distribution:
        """The prior as a NumPyro distribution, expanded to the shape of the parameter."""
        return build_priors({"the parameter": self._prior})["the parameter"]

    def __repr__(self) -> str:
        return f"Parameter(start={self.start!r}, dims={list(self.dims)})"


def typical_value(prior: dist.Distribution) -> Array:
    """Returns a default starting value: the prior's mean or, if it has none inside its support, the
    value at the origin of the unconstrained space."""
    transform = dist.biject_to(prior.support)
    origin = transform(jnp.zeros(transform.inverse_shape(prior.shape())))
    try:
        mean = jnp.broadcast_to(prior.mean, prior.shape())
    except NotImplementedError:
        return origin
    is_usable = jnp.all(prior.support(mean)) & jnp.all(jnp.isfinite(transform.inv(mean)))
    return jnp.where(is_usable, mean, origin)


def _full_shape(
    name: str, parameter: Parameter, start: np.ndarray, series: pd.Index
) -> tuple[int, ...]:
    """Returns the shape to which a parameter's prior, start and dims broadcast, or raises."""
    axes = [series if dim in _SERIES_DIMS else labels for dim, labels in parameter.dims.items()]
    dims_shape = tuple(1 if labels is None else len(labels) for labels in axes)
    prior_shape = parameter._prior.shape
    try:
        shape = np.broadcast_shapes(prior_shape, start.shape, dims_shape)
    except ValueError:
        shape = None
    if shape is not None and len(axes) in (0, len(shape)):
        sized_axes = zip(axes, shape, strict=False)
        if all(labels is None or len(labels) == size for labels, size in sized_axes):
            return shape
    raise ValueError(
        f"The shapes of {name} disagree: its prior has {prior_shape}, its start {start.shape} and "
        f"its dims {list(parameter.dims)} have {dims_shape}."
    )


def _complete_parameter(
    name: str, declared: dist.Distribution | Parameter, series: pd.Index
) -> Parameter:
    """Checks one parameter as the model declared it, and gives it a start of its full shape."""
    if not isinstance(declared, dist.Distribution | Parameter):
        raise TypeError(f"{name} needs a NumPyro distribution or a Parameter, not {declared!r}.")
    parameter = declared if isinstance(declared, Parameter) else Parameter(declared)
    prior = parameter._prior
    if prior.family is not None:  # A parameter with a ready-made model's default is complete.
        return parameter
    if prior.support.is_discrete:
        raise ValueError(f"The prior of {name} is discrete, but a parameter must be continuous.")
    distribution = prior.arguments[0]
    start = run(typical_value, distribution) if parameter.start is None else parameter.start
    start = np.asarray(as_floats(f"The start of {name}", start), float)
    shape = _full_shape(name, parameter, start, series)
    batch_shape(name, distribution, shape)  # It raises if the prior does not extend to this shape.
    start = np.broadcast_to(start, shape)
    if parameter.start is not None and not is_strictly_inside(prior.support, start):
        raise ValueError(
            f"The start of {name} is {start}, which is not inside {prior.support}, the support of "
            "its prior."
        )
    return Parameter(prior._replace(shape=shape), start, parameter.dims)


def complete_parameters(parameters: object, series: pd.Index) -> dict[str, Parameter]:
    """Checks what a model's `parameters` returned, and gives each a start of its full shape.

    Args:
        series: the columns of the data.
    """
    if not isinstance(parameters, Mapping) or not all(isinstance(key, str) for key in parameters):
        raise TypeError(f"parameters must return a dict of priors by name, not {parameters!r}.")
    reserved_names = {"chain", "draw", "time", "state", "states", *_SERIES_DIMS}
    for declared in parameters.values():
        reserved_names.update(getattr(declared, "dims", ()))
    clashes = sorted(reserved_names & parameters.keys())
    if clashes:
        raise ValueError(
            f"The result needs the name {clashes[0]!r} for an axis or for the states. Rename that "
            "parameter."
        )
    return {
        name: _complete_parameter(name, declared, series) for name, declared in parameters.items()
    }


def make_parameter(
    name: str,
    default_prior: PriorRecipe,
    start: ArrayLike,
    user_prior: dist.Distribution | None,
    dims: Sequence[str] | Mapping[str, AxisLabels | None] = (),
) -> Parameter:
    """Returns a ready-made model's parameter, with the user's prior if there is one. A start
    outside that prior's support moves to the origin of its unconstrained space."""
    start = np.broadcast_to(np.asarray(start, float), default_prior.shape)
    if user_prior is not None:
        batch_shape(name, user_prior, default_prior.shape)  # It raises if the shapes disagree.
        transform = dist.biject_to(user_prior.support)
        unconstrained = np.asarray(transform.inv(start))
        is_supported = np.all(user_prior.support(transform(unconstrained)))
        unconstrained = np.where(np.isfinite(unconstrained) & is_supported, unconstrained, 0)
        start = np.asarray(transform(unconstrained), float)
    return Parameter(default_prior.overridden_by(user_prior), start, dims)


def build_parameter_space(parameters: Mapping[str, Parameter]) -> Space:
    """Returns the space that a search or a sampler explores: the priors' supports and shapes."""
    priors = {name: parameter._prior for name, parameter in parameters.items()}
    return Space(
        {name: prior.support for name, prior in priors.items()},
        {name: prior.shape for name, prior in priors.items()},
    )
