"""Splits the arguments of a program into arrays, and a structure that can key a cache."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint, ParameterFreeConstraint
from numpyro.distributions.transforms import Transform

from jaxssm import unstable
from jaxssm.programs.snapshots import is_library, snapshot

_ARRAYS = (np.ndarray, np.floating, np.integer, jax.Array, float)
_Output = TypeVar("_Output", covariant=True)


class TreeFunction(Protocol[_Output]):
    """A pytree that can be called, so that a program takes it as an argument."""

    def __call__(self, *arguments: Any, **keywords: Any) -> _Output: ...


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, unstable.Tracer) for leaf in jax.tree.leaves(value))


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
    kind: Keyed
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
            kind = Keyed(type(leaf), snapshot(type(leaf)))
            parts.append(_Object(kind, _split(unstable.attributes_of(leaf), arrays)))
        else:
            parts.append(Keyed(leaf, snapshot(leaf)))
    return Structure(shape, tuple(parts))


def split(tree: Any) -> tuple[list[Any], Structure]:
    """The arrays and floats in a pytree, and all the rest: its shape, counts, names and options."""
    arrays: list[Any] = []
    return arrays, _split(tree, arrays)


def _instance(kind: type, attributes: dict[str, Any]) -> object:
    instance: object = object.__new__(kind)
    vars(instance).update(attributes)
    return instance


def join(structure: Structure, arrays: Iterator[Any]) -> Any:
    def leaf(part: Any) -> Any:
        if isinstance(part, _Object):
            return _instance(part.kind.value, join(part.attributes, arrays))
        return next(arrays) if part is None else part.value

    return jax.tree.unflatten(structure.tree, [leaf(part) for part in structure.leaves])


class _Static:
    """A value that equals another if both held the same when they were made."""

    def __init__(self, value: Any) -> None:
        self._value = value.copy() if isinstance(value, np.ndarray) else value
        self._key = snapshot(self._value)

    def read(self) -> Any:
        if snapshot(self._value) != self._key:
            self._key = object()  # What is traced from it now must serve no other.
        return self._value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key

    def __hash__(self) -> int:
        return hash(type(self._value))


@jax.tree_util.register_pytree_node_class
class _StandIn:
    """A node that unflattens to the value or, given attributes, to an instance of that class."""

    def __init__(self, value: object, attributes: dict[str, Any] | None = None) -> None:
        self.static, self.attributes = _Static(value), attributes

    def tree_flatten(self) -> tuple[tuple, _Static]:
        return (self.attributes,), self.static

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple) -> object:
        (attributes,) = children
        return static.read() if attributes is None else _instance(static.read(), attributes)


def _stand_in(instance: object) -> _StandIn:
    """A number or NumPy array stays as it is unless its class declares it to be data, for the
    class's methods may branch on it."""
    kind, attributes = type(instance), unstable.attributes_of(instance)
    data_types: dict[str, tuple[type, ...]]
    if issubclass(kind, Distribution):
        data_types = dict.fromkeys(unstable.data_fields(kind), (*_ARRAYS, int))
    else:
        data_types = dict.fromkeys(attributes if is_library(kind) else (), _ARRAYS)

    def replace(name: str, leaf: object) -> object:
        is_array = isinstance(leaf, data_types.get(name, jax.Array)) and not isinstance(leaf, bool)
        if is_array or isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        return _stand_in(leaf) if _is_object(leaf) else _StandIn(leaf)

    for name, value in attributes.items():
        attributes[name] = jax.tree.map(functools.partial(replace, name), value, is_leaf=_is_object)
    return _StandIn(kind, attributes)


def flatten_whole(tree: Any) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, with a structure from which a distribution gets back every attribute."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_object)
    if not any(map(_is_object, leaves)):
        return leaves, structure
    stand_ins = [_stand_in(leaf) if _is_object(leaf) else leaf for leaf in leaves]
    return jax.tree.flatten(jax.tree.unflatten(structure, stand_ins))
