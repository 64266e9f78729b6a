"""Splits the arguments of a program into arrays, and a structure that can key a cache."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator
from types import ModuleType
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint, ParameterFreeConstraint
from numpyro.distributions.transforms import Transform

from jaxssm import unstable
from jaxssm.aliases import AnyArray, ArrayInput, PyTree
from jaxssm.programs.snapshots import is_library, snapshot

# A leaf that a program takes as an argument. Any other leaf is part of its structure.
ArrayLeaf: TypeAlias = AnyArray | np.floating | np.integer | float
_ARRAY_TYPES = (np.ndarray, np.floating, np.integer, jax.Array, float)

_Output = TypeVar("_Output", covariant=True)
_Value = TypeVar("_Value", covariant=True)


class TreeFunction(Protocol[_Output]):
    """A function that is also a pytree, so that a program can take it as an argument."""

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> _Output: ...


def is_traced(value: object) -> bool:
    """Returns whether any leaf of a pytree is one of JAX's tracers."""
    return any(isinstance(leaf, unstable.Tracer) for leaf in jax.tree.leaves(value))


def array_namespace(*values: object) -> ModuleType:
    """Returns NumPy, which compiles nothing, or `jax.numpy` if any leaf is a JAX array."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def to_device(value: ArrayInput) -> jax.Array:
    """Returns the value as a JAX array that shares no memory with a NumPy one.

    Unlike `jnp.asarray`, this compiles nothing.
    """
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


@dataclasses.dataclass(frozen=True)
class Static(Generic[_Value]):
    """A value that a program is compiled for. It equals another if their keys are equal."""

    value: _Value = dataclasses.field(compare=False)
    key: Hashable


class Structure(NamedTuple):
    """All of a pytree but its arrays.

    Attributes:
        treedef: its containers.
        leaves: what stands at each leaf, with None for an array.
    """

    treedef: PyTreeDef
    leaves: tuple["Static[object] | _ObjectStructure | None", ...]


class _ObjectStructure(NamedTuple):
    """All of a NumPyro distribution, transform or constraint but its arrays."""

    cls: Static[type]
    attributes: Structure


def _is_numpyro_object(node: object) -> bool:
    """Returns whether the node is one of NumPyro's objects that we flatten ourselves.

    NumPyro's flattening drops the attributes of a user's class, and orders the others differently
    in each process.
    """
    if not isinstance(node, Distribution | Transform | Constraint):
        return False
    return not isinstance(node, ParameterFreeConstraint)


def _extract_arrays(tree: object, arrays: list[ArrayLeaf]) -> Structure:
    """Appends the pytree's arrays to `arrays`, and returns its structure."""
    leaves, treedef = jax.tree.flatten(tree, is_leaf=_is_numpyro_object)
    static_leaves: list[Static[object] | _ObjectStructure | None] = []
    for leaf in leaves:
        if isinstance(leaf, _ARRAY_TYPES):
            arrays.append(leaf)
            static_leaves.append(None)
        elif _is_numpyro_object(leaf):
            cls = Static(type(leaf), snapshot(type(leaf)))
            attributes = _extract_arrays(unstable.attributes_of(leaf), arrays)
            static_leaves.append(_ObjectStructure(cls, attributes))
        else:
            static_leaves.append(Static(leaf, snapshot(leaf)))
    return Structure(treedef, tuple(static_leaves))


def split_arrays(tree: object) -> tuple[list[ArrayLeaf], Structure]:
    """Returns a pytree's arrays and floats, and the rest: its shape, counts, names and options."""
    arrays: list[ArrayLeaf] = []
    structure = _extract_arrays(tree, arrays)
    return arrays, structure


def _build_instance(cls: type, attributes: dict[str, object]) -> object:
    """Returns an instance with these attributes, without running the class's `__init__`."""
    instance: object = object.__new__(cls)
    vars(instance).update(attributes)
    return instance


def join_arrays(structure: Structure, arrays: Iterator[object]) -> PyTree:
    """Rebuilds the pytree that `split_arrays` took apart, taking as many arrays as it needs."""

    def rebuild_leaf(leaf: Static[object] | _ObjectStructure | None) -> object:
        if isinstance(leaf, _ObjectStructure):
            return _build_instance(leaf.cls.value, join_arrays(leaf.attributes, arrays))
        return next(arrays) if leaf is None else leaf.value

    return jax.tree.unflatten(structure.treedef, [rebuild_leaf(leaf) for leaf in structure.leaves])


class _MutableStatic(Generic[_Value]):
    """A value that may change. It equals another if both held the same when they were wrapped."""

    def __init__(self, value: _Value) -> None:
        self._value = value.copy() if isinstance(value, np.ndarray) else value
        self._key = snapshot(self._value)

    def read(self) -> _Value:
        if snapshot(self._value) != self._key:
            # The value has changed, so what is traced from it must not be shared with any other.
            self._key = object()
        return self._value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _MutableStatic) and self._key == other._key

    def __hash__(self) -> int:
        return hash(type(self._value))


@jax.tree_util.register_pytree_node_class
class _StandIn:
    """A pytree node that unflattens to `value`.

    With `attributes`, `value` is a class, and the node unflattens to an instance that has them.
    """

    def __init__(self, value: object, attributes: dict[str, object] | None = None) -> None:
        self.static = _MutableStatic(value)
        self.attributes = attributes

    def tree_flatten(self) -> tuple[tuple, _MutableStatic]:
        return (self.attributes,), self.static

    @classmethod
    def tree_unflatten(cls, static: _MutableStatic, children: tuple) -> object:
        (attributes,) = children
        return static.read() if attributes is None else _build_instance(static.read(), attributes)


def _build_stand_in(instance: object) -> _StandIn:
    """Returns a node whose leaves are the arrays of one of NumPyro's objects.

    A number or NumPy array is static unless the class declares it to be data, because the class's
    methods may branch on it.
    """
    cls = type(instance)
    attributes = unstable.attributes_of(instance)
    array_types: dict[str, tuple[type, ...]]  # what counts as an array, by the attribute's name
    if issubclass(cls, Distribution):
        array_types = dict.fromkeys(unstable.data_fields(cls), (*_ARRAY_TYPES, int))
    else:
        array_types = dict.fromkeys(attributes if is_library(cls) else (), _ARRAY_TYPES)

    def wrap_unless_array(name: str, leaf: object) -> object:
        is_array = isinstance(leaf, array_types.get(name, jax.Array)) and not isinstance(leaf, bool)
        if is_array or isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        return _build_stand_in(leaf) if _is_numpyro_object(leaf) else _StandIn(leaf)

    for name, attribute in attributes.items():
        wrap_leaf = functools.partial(wrap_unless_array, name)
        attributes[name] = jax.tree.map(wrap_leaf, attribute, is_leaf=_is_numpyro_object)
    return _StandIn(cls, attributes)


def flatten_with_attributes(tree: object) -> tuple[list[object], PyTreeDef]:
    """Flattens a pytree so that a distribution gets back every attribute when it is unflattened."""
    leaves, treedef = jax.tree.flatten(tree, is_leaf=_is_numpyro_object)
    if not any(map(_is_numpyro_object, leaves)):
        return leaves, treedef
    stand_ins = [_build_stand_in(leaf) if _is_numpyro_object(leaf) else leaf for leaf in leaves]
    return jax.tree.flatten(jax.tree.unflatten(treedef, stand_ins))
