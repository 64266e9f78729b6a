"""A state space model as a NumPyro distribution."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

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

from jaxssm.aliases import AnyArray, ArrayInput, DataInput
from jaxssm.inference.checks import as_count, check_likelihood_method
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.inference.prediction import simulate
from jaxssm.labelled import frames
from jaxssm.labelled.date_warnings import check_dates
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import AXES, batch_shape, check_periods, time_axis_lengths
from jaxssm.unstable import active_handlers

_Handler = TypeVar("_Handler")
_Tree = TypeVar("_Tree")
_Output = TypeVar("_Output")

_steps_ahead = contextvars.ContextVar("steps_ahead", default=0)


@contextlib.contextmanager
def allow_future_periods(steps: int) -> Iterator[None]:
    """Lets the model of a `StateSpace` run exactly `steps` periods past its data.

    Outside this context, surplus periods are refused, since nothing says at which end they lie.
    """
    token = _steps_ahead.set(steps)
    try:
        yield
    finally:
        _steps_ahead.reset(token)


def _split_off_future(model: AnyModel, periods: int) -> tuple[AnyModel, dict[str, Array]]:
    """Returns the model over the data's periods, and its arrays for those of the forecast."""
    linear = linear_part(model)
    steps = _steps_ahead.get()
    if not steps:
        return model, {}
    time_lengths = time_axis_lengths(linear)
    if set(time_lengths.values()) != {periods + steps}:
        return model, {}
    past, future = {}, {}
    for name in time_lengths:
        time_axis = -1 - len(AXES[name])
        past[name], future[name] = jnp.split(getattr(linear, name), [periods], time_axis)
    past_model = eqx.tree_at(
        lambda full_model: [getattr(linear_part(full_model), name) for name in past],
        model,
        list(past.values()),
    )
    return past_model, future


class _RealWithGaps(constraints.ParameterFreeConstraint):
    """(T, n) matrices, or (T,) vectors, of finite numbers and NaN."""

    event_dim = 2

    def __call__(self, value: DataInput) -> AnyArray:
        y = as_floats("y", value)
        xp = np if isinstance(y, np.ndarray) else jnp
        return ~xp.any(xp.isinf(xp.atleast_2d(y)), axis=(-2, -1))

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
            **approximation**. A `Restricted` has no `log_prob`, and is only for `CollapsedGibbs`.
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
        self.model = model
        self.method = method
        event_shape = (num_steps, model.num_series)
        super().__init__(batch_shape(linear_part(model)), event_shape, validate_args=validate_args)
        for handler in _find_handlers(handlers.scale):
            self._check_whole_series("scale", np.shape(handler.scale), "Scale whole series only.")

    def _check_whole_series(self, modifier: str, shape: tuple[int, ...], remedy: str) -> None:
        """Raises a ValueError if a mask or scale of this shape runs over the periods or the series.

        NumPyro would take such an axis for a batch, and count the data once for each of its rows.
        """
        plate_sizes = [plate.subsample_size for plate in _find_handlers(numpyro.plate)]
        batch_sizes = {1, *self.batch_shape, *plate_sizes}
        event_sizes = (set(shape) & set(self.event_shape)) - batch_sizes
        if event_sizes:
            raise ValueError(
                f"A {modifier} of shape {shape} runs over the periods or the series of a "
                f"StateSpace, which are one event, so the data would count {max(event_sizes)} "
                f"times. {remedy} For a batch of series, put the site in a plate."
            )

    def mask(self, mask: ArrayInput) -> Distribution:
        return _apply_mask(self, mask)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        return _expand(self, batch_shape)

    def _as_event(self, value: DataInput) -> AnyArray:
        """Returns observed data as an array whose last axes are the event shape, (T, n)."""
        check_dates(value, self.model)
        y = as_floats("y", value)
        _, num_series = self.event_shape
        if y.ndim == 1 and num_series == 1:
            y = y[:, None]
        if y.shape[-2:] != self.event_shape:
            raise ValueError(
                f"y has shape {y.shape}, but StateSpace has event shape {self.event_shape} "
                "(num_steps, series): expected that, after any batch axes."
            )
        return y

    def log_prob(self, value: DataInput, intermediates: list[object] | None = None) -> Array:
        y = self._as_event(value)
        member_log_likelihood = functools.partial(log_likelihood, method=self.method)
        return map_batch(member_log_likelihood, self.model, y, y.shape[:-2])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        linear = linear_part(self.model)
        shape = tuple(sample_shape) + batch_shape(linear)
        num_steps, _ = self.event_shape
        if np.any(linear.initial.diffuse) and linear.initial.mean is None:
            frames.warn(
                "StateSpace draws data from a diffuse start, and so begins at zero, wherever the "
                "real data lie. For a posterior check, use to_arviz(..., replicate=True). For a "
                "prior one, give the start a mean."
            )
        keys = jax.random.split(key, shape)
        return map_batch(
            lambda model, key: simulate(key, model, num_steps), self.model, keys, shape
        )


def _find_handlers(handler_class: type[_Handler]) -> list[_Handler]:
    """Returns NumPyro's handlers of one class that are in force."""
    return [handler for handler in active_handlers() if isinstance(handler, handler_class)]


def _unwrap_state_space(distribution: Distribution) -> StateSpace:
    """Returns the `StateSpace` inside any number of plates and masks."""
    while not isinstance(distribution, StateSpace):
        distribution = distribution.base_dist
    return distribution


def _apply_mask(distribution: Distribution, mask: ArrayInput) -> Distribution:
    """Masks a `StateSpace`, or a wrapper of one. The mask must apply to whole series."""
    if mask is True:
        return distribution
    if not isinstance(mask, bool) and np.shape(mask) != distribution.batch_shape:
        remedy = "Mark the values to leave out with NaN: jnp.where(mask, y, jnp.nan)."
        _unwrap_state_space(distribution)._check_whole_series("mask", np.shape(mask), remedy)
    return _Masked(distribution, mask)


def _expand(distribution: Distribution, new_batch_shape: Sequence[int]) -> Distribution:
    """Gives a `StateSpace`, or a wrapper of one, a batch shape, as a plate does."""
    shape = tuple(new_batch_shape)
    return distribution if shape == distribution.batch_shape else _Expanded(distribution, shape)


class _Wrapper:
    """Keeps the checks of a `StateSpace` through any number of plates and masks."""

    batch_shape: tuple[int, ...]

    def mask(self, mask: ArrayInput) -> Distribution:
        return _apply_mask(self, mask)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        return _expand(self, batch_shape)

    def log_prob(self, value: DataInput, intermediates: list[object] | None = None) -> Array:
        state_space = _unwrap_state_space(self)
        y = state_space._as_event(value)
        # Along each batch axis, the number of members that differ in their model or their data.
        distinct_counts = np.broadcast_shapes(
            state_space.batch_shape, y.shape[:-2], (1,) * len(self.batch_shape)
        )
        for size, num_distinct in zip(self.batch_shape[::-1], distinct_counts[::-1], strict=False):
            if size > num_distinct and size in state_space.event_shape:
                raise ValueError(
                    f"A plate of size {size} would count the same data that many times: the "
                    "periods and series of a StateSpace are one event. Take the site out of the "
                    "plate. For a batch, give y the shape (B, T, n)."
                )
        return super().log_prob(y)  # type: ignore[misc]  # A subclass's other base defines it.


class _Masked(_Wrapper, MaskedDistribution):
    """A `StateSpace` under a mask."""


class _Expanded(_Wrapper, ExpandedDistribution):
    """A `StateSpace` in a plate."""


def _drop_unit_axes(tree: _Tree, shape: tuple[int, ...]) -> _Tree:
    """Drops the axes of length one from the batch shape with which every array of a tree begins."""
    if not shape:
        return tree
    kept_sizes = [size for size in shape if size != 1]
    return jax.tree.map(lambda array: array.reshape(*kept_sizes, *array.shape[len(shape) :]), tree)


def map_batch(
    function: Callable[..., _Output],
    model: AnyModel,
    argument: object,
    argument_shape: tuple[int, ...],
) -> _Output:
    """Maps `function(model, argument)` over the batch axes of both, broadcast together.

    `argument` is a pytree whose arrays begin with the batch axes `argument_shape`.
    """
    model_shape = batch_shape(linear_part(model))
    try:
        shape = np.broadcast_shapes(model_shape, argument_shape)
    except ValueError:
        raise ValueError(
            f"y has batch axes {argument_shape}, which do not broadcast with the batch shape "
            f"{model_shape} of the model."
        ) from None
    # An axis of length one is dropped from its array and not mapped, so that nothing is copied.
    aligned_shapes = [
        (1,) * (len(shape) - len(sizes)) + sizes for sizes in (model_shape, argument_shape)
    ]
    for axis in reversed(range(len(shape))):
        in_axes = tuple(None if sizes[axis] == 1 else 0 for sizes in aligned_shapes)
        function = jax.vmap(function, in_axes=in_axes, axis_size=shape[axis])
    return function(_drop_unit_axes(model, model_shape), _drop_unit_axes(argument, argument_shape))
