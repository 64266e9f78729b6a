"""Keys for values that may change, such as a user's object, function or class."""

import dis
import enum
import functools
import sys
import types
from collections.abc import Hashable, Iterator

import jax
import numpy as np

from jaxssm.unstable import Tracer

_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {
    *("equinox", "jax", "jaxlib", "jaxssm", "numpy", "numpyro", "optax", "pandas", "scipy")
}
_PLAIN = (type(None), bool, int, str, bytes)
# What Python itself adds to a class, some of it on first use.
_BOOKKEEPING = {"__dict__", "__weakref__", "__slotnames__", "__annotations__", "_abc_impl"}


def is_library(value: type | types.FunctionType | types.ModuleType) -> bool:
    """Whether it comes from Python or from a package that we build on, and so does not change."""
    if isinstance(value, types.FunctionType):  # `functools.wraps` would lend it another's module.
        module = value.__globals__.get("__name__", "")
    else:
        module = value.__module__ if isinstance(value, type) else value.__name__
    return module.partition(".")[0] in _LIBRARIES


def is_fixed(value: object) -> bool:
    """Whether it is a plain value, or a library's function that closes over nothing."""
    if isinstance(value, types.FunctionType):
        return is_library(value) and not value.__closure__
    return type(value) in _PLAIN


@functools.lru_cache(1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return *names, *(name for part in inner for name in _global_names(part))


def _read_by(function: types.FunctionType) -> Iterator[object]:
    yield function.__defaults__, function.__kwdefaults__, vars(function)
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from map(function.__globals__.get, _global_names(function.__code__))


def _snapshot(value: object, seen: dict[int, tuple[int, object]]) -> Hashable:
    def each(*parts: object) -> Hashable:
        seen[id(value)] = len(seen), value
        return tuple(_snapshot(part, seen) for part in parts)

    kind: type = type(value)
    if isinstance(value, (*_PLAIN, enum.Enum)):
        return kind, value
    if id(value) in seen:
        return seen[id(value)][0]
    if isinstance(value, float | complex | np.generic):
        return kind, repr(value)
    if isinstance(value, np.ndarray | jax.Array):
        if isinstance(value, Tracer) or value.dtype == object:
            return object()
        return kind, value.shape, value.dtype, np.asarray(value).tobytes()
    if isinstance(value, tuple | list | set | frozenset | dict):
        return kind, each(*(value.items() if isinstance(value, dict) else value))
    if isinstance(value, type | types.ModuleType) and is_library(value):
        return value
    if isinstance(value, types.FunctionType) and is_library(value):
        return value, each(vars(value).get("__wrapped__"))
    if isinstance(value, types.FunctionType):
        return value.__code__, each(*_read_by(value))
    if isinstance(value, type):
        members = (item for item in vars(value).items() if item[0] not in _BOOKKEEPING)
        return value, each(*value.__bases__, *members)
    if isinstance(value, types.MethodType):
        return kind, each(value.__func__, value.__self__)
    if isinstance(value, staticmethod | classmethod):
        return kind, each(value.__func__)
    if isinstance(value, property):
        return kind, each(value.fget)
    if isinstance(value, functools.partial):
        return kind, each(value.func, value.args, value.keywords)
    if kind is not object and all(map(_has_only_attributes, kind.__mro__)):
        return each(kind, vars(value))
    if not is_library(kind) or isinstance(value, types.ModuleType):
        return object()
    hash(value)  # Otherwise it is mutable.
    return kind, value, each(getattr(value, "__wrapped__", None))


def _has_only_attributes(kind: type) -> bool:
    """Whether all that this class adds to an instance is in the instance's `__dict__`."""
    if kind in (object, types.SimpleNamespace, jax.custom_jvp, jax.custom_vjp):
        return True
    is_open = not is_library(kind) or kind.__module__.startswith(("abc", "numpyro", "typing"))
    return is_open and not vars(kind).get("__slots__")


def snapshot(value: object) -> Hashable:
    """A key for what the value holds now. That of a user's function or class covers the closures
    and globals that it reads. What cannot be looked into gets a key that equals no other."""
    if type(value) in _PLAIN:
        return type(value), value
    try:
        return _snapshot(value, {})
    except (TypeError, ValueError, RecursionError):
        return object()
