"""Cache keys for values that may change, such as a user's object, function or class."""

import dis
import enum
import functools
import sys
import types
from collections.abc import Hashable, Iterator

import jax
import numpy as np

from jaxssm.unstable import Tracer

_PACKAGES = {"equinox", "jax", "jaxlib", "jaxssm", "numpy", "numpyro", "optax", "pandas", "scipy"}
_LIBRARIES = (sys.stdlib_module_names - {"__main__"}) | _PACKAGES
_PLAIN_TYPES = (type(None), bool, int, str, bytes)
# What Python itself adds to a class, some of it on first use.
_BOOKKEEPING = {"__dict__", "__weakref__", "__slotnames__", "__annotations__", "_abc_impl"}


def is_library(value: type | types.FunctionType | types.ModuleType) -> bool:
    """Returns whether a class, function or module comes from Python or a package that we build on.

    Such a value is taken not to change.
    """
    if isinstance(value, types.FunctionType):  # `functools.wraps` would lend it another's module.
        module = value.__globals__.get("__name__", "")
    elif isinstance(value, type):
        module = value.__module__
    else:
        module = value.__name__
    package, _, _ = module.partition(".")
    return package in _LIBRARIES


def is_immutable(value: object) -> bool:
    """Returns whether the value is a plain one, or a library's function without a closure."""
    if isinstance(value, types.FunctionType):
        return is_library(value) and not value.__closure__
    return type(value) in _PLAIN_TYPES


@functools.lru_cache(1024)
def _find_global_names(code: types.CodeType) -> tuple[str, ...]:
    """Returns the global names that some code reads, and that the functions within it read."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names.extend(_find_global_names(constant))
    return tuple(names)


def _find_values_read(function: types.FunctionType) -> Iterator[object]:
    """Yields a function's defaults and attributes, its closure, and the globals that it reads."""
    yield function.__defaults__, function.__kwdefaults__, vars(function)
    for cell in function.__closure__ or ():
        yield cell.cell_contents
    yield from map(function.__globals__.get, _find_global_names(function.__code__))


def _build_key(value: object, visited: dict[int, tuple[int, object]]) -> Hashable:
    """Returns the key of `snapshot`, by recursion. Raises TypeError for a mutable library object.

    Args:
        visited: by `id`, each value already entered and its number in the order of visits. That
            number is the key of a value that is met again, so that cycles end. The value is kept
            so that no other takes its `id`.
    """

    def visit(*parts: object) -> Hashable:
        visited[id(value)] = len(visited), value
        return tuple(_build_key(part, visited) for part in parts)

    cls: type = type(value)
    if isinstance(value, (*_PLAIN_TYPES, enum.Enum)):
        return cls, value
    if id(value) in visited:
        visit_number, _ = visited[id(value)]
        return visit_number
    if isinstance(value, float | complex | np.generic):
        return cls, repr(value)
    if isinstance(value, np.ndarray | jax.Array):
        if isinstance(value, Tracer) or value.dtype == object:
            return object()
        return cls, value.shape, value.dtype, np.asarray(value).tobytes()
    if isinstance(value, dict):
        return cls, visit(*value.items())
    if isinstance(value, tuple | list | set | frozenset):
        return cls, visit(*value)
    if isinstance(value, type | types.ModuleType) and is_library(value):
        return value
    if isinstance(value, types.FunctionType) and is_library(value):
        return value, visit(vars(value).get("__wrapped__"))
    if isinstance(value, types.FunctionType):
        return value.__code__, visit(*_find_values_read(value))
    if isinstance(value, type):
        members = (
            (name, member) for name, member in vars(value).items() if name not in _BOOKKEEPING
        )
        return value, visit(*value.__bases__, *members)
    if isinstance(value, types.MethodType):
        return cls, visit(value.__func__, value.__self__)
    if isinstance(value, staticmethod | classmethod):
        return cls, visit(value.__func__)
    if isinstance(value, property):
        return cls, visit(value.fget)
    if isinstance(value, functools.partial):
        return cls, visit(value.func, value.args, value.keywords)
    if cls is not object and all(map(_has_only_attributes, cls.__mro__)):
        return visit(cls, vars(value))
    if not is_library(cls) or isinstance(value, types.ModuleType):
        return object()
    hash(value)  # A value that has no hash is mutable.
    return cls, value, visit(getattr(value, "__wrapped__", None))


def _has_only_attributes(cls: type) -> bool:
    """Returns whether all that this class adds to an instance is in the instance's `__dict__`."""
    if cls in (object, types.SimpleNamespace, jax.custom_jvp, jax.custom_vjp):
        return True
    is_inspectable = not is_library(cls) or cls.__module__.startswith(("abc", "numpyro", "typing"))
    return is_inspectable and not vars(cls).get("__slots__")


def snapshot(value: object) -> Hashable:
    """Returns a key for what the value holds at this moment.

    The key of a user's function or class covers the closures and globals that it reads. A value
    that cannot be inspected gets a key that equals no other.
    """
    if type(value) in _PLAIN_TYPES:
        return type(value), value
    try:
        return _build_key(value, {})
    except (TypeError, ValueError, RecursionError):
        return object()
