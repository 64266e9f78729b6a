"""What a model says of each of its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxssm.fit.space import Space, is_inside
from jaxssm.models.common.priors import Prior, batch_shape, made
from jaxssm.programs.cache import run
from jaxssm.spec.arrays import as_floats

_SERIES = ("series", "series_2")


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
        prior: dist.Distribution | Prior,
        start: ArrayLike | None = None,
        dims: Sequence[str] | Mapping[str, Sequence | None] = (),
    ) -> None:
        if isinstance(prior, dist.Distribution):
            prior = Prior(None, (prior,), prior.shape(), prior.support)
        if not isinstance(prior, Prior):
            raise TypeError(f"A prior must be a NumPyro distribution, not {prior!r}.")
        dims = [dims] if isinstance(dims, str) else dims
        self._prior = prior
        self.start: Any = start
        self.dims = dict(dims) if isinstance(dims, Mapping) else dict.fromkeys(dims)

    @property
    def prior(self) -> dist.Distribution:
        """With the shape of the parameter."""
        return made({"the parameter": self._prior})["the parameter"]

    def __repr__(self) -> str:
        return f"Parameter(start={self.start!r}, dims={list(self.dims)})"


def typical_value(prior: dist.Distribution) -> Array:
    """The mean, or if that is not inside the support, the origin of the unconstrained space."""
    transform = dist.biject_to(prior.support)
    origin = transform(jnp.zeros(transform.inverse_shape(prior.shape())))
    try:
        mean = jnp.broadcast_to(prior.mean, prior.shape())
    except NotImplementedError:
        return origin
    is_usable = jnp.all(prior.support(mean)) & jnp.all(jnp.isfinite(transform.inv(mean)))
    return jnp.where(is_usable, mean, origin)


def _shape(name: str, parameter: Parameter, start: np.ndarray, series: pd.Index) -> tuple[int, ...]:
    labels = [series if dim in _SERIES else given for dim, given in parameter.dims.items()]
    declared = tuple(1 if axis is None else len(axis) for axis in labels)
    shapes = parameter._prior.shape, start.shape, declared
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        shape = None
    if (
        shape is None
        or len(labels) not in (0, len(shape))
        or any(
            axis is not None and len(axis) != size
            for axis, size in zip(labels, shape, strict=False)
        )
    ):
        raise ValueError(
            f"The shapes of {name} disagree: its prior has {shapes[0]}, its start {shapes[1]} and "
            f"its dims {list(parameter.dims)} have {declared}."
        )
    return shape


def _completed(name: str, given: dist.Distribution | Parameter, series: pd.Index) -> Parameter:
    if not isinstance(given, dist.Distribution | Parameter):
        raise TypeError(f"{name} needs a NumPyro distribution or a Parameter, not {given!r}.")
    parameter = given if isinstance(given, Parameter) else Parameter(given)
    prior, start = parameter._prior, parameter.start
    if prior.family is not None:  # A ready-made model's is complete.
        return parameter
    if prior.support.is_discrete:
        raise ValueError(f"The prior of {name} is discrete, but a parameter must be continuous.")
    start = run(typical_value, prior.arguments[0]) if start is None else start
    start = np.asarray(as_floats(f"The start of {name}", start), float)
    shape = _shape(name, parameter, start, series)
    batch_shape(name, prior.arguments[0], shape)
    start = np.broadcast_to(start, shape)
    if parameter.start is not None and not is_inside(prior.support, start):
        raise ValueError(f"The start of {name} is {start}, which is not inside {prior.support}.")
    return Parameter(prior._replace(shape=shape), start, parameter.dims)


def complete_parameters(parameters: object, series: pd.Index) -> dict[str, Parameter]:
    """What a model's `parameters` returned, checked, with a start of its full shape for each."""
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise TypeError(f"parameters must return a dict of priors by name, not {parameters!r}.")
    axes = {"chain", "draw", "time", "state", "states", *_SERIES}
    axes.update(dim for given in parameters.values() for dim in getattr(given, "dims", ()))
    if taken := sorted(axes & parameters.keys()):
        raise ValueError(f"The result needs the name {taken[0]!r}. Rename that parameter.")
    return {name: _completed(name, given, series) for name, given in parameters.items()}


def default_or_given(
    name: str,
    default: Prior,
    start: ArrayLike,
    given: dist.Distribution | None,
    dims: Sequence[str] | Mapping[str, Sequence | None] = (),
) -> Parameter:
    """Of a ready-made model. The start moves into the support of a prior that the user gave."""
    start = np.broadcast_to(np.asarray(start, float), default.shape)
    if given is not None:
        batch_shape(name, given, default.shape)
        transform = dist.biject_to(given.support)
        x = np.asarray(transform.inv(start))
        x = np.where(np.isfinite(x) & np.all(given.support(transform(x))), x, 0)
        start = np.asarray(transform(x), float)
    return Parameter(default.unless(given), start, dims)


def space_of(parameters: Mapping[str, Parameter]) -> Space:
    priors = {name: parameter._prior for name, parameter in parameters.items()}
    return Space(
        {name: prior.support for name, prior in priors.items()},
        {name: prior.shape for name, prior in priors.items()},
    )
