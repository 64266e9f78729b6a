"""Maps a dict of constrained parameters to one unconstrained vector, and back."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint

from jaxssm.programs.cache import run
from jaxssm.programs.trees import is_traced, namespace
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.stationarity import Stationary, to_partials

Params = dict[str, Any]
_ABOVE = (constraints.greater_than, constraints.greater_than_eq)
_FINITE = (constraints.interval, Stationary)


def _elementwise(constraint: Constraint) -> Constraint:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _is_real(constraint: Constraint) -> bool:
    return _elementwise(constraint) is constraints.real


def _is_positive(constraint: Constraint) -> bool:
    """Whether the coordinates are logarithms."""
    own = _elementwise(constraint)
    if type(own) in _ABOVE:
        return not is_traced(own.lower_bound) and not np.any(own.lower_bound)
    return own is constraints.positive or own is constraints.nonnegative


def _has_unit(constraint: Constraint) -> bool:
    """Whether a step of one in the coordinates is a moderate one, whatever the data's scale."""
    return _is_positive(constraint) or isinstance(_elementwise(constraint), _FINITE)


def _is_inside(constraint: Constraint, value: Array) -> Array:
    return jnp.all(constraint(value)) & jnp.all(jnp.isfinite(biject_to(constraint).inv(value)))


def is_inside(constraint: Constraint, value: Any) -> Any:
    """Whether a value lies strictly inside a constraint."""
    if is_traced(value) or not (_is_real(constraint) or _is_positive(constraint)):
        if isinstance(constraint, Stationary) and not is_traced(value):
            return (np.abs(to_partials(constraint.side * np.asarray(value))) < 1).all()
        return run(_is_inside, constraint, value)
    return np.isfinite(value).all() and (_is_real(constraint) or (value > 0).all())


class Space(NamedTuple):
    """Parameters lie in a vector in the order of their names."""

    constraints: dict[str, Constraint]
    shapes: dict[str, tuple[int, ...]]

    def _free_shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            name: shape if self._is_plain(name) else self._map(name).inverse_shape(shape)
            for name, shape in self.shapes.items()
        }

    def _is_plain(self, name: str) -> bool:
        return _is_real(self.constraints[name]) or _is_positive(self.constraints[name])

    def _map(self, name: str) -> Any:
        return biject_to(self.constraints[name])

    def on_host(self, values: np.ndarray) -> np.ndarray | None:
        """The coordinates of some values (…, size), if NumPy can work them out."""
        parts = {}
        for name, value in self.by_name(values).items():
            if isinstance(own := self.constraints[name], Stationary):
                value = np.arctanh(to_partials(own.side * value))
            elif not self._is_plain(name):
                return None
            parts[name] = np.log(value) if _is_positive(own) else value
        return joined(parts, values.ndim - 1)

    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """Which coordinates have a natural unit and run to a bound, and which are logarithms."""
        names, shapes = sorted(self.shapes), self._free_shapes()
        flags = [(_has_unit(own), _is_positive(own)) for own in map(self.constraints.get, names)]
        bounded, logs = np.repeat(flags, [math.prod(shapes[name]) for name in names], axis=0).T
        return bounded, logs

    def constrain(self, x: Array) -> Params:
        return {k: self._map(k)(v) for k, v in _split(x, self._free_shapes()).items()}

    def log_jacobian(self, x: Array) -> Array:
        parts = ((self._map(k), v) for k, v in _split(x, self._free_shapes()).items())
        return sum((jnp.sum(m.log_abs_det_jacobian(v, m(v))) for m, v in parts), x.dtype.type(0))

    def unconstrain(self, params: Params) -> Array:
        return joined({name: self._map(name).inv(params[name]) for name in self.shapes})

    def by_name(self, values: Any) -> Params:
        """Constrained values (…, size), as parameters."""
        return _split(values, self.shapes)

    def rescaled(self, values: Array, log_factor: Array) -> tuple[Array, Array]:
        """The coordinates of some values when every variance-like parameter is multiplied by one
        factor, and their slope in its log.

        Such a parameter stays valid at any positive multiple, but not when negated.
        """

        def coordinates(log_factor: Array) -> Array:
            params = {}
            for name, value in self.by_name(values).items():
                valid = self.constraints[name]
                cone = jnp.all(valid(1e6 * value) & valid(1e-6 * value) & ~valid(-value))
                params[name] = value * jnp.where(cone, jnp.exp(log_factor), 1)
            return self.unconstrain(params)

        return jax.jvp(coordinates, (log_factor,), (jnp.ones_like(log_factor),))


def _split(vector: Any, shapes: dict[str, tuple[int, ...]]) -> Params:
    parts, start = {}, 0
    for name in sorted(shapes):
        end = start + math.prod(shapes[name])
        parts[name] = vector[..., start:end].reshape((*vector.shape[:-1], *shapes[name]))
        start = end
    return parts


def joined(params: Params, leading: int = 0) -> Any:
    """Parameters as one vector, after some leading axes."""
    parts = [
        own.reshape(*own.shape[:leading], math.prod(own.shape[leading:]))
        for own in map(params.__getitem__, sorted(params))
    ]
    return namespace(parts).concatenate(parts, axis=-1)


def checked_parameters(
    init: Mapping[str, Any], given: Mapping[str, Constraint] | None
) -> tuple[Params, Space]:
    """The starting values as arrays, and their space."""
    if not isinstance(init, Mapping) or not init:
        raise TypeError(f"init must be a dict of starting values, by name, not {init!r}.")
    own = dict(given or {})
    if unknown := [name for name in own if name not in init]:
        raise ValueError(f"constraints names {unknown}, but init has only {list(init)}.")
    params = {}
    for name, start in init.items():
        value = params[name] = as_floats(f"init[{name!r}]", start).astype(jnp.result_type(float))
        constraint = own.setdefault(name, constraints.real)
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints[{name!r}] must be a NumPyro constraint, such as "
                f"numpyro.distributions.constraints.positive, not {constraint!r}."
            )
        inside = is_inside(constraint, value)
        if not is_traced(inside) and not inside:
            raise ValueError(
                f"init[{name!r}] is {value}, which is not strictly inside its constraint, "
                f"{constraint}."
            )
    return params, Space(own, {name: value.shape for name, value in params.items()})
