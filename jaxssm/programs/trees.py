"""Splits the arguments of a program into arrays, and a structure that can key a cache."""

import dataclasses
from collections.abc import Hashable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint, ParameterFreeConstraint
from numpyro.distributions.transforms import Transform

_ARRAYS = (np.ndarray, np.floating, np.integer, jax.Array, float)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*values: Any) -> ModuleType:
    """NumPy, which compiles nothing, unless some value is one of JAX's arrays or tracers."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def to_device(value: Any) -> jax.Array:
    """A JAX array that shares no memory with a NumPy one. Unlike `jnp.asarray`, it compiles
    nothing."""
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A part of the structure that equals another if their keys do."""

    value: Any = dataclasses.field(compare=False)
    key: Any


class Structure(NamedTuple):
    tree: Any
    leaves: tuple[Hashable, ...]  # None for an array


class _Object(NamedTuple):
    kind: type
    attributes: Structure


def _is_object(node: Any) -> bool:
    """NumPyro's own flattening drops the attributes of a user's class, and orders the others
    differently in each process."""
    return isinstance(node, Distribution | Transform | Constraint) and not isinstance(
        node, ParameterFreeConstraint
    )


def _split(tree: Any, arrays: list[Any]) -> Structure:
    leaves, shape = jax.tree.flatten(tree, is_leaf=_is_object)
    parts: list[Hashable] = []
    for leaf in leaves:
        if isinstance(leaf, _ARRAYS):
            arrays.append(leaf)
            parts.append(None)
        elif _is_object(leaf):
            attributes = dict(vars(leaf))
            if isinstance(leaf, Transform) and not hasattr(attributes.get("_inv"), "domain"):
                attributes = attributes | {"_inv": None}  # a cache of the inverse
            parts.append(_Object(type(leaf), _split(attributes, arrays)))
        else:
            parts.append(
                Keyed(leaf, (type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)))
            )
    return Structure(shape, tuple(parts))


def split(tree: Any) -> tuple[list[Any], Structure]:
    """The arrays and floats in a pytree, and all the rest: its shape, counts, names and options."""
    arrays: list[Any] = []
    return arrays, _split(tree, arrays)


def join(structure: Structure, arrays: Iterator[Any]) -> Any:
    def leaf(part: Any) -> Any:
        if not isinstance(part, _Object):
            return next(arrays) if part is None else part.value
        instance: Any = object.__new__(part.kind)
        vars(instance).update(join(part.attributes, arrays))
        return instance

    return jax.tree.unflatten(structure.tree, [leaf(part) for part in structure.leaves])
