"""Turns a user's function into data: its operations are structure, and its numbers are arrays.

The function is traced each time that it is staged, so a changed global or a refilled buffer is
seen. Two functions that differ only in the arrays and numbers they close over share their programs.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxssm import unstable
from jaxssm.aliases import AnyArray, PyTree
from jaxssm.native import axes
from jaxssm.programs.cache import tracing_lock
from jaxssm.programs.code_keys import build_array_key, build_params_key
from jaxssm.programs.trees import flatten_with_attributes
from jaxssm.unstable import ClosedJaxpr, Literal, Primitive

# So many derivatives of a custom rule are compared and pickled. No program takes more: the Hessian
# of a Laplace likelihood takes four.
MAX_DERIVATIVE_ORDER = 4
# These parameters of an operation hold the mesh on which it was traced.
_SHARDING_PARAMETERS = ("sharding", "out_sharding")
_PRECISION_CHANGED = (
    "This model was made before float64 was switched {}, and its function was traced in the other "
    "precision. Make the model again, or set jax_enable_x64 first."
)

# The parameters of one of JAX's operations, whose types depend on the operation.
StepParams: TypeAlias = dict[str, Any]
StepShapes: TypeAlias = tuple[tuple[int, ...], ...]


class OperandSource(NamedTuple):
    """Where an operation gets one of its operands.

    Attributes:
        kind: an "argument" of the function, a "constant" array or a "number" that it closes over,
            the "result" of an earlier step, or a "literal" that is part of the code.
        position: the operand's position among those of its kind; for a literal, its value.
        dtype: the type of a number or a literal.
    """

    kind: str
    position: int
    dtype: np.dtype | None = None


class Step(NamedTuple):
    """One operation. The results of all steps are numbered in one sequence."""

    primitive: Primitive
    params: StepParams
    inputs: tuple[OperandSource, ...]
    input_shapes: StepShapes
    output_shapes: StepShapes


def _import_restaging() -> ModuleType:
    from jaxssm.programs import restaging  # It imports this module in its turn.

    return restaging


def _apply_step(step: Step, operands: list[AnyArray], has_mesh: bool) -> PyTree:
    """Returns a step's result, or its list of results if its primitive has several."""
    name = step.primitive.name
    if has_mesh and name == "custom_jvp_call":  # Its rule was traced for other types.
        return _import_restaging().restage_custom_jvp(step)(*operands)
    params = step.params
    if has_mesh:
        params = params | {key: None for key in _SHARDING_PARAMETERS if key in params}
        if name in ("cond", "scan", "while") and axes.is_in_shard_map():
            params = _import_restaging().retrace_control_flow(params, operands)
    return unstable.bind(step.primitive, params, *operands)


class Code:
    """A function's operations, in order. It equals other code that computes the same."""

    def __init__(self, steps: Sequence[Step], outputs: Sequence[OperandSource]) -> None:
        self.steps = steps
        self.outputs = tuple(outputs)
        self._captured: list[object] = []  # the arrays inside the steps' parameters
        step_keys = []
        for step in steps:
            params_key = build_params_key(step.params, self._captured, MAX_DERIVATIVE_ORDER)
            step_keys.append((step.primitive, params_key, step.inputs))
        self._key = tuple(step_keys), self.outputs
        self._captured_keys = list(map(build_array_key, self._captured))
        self._hash = hash(self._key)

    def _is_intact(self) -> bool:
        """Returns whether the captured arrays are unchanged.

        JAX may hold on to a user's buffer, which may since have been refilled.
        """
        return list(map(build_array_key, self._captured)) == self._captured_keys

    def __reduce__(self) -> tuple:
        return _import_restaging().reduce_code(self)

    def __deepcopy__(self, memo: dict[int, object]) -> "Code":
        return self

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Code)
            and self._key == other._key
            and self._is_intact()
            and other._is_intact()
        )

    def evaluate(
        self,
        arguments: Sequence[AnyArray],
        constants: Sequence[AnyArray],
        numbers: AnyArray,
        on_step: Callable[[Step, list[AnyArray]], None] | None = None,
    ) -> list[AnyArray]:
        """Runs the steps and returns the outputs. `on_step` sees each step with its operands."""
        results: list[AnyArray] = []
        arrays_by_kind = {"argument": arguments, "constant": constants, "result": results}

        def read(source: OperandSource) -> AnyArray:
            if source.kind == "number":
                assert source.dtype is not None
                return jax.lax.convert_element_type(numbers[source.position], source.dtype)
            if source.kind == "literal":
                return np.asarray(source.position, source.dtype)
            return arrays_by_kind[source.kind][source.position]

        has_mesh = not jax.sharding.get_abstract_mesh().empty
        for step in self.steps:
            operands = axes.with_shared_axes(list(map(read, step.inputs)))
            if on_step:
                on_step(step, operands)
            output = _apply_step(step, operands, has_mesh)
            results.extend(output if step.primitive.multiple_results else [output])
        return list(map(read, self.outputs))


def _get_shapes(atoms: Sequence) -> StepShapes:
    """Returns the shapes of a jaxpr's variables or literals."""
    return tuple(getattr(atom.aval, "shape", ()) for atom in atoms)


class _JaxprReader:
    """Turns a jaxpr into steps, taking out its constants and inlining the `jit` calls in it."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.constants: list[AnyArray] = []
        self.numbers: list[float] = []
        self._num_results = 0

    def _add_constant(self, value: object, aval: Any) -> OperandSource:
        """Stores a value that the function closes over, as an array, a number or a literal."""
        if isinstance(value, jax.Array) or aval.shape:
            array = value if isinstance(value, jax.Array) else np.array(value, aval.dtype)
            self.constants.append(array)
            return OperandSource("constant", len(self.constants) - 1)
        number = np.asarray(value).item()
        # A whole number may be the length of the data. As a float it does not hinder `grad`.
        if isinstance(number, float) or (isinstance(number, int) and 2 <= number < 2**24):
            self.numbers.append(number)
            return OperandSource("number", len(self.numbers) - 1, aval.dtype)
        return OperandSource("literal", number, aval.dtype)

    def _add_step(self, step: Step) -> list[OperandSource]:
        """Appends a step, and returns the sources of its results."""
        self.steps.append(step)
        first_result = self._num_results
        self._num_results += len(step.output_shapes)
        return [OperandSource("result", i) for i in range(first_result, self._num_results)]

    def read(
        self, closed_jaxpr: ClosedJaxpr, arguments: Sequence[OperandSource]
    ) -> list[OperandSource]:
        """Appends the steps of a jaxpr, and returns the sources of its outputs."""
        jaxpr = closed_jaxpr.jaxpr
        sources = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed_jaxpr.consts, strict=True):
            sources[variable] = self._add_constant(constant, variable.aval)

        def find_source(atom: Any) -> OperandSource:
            if isinstance(atom, Literal):
                return self._add_constant(atom.val, atom.aval)
            return sources[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(find_source, equation.invars))
            if equation.primitive.name == "jit":
                outputs = self.read(equation.params["jaxpr"], inputs)
            elif equation.primitive.name in ("pvary", "reshard"):
                outputs = list(inputs)  # These two serve only the mesh of this trace.
            else:
                shapes = _get_shapes(equation.invars), _get_shapes(equation.outvars)
                outputs = self._add_step(Step(equation.primitive, equation.params, inputs, *shapes))
            sources.update(zip(equation.outvars, outputs, strict=True))
        return list(map(find_source, jaxpr.outvars))


class Staged(eqx.Module):
    """A function, as a pytree. Its arguments must have the types of those that it was traced on.

    Attributes:
        constants: the arrays that it closes over.
        numbers: the scalars that it closes over, in one vector of floats.
        code: its operations.
        structure: the containers of its result.
        x64: whether JAX had float64 switched on when it was traced.
    """

    constants: list[AnyArray]
    numbers: AnyArray
    code: Code = eqx.field(static=True, repr=False)
    structure: PyTreeDef = eqx.field(static=True, repr=False)
    x64: bool = eqx.field(static=True, repr=False, default=True)

    def __call__(self, *args: object) -> PyTree:
        if jax.enable_x64.value and not self.x64:
            raise ValueError(_PRECISION_CHANGED.format("on"))
        try:
            outputs = self.code.evaluate(jax.tree.leaves(args), self.constants, self.numbers)
        except TypeError as error:  # Most operations follow their operands down to float32.
            if jax.enable_x64.value != self.x64:
                raise ValueError(_PRECISION_CHANGED.format("off")) from error
            raise
        return jax.tree.unflatten(self.structure, outputs)

    def __reduce__(self) -> tuple:
        # Equinox's part of a structure does not survive pickling, but a module does. So the
        # structure is pickled as an output that has placeholders for its arrays.
        placeholders = [jax.ShapeDtypeStruct((), float)] * self.structure.num_leaves
        example_output = jax.tree.unflatten(self.structure, placeholders)
        return _unpickle, (self.constants, self.numbers, self.code, example_output, self.x64)

    def indices_in_bounds(self, *args: object) -> jax.Array:
        """Returns whether every index that the function takes lies within its array."""
        in_bounds = [jnp.bool_(True)]

        def check_indices(step: Step, operands: list[AnyArray]) -> None:
            name = step.primitive.name
            if name == "dynamic_slice":
                starts = dict(enumerate(operands[1:]))
            elif name == "gather" and "FILL" not in str(step.params["mode"]):
                _, indices = operands
                indexed_axes = step.params["dimension_numbers"].start_index_map
                starts = {axis: indices[..., i] for i, axis in enumerate(indexed_axes)}
            else:
                return
            shape = step.input_shapes[0]
            for axis, start in starts.items():
                last_start = shape[axis] - step.params["slice_sizes"][axis]
                in_bounds.append(jnp.all((start >= 0) & (start <= last_start)))

        self.code.evaluate(jax.tree.leaves(args), self.constants, self.numbers, check_indices)
        return jnp.all(jnp.stack(in_bounds))


def _unpickle(
    constants: list[AnyArray], numbers: AnyArray, code: Code, example_output: object, x64: bool
) -> Staged:
    _, structure = flatten_with_attributes(example_output)
    return Staged(constants, numbers, code, structure, x64)


def stage(function: Callable[..., object], *examples: object) -> tuple[Staged, PyTree]:
    """Traces a function on example arguments, and returns it staged, with its output's shapes."""
    structures = []

    # This wrapper is new at each call, so JAX cannot reuse an earlier trace of `function`.
    def flat(*args: object) -> list[object]:
        leaves, structure = flatten_with_attributes(function(*args))
        structures.append(structure)
        return leaves

    with tracing_lock:
        closed_jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*examples)
    reader = _JaxprReader()
    arguments = [OperandSource("argument", i) for i in range(len(closed_jaxpr.in_avals))]
    outputs = reader.read(closed_jaxpr, arguments)
    numbers = np.array(reader.numbers, jnp.result_type(float))
    code = Code(reader.steps, outputs)
    (structure,) = structures
    staged = Staged(reader.constants, numbers, code, structure, jax.enable_x64.value)
    return staged, jax.tree.unflatten(structure, shapes)
