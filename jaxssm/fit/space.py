"""Maps a dict of constrained parameters to one unconstrained vector, and back.

In this folder, "values" are the constrained numbers that a model sees, and "coordinates", or x, are
the unconstrained numbers that a search moves. Both lie in a vector in the order of their names.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from jaxssm.aliases import AnyArray, ArrayInput, ArrayT, Params
from jaxssm.programs.cache import run
from jaxssm.programs.trees import array_namespace, is_traced
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.stationarity import Stationary, to_partials

_LOWER_BOUNDS = (constraints.greater_than, constraints.greater_than_eq)
_BOUNDED_SETS = (constraints.interval, Stationary)


def _strip_independent(constraint: Constraint) -> Constraint:
    """Returns the constraint on each element, without any `independent` around it."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _is_real(constraint: Constraint) -> bool:
    return _strip_independent(constraint) is constraints.real


def _is_positive(constraint: Constraint) -> bool:
    """Returns whether the only bound is zero, so that the coordinates are logarithms."""
    elementwise = _strip_independent(constraint)
    if type(elementwise) in _LOWER_BOUNDS:
        return not is_traced(elementwise.lower_bound) and not np.any(elementwise.lower_bound)
    return elementwise is constraints.positive or elementwise is constraints.nonnegative


def _has_unit(constraint: Constraint) -> bool:
    """Returns whether a step of one in the coordinates is moderate, whatever the data's scale."""
    return _is_positive(constraint) or isinstance(_strip_independent(constraint), _BOUNDED_SETS)


def _is_inside_on_device(constraint: Constraint, value: Array) -> Array:
    # A value on the boundary may satisfy the constraint, but its coordinates are infinite.
    return jnp.all(constraint(value)) & jnp.all(jnp.isfinite(biject_to(constraint).inv(value)))


def is_strictly_inside(constraint: Constraint, value: AnyArray) -> bool | np.bool_ | Array:
    """Returns whether a value lies strictly inside a constraint.

    The usual constraints are checked in NumPy, which compiles nothing.
    """
    if not is_traced(value):
        if _is_real(constraint):
            return np.isfinite(value).all()
        if _is_positive(constraint):
            return np.isfinite(value).all() and (value > 0).all()
        if isinstance(constraint, Stationary):
            partials = to_partials(constraint.side * np.asarray(value))
            return (np.abs(partials) < 1).all()
    return run(_is_inside_on_device, constraint, value)


class CoordinateFlags(NamedTuple):
    """What a search needs to know of each coordinate. Both arrays are (size,).

    Attributes:
        is_bounded: whether it maps to a positive number or into a bounded set. It then has a
            natural unit, and its value nears a bound as it runs to infinity.
        is_log: whether it is the logarithm of a positive number.
    """

    is_bounded: np.ndarray
    is_log: np.ndarray


class Space(NamedTuple):
    """The constraints and shapes of some parameters, by name."""

    constraints: dict[str, Constraint]
    shapes: dict[str, tuple[int, ...]]

    def _is_real_or_positive(self, name: str) -> bool:
        return _is_real(self.constraints[name]) or _is_positive(self.constraints[name])

    def _make_transform(self, name: str) -> Transform:
        """Returns the bijection from a parameter's coordinates to its values."""
        return biject_to(self.constraints[name])

    def _find_coordinate_shapes(self) -> dict[str, tuple[int, ...]]:
        """Returns the shapes of the coordinates.

        They may differ from those of the values: an n × n covariance has n (n + 1) / 2 coordinates.
        """
        shapes = {}
        for name, shape in self.shapes.items():
            if self._is_real_or_positive(name):
                shapes[name] = shape
            else:
                shapes[name] = self._make_transform(name).inverse_shape(shape)
        return shapes

    def coordinate_flags(self) -> CoordinateFlags:
        """Returns which coordinates run to a bound, and which of them are logarithms."""
        shapes = self._find_coordinate_shapes()
        flags, sizes = [], []
        for name in sorted(self.shapes):
            constraint = self.constraints.get(name)
            flags.append((_has_unit(constraint), _is_positive(constraint)))
            sizes.append(math.prod(shapes[name]))
        is_bounded, is_log = np.repeat(flags, sizes, axis=0).T
        return CoordinateFlags(is_bounded, is_log)

    def constrain(self, x: AnyArray) -> dict[str, Array]:
        """Returns the parameters at the coordinates x, (size,)."""
        coordinates = _split_vector(x, self._find_coordinate_shapes())
        return {name: self._make_transform(name)(part) for name, part in coordinates.items()}

    def log_jacobian(self, x: Array) -> Array:
        """Returns log |det ∂values/∂x| of `constrain` at the coordinates x, (size,)."""
        total = x.dtype.type(0)
        for name, part in _split_vector(x, self._find_coordinate_shapes()).items():
            transform = self._make_transform(name)
            total = total + jnp.sum(transform.log_abs_det_jacobian(part, transform(part)))
        return total

    def unconstrain(self, params: Params) -> Array:
        """Returns the coordinates of some parameters, (size,)."""
        return flatten_parameters(
            {name: self._make_transform(name).inv(params[name]) for name in self.shapes}
        )

    def unconstrain_on_host(self, values: np.ndarray) -> np.ndarray | None:
        """Returns the coordinates of some values, (…, size), or None if that would take JAX."""
        coordinates = {}
        for name, parameter in self.split_by_name(values).items():
            constraint = self.constraints[name]
            if isinstance(constraint, Stationary):
                coordinates[name] = np.arctanh(to_partials(constraint.side * parameter))
            elif _is_positive(constraint):
                coordinates[name] = np.log(parameter)
            elif _is_real(constraint):
                coordinates[name] = parameter
            else:
                return None
        return flatten_parameters(coordinates, values.ndim - 1)

    def split_by_name(self, values: ArrayT) -> dict[str, ArrayT]:
        """Splits a vector of constrained values, (…, size), into named parameters."""
        return _split_vector(values, self.shapes)

    def rescale_variances(self, values: Array, log_factor: AnyArray) -> tuple[Array, Array]:
        """Multiplies every parameter that is like a variance by exp(`log_factor`).

        Such a parameter stays valid at any positive multiple, but not when it is negated.

        Returns:
            The coordinates of the rescaled values, and their derivative in `log_factor`.
        """

        def compute_coordinates(log_factor: Array) -> Array:
            params = {}
            for name, value in self.split_by_name(values).items():
                is_valid = self.constraints[name]
                is_like_variance = jnp.all(
                    is_valid(1e6 * value) & is_valid(1e-6 * value) & ~is_valid(-value)
                )
                params[name] = value * jnp.where(is_like_variance, jnp.exp(log_factor), 1)
            return self.unconstrain(params)

        return jax.jvp(compute_coordinates, (log_factor,), (jnp.ones_like(log_factor),))


def _split_vector(vector: ArrayT, shapes: dict[str, tuple[int, ...]]) -> dict[str, ArrayT]:
    """Cuts the last axis of a vector into arrays of these shapes, in the order of their names."""
    arrays = {}
    leading_shape = vector.shape[:-1]
    start = 0
    for name in sorted(shapes):
        end = start + math.prod(shapes[name])
        arrays[name] = vector[..., start:end].reshape(leading_shape + shapes[name])
        start = end
    return arrays


def flatten_parameters(params: Mapping[str, ArrayT], leading: int = 0) -> ArrayT:
    """Returns the parameters as one vector, in the order of their names.

    Args:
        leading: how many leading axes, such as that of a batch, stay in front of the vector.
    """
    vectors = []
    for name in sorted(params):
        shape = params[name].shape
        vectors.append(params[name].reshape(*shape[:leading], math.prod(shape[leading:])))
    return array_namespace(vectors).concatenate(vectors, axis=-1)


def check_starting_values(
    init: Mapping[str, ArrayInput], user_constraints: Mapping[str, Constraint] | None
) -> tuple[dict[str, AnyArray], Space]:
    """Checks a user's starting values and constraints. Returns the values as arrays, and their
    space, in which a parameter without a constraint is free on the real line."""
    if not isinstance(init, Mapping) or not init:
        raise TypeError(f"init must be a dict of starting values, by name, not {init!r}.")
    all_constraints = dict(user_constraints or {})
    unknown_names = [name for name in all_constraints if name not in init]
    if unknown_names:
        raise ValueError(
            f"constraints names {unknown_names}, but init has only {list(init)}. Give every "
            "parameter a starting value in init."
        )
    params: dict[str, AnyArray] = {}
    for name, user_start in init.items():
        start = as_floats(f"init[{name!r}]", user_start).astype(jnp.result_type(float))
        constraint = all_constraints.setdefault(name, constraints.real)
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints[{name!r}] must be a NumPyro constraint, such as "
                f"numpyro.distributions.constraints.positive, not {constraint!r}."
            )
        is_valid = is_strictly_inside(constraint, start)
        if not is_traced(is_valid) and not is_valid:
            raise ValueError(
                f"init[{name!r}] is {start}, which is not strictly inside its constraint, "
                f"{constraint}. Start from a finite value that is inside it and off its boundary."
            )
        params[name] = start
    shapes = {name: start.shape for name, start in params.items()}
    return params, Space(all_constraints, shapes)
