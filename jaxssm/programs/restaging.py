"""Traces the parts of a staged function again: after pickling, and for another mesh of devices.

For pickling, staged code is "frozen" into plain parts, and "thawed" from them, so even a lambda
pickles. A primitive is stored by its name, and a jaxpr within an operation as frozen code.
"""

import functools
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.native import axes
from jaxssm.programs.staged import (
    MAX_DERIVATIVE_ORDER,
    Code,
    OperandSource,
    Staged,
    Step,
    StepParams,
    StepShapes,
    stage,
)
from jaxssm.unstable import ClosedJaxpr, Jaxpr, Primitive, bind, jaxpr_as_fun

# The shape and dtype of an argument, and whether its type is weak.
_ArgumentType: TypeAlias = tuple[tuple[int, ...], np.dtype, bool]


class _FrozenFunction(NamedTuple):
    """A staged function in plain parts. `is_closed` says whether it stands for a `ClosedJaxpr`."""

    steps: list["_FrozenStep"]
    outputs: tuple[OperandSource, ...]
    constants: list[AnyArray]
    numbers: AnyArray
    argument_types: list[_ArgumentType]
    is_closed: bool = True


class _FrozenPrimitive(NamedTuple):
    """One of JAX's operations, with any jaxprs among its parameters frozen."""

    name: str
    params: StepParams


class _FrozenCustomJvp(NamedTuple):
    """A function with a custom derivative, which is None beyond the highest order that is kept."""

    function: _FrozenFunction
    derivative: _FrozenFunction | None
    num_constants: int


class _FrozenStep(NamedTuple):
    """A `Step` in plain parts."""

    operation: _FrozenPrimitive | _FrozenCustomJvp
    inputs: tuple[OperandSource, ...]
    input_shapes: StepShapes
    output_shapes: StepShapes


@functools.cache
def _find_primitives() -> dict[str, Primitive]:
    """Returns by name the primitives in the loaded modules of JAX and of this library."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax")]
    primitives = {}
    for module in modules:
        for member in list(vars(module).values()):
            if isinstance(member, Primitive):
                primitives[member.name] = member
    return primitives


def _build_examples(argument_types: list[_ArgumentType]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)
        for shape, dtype, is_weak in argument_types
    ]


def _extract_derivative(step: Step) -> tuple[Callable[..., object], list]:
    """Returns a step's custom rule as a function of its operands and tangents, and their types.

    Only the floating-point operands that are not constants have tangents.
    """
    avals = step.params["call_jaxpr"].in_avals
    differentiable = [
        i
        for i, aval in enumerate(avals)
        if jnp.issubdtype(aval.dtype, jnp.inexact) and i >= step.params["num_consts"]
    ]

    def derivative(*args: jax.Array) -> object:
        operands = args[: len(avals)]
        tangents = args[len(avals) :]

        def apply_step(*primals: jax.Array) -> object:
            merged = dict(enumerate(operands)) | dict(zip(differentiable, primals, strict=True))
            return bind(step.primitive, step.params, *merged.values())

        primals = [operands[i] for i in differentiable]
        _, output_tangents = jax.jvp(apply_step, primals, list(tangents))
        return output_tangents

    tangent_avals = [avals[i] for i in differentiable]
    return derivative, [*avals, *tangent_avals]


def _build_custom_jvp(
    staged: Staged, get_derivative: Callable[[], Staged], num_constants: int
) -> jax.custom_jvp:
    """Returns a staged function with a custom derivative, which is fetched when it is needed."""
    function = jax.custom_jvp(lambda *args: staged(*args))

    @function.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        float_tangents = [
            tangent for tangent in tangents[num_constants:] if tangent.dtype != jax.dtypes.float0
        ]
        outputs = function(*primals)
        output_tangents = get_derivative()(*primals, *float_tangents)
        return outputs, axes.with_shared_axes(output_tangents, primals)

    return function


def _freeze_function(
    function: Callable[..., object], avals: Sequence, order: int
) -> _FrozenFunction:
    """Freezes a function of arrays of these types, with `order` derivatives of its custom rules."""
    argument_types = [(aval.shape, aval.dtype, aval.weak_type) for aval in avals]
    examples = _build_examples(argument_types)
    staged, _ = stage(lambda *args: jax.tree.leaves(function(*args)), *examples)
    steps = [_freeze_step(step, order) for step in staged.code.steps]
    return _FrozenFunction(
        steps, staged.code.outputs, staged.constants, staged.numbers, argument_types
    )


def _freeze_parameter(parameter: object, order: int) -> object:
    if isinstance(parameter, ClosedJaxpr | Jaxpr):
        closed = parameter if isinstance(parameter, ClosedJaxpr) else ClosedJaxpr(parameter, ())
        frozen = _freeze_function(jaxpr_as_fun(closed), closed.in_avals, order)
        return frozen._replace(is_closed=closed is parameter)
    if type(parameter) is tuple:
        return tuple(_freeze_parameter(part, order) for part in parameter)
    return parameter


def _freeze_custom_jvp(step: Step, order: int) -> _FrozenCustomJvp:
    jaxpr = step.params["call_jaxpr"]
    frozen_derivative = None
    if order:
        derivative, avals = _extract_derivative(step)
        frozen_derivative = _freeze_function(derivative, avals, order - 1)
    frozen_function = _freeze_function(jaxpr_as_fun(jaxpr), jaxpr.in_avals, order)
    return _FrozenCustomJvp(frozen_function, frozen_derivative, step.params["num_consts"])


def _freeze_primitive(step: Step, order: int) -> _FrozenPrimitive:
    name = step.primitive.name
    is_registered = _find_primitives().get(name) is step.primitive
    calls_python = "call" in name and any(map(callable, step.params.values()))
    if not is_registered or calls_python:
        raise pickle.PicklingError(
            f"A function that uses the operation {name} cannot be pickled. Write it without that "
            "operation, or make the model in the process that uses it."
        )
    params = {key: _freeze_parameter(parameter, order) for key, parameter in step.params.items()}
    return _FrozenPrimitive(name, params)


def _freeze_step(step: Step, order: int) -> _FrozenStep:
    operation: _FrozenPrimitive | _FrozenCustomJvp
    if step.primitive.name == "custom_jvp_call":
        operation = _freeze_custom_jvp(step, order)
    else:
        operation = _freeze_primitive(step, order)
    return _FrozenStep(operation, step.inputs, step.input_shapes, step.output_shapes)


def _thaw_function(frozen: _FrozenFunction) -> Staged:
    list_structure = jax.tree.structure([0] * len(frozen.outputs))
    code = _thaw_code(frozen.steps, frozen.outputs)
    return Staged(frozen.constants, frozen.numbers, code, list_structure)


def _thaw_parameter(parameter: object) -> object:
    if isinstance(parameter, _FrozenFunction):
        examples = _build_examples(parameter.argument_types)
        closed = jax.make_jaxpr(lambda *args: _thaw_function(parameter)(*args))(*examples)
        return closed if parameter.is_closed else closed.jaxpr
    return tuple(map(_thaw_parameter, parameter)) if type(parameter) is tuple else parameter


def _thaw_custom_jvp(frozen: _FrozenCustomJvp) -> tuple[Primitive, StepParams]:
    @functools.cache
    def thaw_derivative() -> Staged:
        if frozen.derivative is None:
            raise NotImplementedError(
                f"A pickled function keeps {MAX_DERIVATIVE_ORDER} of its own derivatives. For a "
                "higher one, make the model in the process that uses it."
            )
        return _thaw_function(frozen.derivative)

    staged = _thaw_function(frozen.function)
    function = _build_custom_jvp(staged, thaw_derivative, frozen.num_constants)
    examples = _build_examples(frozen.function.argument_types)
    equation = jax.make_jaxpr(function)(*examples).eqns[-1]
    return equation.primitive, equation.params


def _thaw_step(frozen: _FrozenStep) -> Step:
    operation = frozen.operation
    if isinstance(operation, _FrozenCustomJvp):
        primitive, params = _thaw_custom_jvp(operation)
    else:
        primitive = _find_primitives()[operation.name]
        params = {key: _thaw_parameter(parameter) for key, parameter in operation.params.items()}
    return Step(primitive, params, frozen.inputs, frozen.input_shapes, frozen.output_shapes)


def _thaw_code(steps: list[_FrozenStep], outputs: tuple[OperandSource, ...]) -> Code:
    return Code([_thaw_step(step) for step in steps], outputs)


def reduce_code(code: Code) -> tuple:
    """Returns what `Code.__reduce__` gives to pickle: a function and its arguments."""
    steps = [_freeze_step(step, MAX_DERIVATIVE_ORDER) for step in code.steps]
    return _thaw_code, (steps, code.outputs)


def _stage_on_original_mesh(function: Callable[..., object], avals: Sequence) -> Staged:
    """Stages a function of arrays of these types, on the mesh for which the types were made."""
    meshes = [aval.sharding.mesh for aval in avals]
    largest_mesh = max(meshes, key=lambda mesh: mesh.size, default=None)
    with jax.sharding.use_abstract_mesh(largest_mesh or jax.sharding.get_abstract_mesh()):
        staged, _ = stage(function, *avals)
    return staged


def restage_custom_jvp(step: Step) -> jax.custom_jvp:
    """Returns a step that has a custom derivative as a function of arrays on any mesh.

    Each order of derivative is staged when it is asked for.
    """
    jaxpr = step.params["call_jaxpr"]
    staged = _stage_on_original_mesh(jaxpr_as_fun(jaxpr), jaxpr.in_avals)

    def stage_derivative() -> Staged:
        derivative, avals = _extract_derivative(step)
        return _stage_on_original_mesh(derivative, avals)

    return _build_custom_jvp(staged, stage_derivative, step.params["num_consts"])


def retrace_control_flow(params: StepParams, operands: list[AnyArray]) -> StepParams:
    """Returns the parameters of a loop or branch, with its bodies traced for a `shard_map`.

    The operands must all vary along the same axes of the mesh.
    """

    def retrace(parameter: object) -> object:
        if not isinstance(parameter, ClosedJaxpr):
            return tuple(map(retrace, parameter)) if type(parameter) is tuple else parameter
        body = _stage_on_original_mesh(jaxpr_as_fun(parameter), parameter.in_avals)
        operand_type = jax.typeof(operands[0])
        varying_axes = axes.find_varying_axes(operands)
        replicated = operand_type.sharding.update(spec=jax.sharding.PartitionSpec())
        avals = [
            aval.update(sharding=replicated, manual_axis_type=operand_type.manual_axis_type)
            for aval in parameter.in_avals
        ]
        return jax.make_jaxpr(lambda *args: axes.mark_varying(body(*args), varying_axes))(*avals)

    return {name: retrace(parameter) for name, parameter in params.items()}
