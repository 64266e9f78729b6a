"""Keys for traced operations, which are equal if the operations compute the same.

An array inside an operation counts by its contents. The functions here append each such array to
`captured`, so that the caller can tell later whether a user has refilled it. Their `order` is the
number of derivatives of a custom rule that are still to be compared.
"""

import contextlib
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxssm import unstable
from jaxssm.programs.cache import tracing_lock
from jaxssm.programs.snapshots import is_immutable
from jaxssm.unstable import ClosedJaxpr, Jaxpr, Literal, Tracer


def build_array_key(array: object) -> Hashable:
    """Returns a key for an array's contents. A tracer or a random key counts by its identity."""
    dtype = None if isinstance(array, Tracer) else getattr(array, "dtype", None)
    if isinstance(dtype, np.dtype):
        values = np.asarray(array)
        return values.shape, dtype, values.tobytes()
    if hasattr(array, "dtype"):
        return id(array)
    cls: type = type(array)
    return cls, repr(array)


def _build_parameter_key(parameter: object, captured: list[object], order: int) -> Hashable:
    """Returns a key for one parameter of an operation.

    A function, such as a callback or the rule of a `custom_vjp`, equals only itself.
    """
    if isinstance(parameter, tuple | list):
        return tuple(_build_parameter_key(part, captured, order) for part in parameter)
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        jaxpr = parameter.jaxpr if isinstance(parameter, ClosedJaxpr) else parameter
        return _build_jaxpr_key(jaxpr, getattr(parameter, "consts", ()), captured, order)
    return (type(parameter), parameter) if isinstance(parameter, Hashable) else object()


def _build_jaxpr_key(
    jaxpr: Jaxpr, constants: Sequence[object], captured: list[object], order: int
) -> Hashable:
    """Returns a key for a jaxpr, in which each variable counts by where it is defined."""
    positions: dict[object, Hashable] = {
        variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])
    }

    def capture(array: object) -> Hashable:
        captured.append(array)
        return build_array_key(array)

    def identify(atoms: Sequence[object]) -> Hashable:
        return tuple(
            capture(atom.val) if isinstance(atom, Literal) else positions[atom] for atom in atoms
        )

    steps = []
    for equation in jaxpr.eqns:
        params_key = build_params_key(equation.params, captured, order)
        steps.append((equation.primitive, params_key, identify(equation.invars)))
        for i, variable in enumerate(equation.outvars):
            positions[variable] = len(steps), i
    input_types = tuple(variable.aval for variable in jaxpr.invars)
    return input_types, tuple(map(capture, constants)), tuple(steps), identify(jaxpr.outvars)


def _build_rule_key(params: Mapping[str, object], captured: list[object], order: int) -> Hashable:
    """Returns a key for the rule of a `custom_jvp`.

    A library's rule counts by its functions and static arguments, and any other by its operations.
    One that cannot be traced equals only itself.
    """
    if not order:
        return None
    parts = unstable.rule_parts(params)
    if parts and all(map(is_immutable, parts)):
        return parts
    # A rule that takes symbolic zeros has another trace for each set of zeros.
    if not params.get("symbolic_zeros", True):
        # A rule that fails to trace is no error, because nothing may ever need it.
        with contextlib.suppress(Exception), tracing_lock:
            jaxpr, constants = unstable.trace_jvp_rule(params)
            return _build_jaxpr_key(jaxpr, constants, captured, order - 1)
    return _build_parameter_key(params["jvp_jaxpr_fun"], captured, order)


def build_params_key(params: Mapping[str, object], captured: list[object], order: int) -> Hashable:
    """Returns a key for all the parameters of an operation."""
    keys = []
    for name, parameter in params.items():
        if name == "jvp_jaxpr_fun":
            keys.append((name, _build_rule_key(params, captured, order)))
        else:
            keys.append((name, _build_parameter_key(parameter, captured, order)))
    return tuple(keys)
