"""A state space model as a NumPyro distribution."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    MaskedDistribution,
    biject_to,
    constraints,
)

from jaxssm.inference.checks import as_count, check_likelihood_method
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.inference.prediction import simulate
from jaxssm.labelled import frames
from jaxssm.labelled.positions import check_dates
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import AXES, batch_shape, check_periods, time_varying
from jaxssm.unstable import active_handlers

_steps_ahead = contextvars.ContextVar("steps_ahead", default=0)


@contextlib.contextmanager
def forecasting(steps: int) -> Iterator[None]:
    """Lets the model of a `StateSpace` run exactly `steps` periods past its data. Anywhere else
    surplus periods are refused, since nothing says at which end they lie."""
    token = _steps_ahead.set(steps)
    try:
        yield
    finally:
        _steps_ahead.reset(token)


def _split_off_future(model: AnyModel, periods: int) -> tuple[AnyModel, dict[str, Array]]:
    """The model over the data's periods, and its arrays for those of the forecast."""
    linear, steps = linear_part(model), _steps_ahead.get()
    if not steps or set((lengths := time_varying(linear)).values()) != {periods + steps}:
        return model, {}
    parts = {k: jnp.split(getattr(linear, k), [periods], -1 - len(AXES[k])) for k in lengths}
    model = eqx.tree_at(
        lambda whole: [getattr(linear_part(whole), name) for name in parts],
        model,
        [past for past, _ in parts.values()],
    )
    return model, {name: future for name, (_, future) in parts.items()}


class _RealWithGaps(constraints.ParameterFreeConstraint):
    """(T, n) matrices, or (T,) vectors, of finite numbers and NaN."""

    event_dim = 2

    def __call__(self, value: Any) -> Any:
        value = as_floats("y", value)
        xp = np if isinstance(value, np.ndarray) else jnp
        return ~xp.any(xp.isinf(xp.atleast_2d(value)), axis=(-2, -1))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)


# With no `obs=`, the series is a latent site that NUTS and SVI move as it is.
biject_to.register(_RealWithGaps, lambda _: biject_to(constraints.real_matrix))


class StateSpace(Distribution):
    """The distribution of y under a state space model, with the states integrated out.

    The event shape is (num_steps, n). A single series may be observed as (num_steps,), and NaN
    in an observation is a missing value. For a batch of models, build them with `jax.vmap`.

    A diffuse state has no distribution to draw from, so `sample` starts it at `Initial.mean`,
    or with a warning at zero. `to_arviz` has a posterior check that starts where the data do.

    The periods are one event. A mask, a scale or a plate applies to whole series, and is refused
    over the periods.

    Args:
        model: a model, or a batch of them. For a `NonGaussian`, `log_prob` is the Laplace
            **approximation**. A `Restricted` has none, and serves only `CollapsedGibbs`.
        num_steps: the number of periods, T.
        method: as for `log_likelihood`.
        validate_args: as for any NumPyro distribution.

    Example:
        >>> import jaxssm, numpyro, numpyro.distributions as dist
        >>> def local_level(y):
        ...     drift = numpyro.sample("drift", dist.HalfNormal(100.0))
        ...     model = jaxssm.components.Level(drift**2).build(obs_var=15099.0)
        ...     numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)
        >>> kernel = numpyro.infer.NUTS(local_level)
    """

    support = _RealWithGaps()
    pytree_data_fields = ("model", "_future")
    pytree_aux_fields = ("method",)

    def __init__(
        self,
        model: AnyModel,
        num_steps: int,
        *,
        method: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        num_steps = as_count("num_steps", num_steps)
        check_likelihood_method(model, method)
        model, self._future = _split_off_future(model, num_steps)
        check_periods(linear_part(model), num_steps, "num_steps asks for")
        self.model, self.method = model, method
        event_shape = (num_steps, model.num_series)
        super().__init__(batch_shape(linear_part(model)), event_shape, validate_args=validate_args)
        for handler in _handlers(handlers.scale):
            self._check_whole_series("scale", np.shape(handler.scale), "Scale whole series only.")

    def _check_whole_series(self, what: str, shape: tuple[int, ...], remedy: str) -> None:
        """NumPyro would take an axis of periods for a batch, and count the data that often."""
        own = {*self.batch_shape, *(plate.subsample_size for plate in _handlers(numpyro.plate))}
        if sizes := (set(shape) & set(self.event_shape)) - own - {1}:
            raise ValueError(
                f"A {what} of shape {shape} runs over the periods or the series of a StateSpace, "
                f"which are one event, so the data would count {max(sizes)} times. {remedy} For a "
                "batch of series, put the site in a plate."
            )

    def mask(self, mask: Any) -> Distribution:
        return _masked(self, self, mask)

    def expand(self, batch_shape: Any) -> Distribution:
        shape = tuple(batch_shape)
        return self if shape == self.batch_shape else _Expanded(self, shape)

    def _as_event(self, value: Any) -> Any:
        """An observation as an array that ends in the event shape."""
        check_dates(value, self.model)
        value = as_floats("y", value)
        if value.ndim == 1 and self.event_shape[1] == 1:
            value = value[:, None]
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"y has shape {value.shape}, but StateSpace has event shape {self.event_shape} "
                "(num_steps, series): expected that, after any batch axes."
            )
        return value

    def log_prob(self, value: Any, intermediates: list[Any] | None = None) -> Array:
        value = self._as_event(value)
        function = functools.partial(log_likelihood, method=self.method)
        return map_batch(function, self.model, value, value.shape[:-2])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, steps = (
            tuple(sample_shape) + batch_shape(linear_part(self.model)),
            self.event_shape[0],
        )
        start = linear_part(self.model).initial
        if np.any(start.diffuse) and start.mean is None:
            frames.warn(
                "StateSpace draws data from a diffuse start, and so begins at zero, wherever the "
                "real data lie. For a posterior check, use to_arviz(..., replicate=True). For a "
                "prior one, give the start a mean."
            )
        keys = jax.random.split(key, shape)
        return map_batch(lambda model, key: simulate(key, model, steps), self.model, keys, shape)


def _handlers(kind: type) -> list[Any]:
    """Those of NumPyro that are in force."""
    return [handler for handler in active_handlers() if isinstance(handler, kind)]


def _masked(distribution: Any, space: StateSpace, mask: Any) -> Distribution:
    if mask is True:
        return distribution
    if not isinstance(mask, bool) and np.shape(mask) != distribution.batch_shape:
        remedy = "Mark the values to leave out with NaN: jnp.where(mask, y, jnp.nan)."
        space._check_whole_series("mask", np.shape(mask), remedy)
    return _Masked(distribution, mask)


def _space(distribution: Any) -> StateSpace:
    return distribution if isinstance(distribution, StateSpace) else _space(distribution.base_dist)


class _Wrapper:
    """Keeps the checks of a `StateSpace` through any number of plates and masks."""

    def mask(self, mask: Any) -> Distribution:
        return _masked(self, _space(self), mask)

    def expand(self: Any, batch_shape: Any) -> Distribution:
        shape = tuple(batch_shape)
        return self if shape == self.batch_shape else _Expanded(self, shape)

    def log_prob(self: Any, value: Any, intermediates: list[Any] | None = None) -> Array:
        space = _space(self)
        value = space._as_event(value)
        own = np.broadcast_shapes(space.batch_shape, value.shape[:-2], (1,) * len(self.batch_shape))
        for size, distinct in zip(self.batch_shape[::-1], own[::-1], strict=False):
            if size > distinct and size in space.event_shape:
                raise ValueError(
                    f"A plate of size {size} would count the same data that many times: the "
                    "periods and series of a StateSpace are one event. Take the site out of the "
                    "plate. For a batch, give y the shape (B, T, n)."
                )
        return super().log_prob(value)  # type: ignore[misc]


class _Masked(_Wrapper, MaskedDistribution):
    pass


class _Expanded(_Wrapper, ExpandedDistribution):
    pass


def map_batch(
    function: Callable[..., Any], model: AnyModel, other: Any, shape: tuple[int, ...]
) -> Any:
    """`function(model, other)` over the model's batch axes and `shape`, those of `other`."""
    own = batch_shape(linear_part(model))
    try:
        full = np.broadcast_shapes(own, shape)
    except ValueError:
        raise ValueError(
            f"y has batch axes {shape}, which do not broadcast with the batch shape {own} of the "
            "model."
        ) from None
    # An axis of length one is dropped from its array, so that nothing is copied.
    padded = [(1,) * (len(full) - len(sizes)) + sizes for sizes in (own, shape)]
    for axis in reversed(range(len(full))):
        axes = tuple(None if sizes[axis] == 1 else 0 for sizes in padded)
        function = jax.vmap(function, in_axes=axes, axis_size=full[axis])

    def squeezed(tree: Any, sizes: tuple[int, ...]) -> Any:
        kept = [size for size in sizes if size != 1]
        return (
            jax.tree.map(lambda x: x.reshape(*kept, *x.shape[len(sizes) :]), tree)
            if sizes
            else tree
        )

    return function(squeezed(model, own), squeezed(other, shape))
