"""A staged function in plain parts, from which it can be traced again. So even a lambda pickles.

A primitive goes by its name, and a program within an operation as staged code of its own.
"""

import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxssm.native import axes
from jaxssm.programs.staged import ORDER, Code, Staged, Step, stage
from jaxssm.unstable import ClosedJaxpr, Jaxpr, Primitive, bind, jaxpr_as_fun


@functools.cache
def _primitives() -> dict[str, Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax")]
    values = (value for module in modules for value in list(vars(module).values()))
    return {value.name: value for value in values if isinstance(value, Primitive)}


class _Frozen(NamedTuple):
    """A staged function in plain parts."""

    steps: list[tuple]
    outputs: tuple
    constants: list[Any]
    numbers: Any
    types: list[tuple]  # of its arguments
    closed: bool = True


class _Rule(NamedTuple):
    """A function with a derivative of its own."""

    value: _Frozen
    derivative: _Frozen | None


def _examples(types: list[tuple]) -> list[Any]:
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]


def _freeze(function: Any, avals: Any, order: int) -> _Frozen:
    types = [(own.shape, own.dtype, own.weak_type) for own in avals]
    staged = stage(lambda *args: jax.tree.leaves(function(*args)), *_examples(types))[0]
    steps = [_frozen_step(step, order) for step in staged.code.steps]
    return _Frozen(steps, staged.code.outputs, staged.constants, staged.numbers, types)


def _frozen_value(value: Any, order: int) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        closed = value if isinstance(value, ClosedJaxpr) else ClosedJaxpr(value, ())
        frozen = _freeze(jaxpr_as_fun(closed), closed.in_avals, order)
        return frozen._replace(closed=closed is value)
    return tuple(_frozen_value(own, order) for own in value) if type(value) is tuple else value


def _derivative(step: Step) -> tuple[Callable[..., Any], list[Any]]:
    """A custom rule, as a function of the operands and their tangents; and the types of those."""
    types = step.params["call_jaxpr"].in_avals
    moving = [i for i, aval in enumerate(types) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    moving = [i for i in moving if i >= step.params["num_consts"]]

    def derivative(*args: Any) -> Any:
        def value(*moved: Any) -> Any:
            operands = dict(enumerate(args[: len(types)])) | dict(zip(moving, moved, strict=True))
            return bind(step.primitive, step.params, *operands.values())

        return jax.jvp(value, [args[i] for i in moving], list(args[len(types) :]))[1]

    return derivative, [*types, *(types[i] for i in moving)]


def _frozen_rule(step: Step, order: int) -> _Rule:
    inner = step.params["call_jaxpr"]
    rule = _freeze(*_derivative(step), order - 1) if order else None
    return _Rule(_freeze(jaxpr_as_fun(inner), inner.in_avals, order), rule)


def _frozen_step(step: Step, order: int) -> tuple:
    name = step.primitive.name
    if name == "custom_jvp_call":
        return _frozen_rule(step, order), step.params["num_consts"], *step[2:]
    if _primitives().get(name) is not step.primitive or (
        any(map(callable, step.params.values())) and "call" in name
    ):
        raise pickle.PicklingError(f"A function that uses the operation {name} cannot be pickled.")
    return name, {key: _frozen_value(value, order) for key, value in step.params.items()}, *step[2:]


def _function(frozen: _Frozen) -> Staged:
    structure = jax.tree.structure([0] * len(frozen.outputs))
    return Staged(frozen.constants, frozen.numbers, thawed(frozen.steps, frozen.outputs), structure)


def _thawed_value(value: Any) -> Any:
    if isinstance(value, _Frozen):
        closed = jax.make_jaxpr(lambda *args: _function(value)(*args))(*_examples(value.types))
        return closed if value.closed else closed.jaxpr
    return tuple(map(_thawed_value, value)) if type(value) is tuple else value


def _custom_jvp(value: Staged, derivative: Callable[[], Staged], constants: int) -> jax.custom_jvp:
    function = jax.custom_jvp(lambda *args: value(*args))

    @function.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        moving = [change for change in tangents[constants:] if change.dtype != jax.dtypes.float0]
        return function(*primals), axes.alike(derivative()(*primals, *moving), primals)

    return function


def _stage_as_traced(function: Callable[..., Any], types: list[Any]) -> Staged:
    """On the mesh for which these types were made."""
    mesh = max((aval.sharding.mesh for aval in types), key=lambda mesh: mesh.size, default=None)
    with jax.sharding.use_abstract_mesh(mesh or jax.sharding.get_abstract_mesh()):
        return stage(function, *types)[0]


def with_rule(step: Step) -> Callable[..., Any]:
    """An operation that has a derivative of its own, as a function of arrays on any mesh. Each
    order of derivative is staged when it is asked for."""
    inner, constants = step.params["call_jaxpr"], step.params["num_consts"]
    value = _stage_as_traced(jaxpr_as_fun(inner), inner.in_avals)
    return _custom_jvp(value, lambda: _stage_as_traced(*_derivative(step)), constants)


def retyped(params: dict[str, Any], operands: list[Any]) -> dict[str, Any]:
    """Of a loop or branch, for operands that differ along the same axes of a `shard_map`."""

    def retrace(inner: Any) -> Any:
        if not isinstance(inner, ClosedJaxpr):
            return tuple(map(retrace, inner)) if type(inner) is tuple else inner
        function = _stage_as_traced(jaxpr_as_fun(inner), inner.in_avals)
        like, varying = jax.typeof(operands[0]), axes.axes_of(operands)
        whole = like.sharding.update(spec=jax.sharding.PartitionSpec())
        types = [
            aval.update(sharding=whole, manual_axis_type=like.manual_axis_type)
            for aval in inner.in_avals
        ]
        return jax.make_jaxpr(lambda *args: axes.varying(function(*args), varying))(*types)

    return {name: retrace(value) for name, value in params.items()}


def _thawed_step(kind: Any, params: Any, *rest: Any) -> Step:
    if not isinstance(kind, _Rule):
        return Step(_primitives()[kind], {k: _thawed_value(v) for k, v in params.items()}, *rest)

    @functools.cache
    def derivative() -> Staged:
        if kind.derivative is None:
            raise NotImplementedError(f"A pickled function keeps {ORDER} of its own derivatives.")
        return _function(kind.derivative)

    function = _custom_jvp(_function(kind.value), derivative, params)
    equation = jax.make_jaxpr(function)(*_examples(kind.value.types)).eqns[-1]
    return Step(equation.primitive, equation.params, *rest)


def thawed(steps: list[tuple], outputs: tuple) -> Code:
    return Code([_thawed_step(*step) for step in steps], outputs)


def reduced(code: Code) -> tuple:
    """For `Code.__reduce__`."""
    return thawed, ([_frozen_step(step, ORDER) for step in code.steps], code.outputs)
