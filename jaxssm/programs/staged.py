"""A user's function as data: its operations are structure, and its numbers are arrays.

The function is traced each time that it is staged, so a changed global or a refilled buffer is
seen. Two functions that differ only in the arrays and numbers they close over share their programs.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxssm import unstable
from jaxssm.native import axes
from jaxssm.programs.cache import tracing
from jaxssm.programs.snapshots import is_fixed
from jaxssm.programs.trees import flatten_whole
from jaxssm.unstable import ClosedJaxpr, Jaxpr, Literal, Primitive, Tracer

# The derivatives of a custom rule that are compared and pickled. No program takes more: the Hessian
# of a Laplace likelihood takes four.
ORDER = 4
_PLACES = ("sharding", "out_sharding")  # which hold the mesh of the trace
_OTHER_PRECISION = (
    "This model was made before float64 was switched {}, and its function was traced in the other "
    "precision. Make the model again, or set jax_enable_x64 first."
)


class Source(NamedTuple):
    """Where an operation gets a value."""

    kind: str  # "argument", "constant", "number", "result" or "literal"
    place: Any  # an index; for a literal, its value
    dtype: Any = None  # of a number or a literal


class Step(NamedTuple):
    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[Source, ...]
    input_shapes: tuple[tuple[int, ...], ...]
    output_shapes: tuple[tuple[int, ...], ...]


def _contents(array: Any) -> Any:
    if isinstance(array, Tracer) or not isinstance(getattr(array, "dtype", None), np.dtype):
        return id(array) if hasattr(array, "dtype") else (type(array), repr(array))
    return np.shape(array), array.dtype, np.asarray(array).tobytes()


def _parameter_key(value: Any, held: list[Any], order: int) -> Hashable:
    """The arrays that it holds count by their contents. A function, such as a callback or the rule
    of a `custom_vjp`, equals only itself."""
    if isinstance(value, tuple | list):
        return tuple(_parameter_key(item, held, order) for item in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        return _jaxpr_key(jaxpr, getattr(value, "consts", ()), held, order)
    return (type(value), value) if isinstance(value, Hashable) else object()


def _jaxpr_key(jaxpr: Jaxpr, constants: Sequence[Any], held: list[Any], order: int) -> Hashable:
    places: dict[Any, Any] = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def constant(array: Any) -> Hashable:
        held.append(array)
        return _contents(array)

    def read(atoms: Sequence[Any]) -> Hashable:
        return tuple(constant(a.val) if isinstance(a, Literal) else places[a] for a in atoms)

    steps = []
    for equation in jaxpr.eqns:
        params = _key(equation.params, held, order)
        steps.append((equation.primitive, params, read(equation.invars)))
        places.update((var, (len(steps), i)) for i, var in enumerate(equation.outvars))
    types = tuple(var.aval for var in jaxpr.invars)
    return types, tuple(map(constant, constants)), tuple(steps), read(jaxpr.outvars)


def _rule_key(params: dict[str, Any], held: list[Any], order: int) -> Hashable:
    """Of a `custom_jvp`. A library's rule goes by its name, and any other by its operations."""
    if not order:
        return None
    if (parts := unstable.rule_parts(params)) and all(map(is_fixed, parts)):
        return parts
    if not params.get("symbolic_zeros", True):  # With them it has a trace for each set of zeros.
        with contextlib.suppress(Exception), tracing:  # It may be a rule that nothing needs.
            return _jaxpr_key(*unstable.trace_rule(params), held, order - 1)
    return _parameter_key(params["jvp_jaxpr_fun"], held, order)


def _key(params: dict[str, Any], held: list[Any], order: int) -> Hashable:
    return tuple(
        (name, _rule_key(params, held, order))
        if name == "jvp_jaxpr_fun"
        else (name, _parameter_key(value, held, order))
        for name, value in params.items()
    )


def _restaging() -> Any:
    from jaxssm.programs import restaging  # It stages functions in its turn.

    return restaging


class Code:
    """Operations in order. It equals other code that computes the same."""

    def __init__(self, steps: Sequence[Step], outputs: Sequence[Source]) -> None:
        self.steps, self.outputs = steps, tuple(outputs)
        self._held: list[Any] = []
        keys = tuple((s.primitive, _key(s.params, self._held, ORDER), s.inputs) for s in steps)
        self._key, self._contents = (keys, self.outputs), list(map(_contents, self._held))
        self._hash = hash(self._key)

    def _is_intact(self) -> bool:
        """JAX may hold on to a user's buffer, which may since have been refilled."""
        return list(map(_contents, self._held)) == self._contents

    def __reduce__(self) -> tuple:
        return _restaging().reduced(self)

    def __deepcopy__(self, memo: Any) -> "Code":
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
        self, arguments: Sequence[Any], constants: Sequence[Any], numbers: Any, watch: Any = None
    ) -> list:
        """`watch` is shown each step with its operands."""
        results: list[Any] = []
        pools = {"argument": arguments, "constant": constants, "result": results}

        def read(source: Source) -> Any:
            if source.kind == "number":
                return jax.lax.convert_element_type(numbers[source.place], source.dtype)
            if source.kind == "literal":
                return np.asarray(source.place, source.dtype)
            return pools[source.kind][source.place]

        meshed = not jax.sharding.get_abstract_mesh().empty
        for step in self.steps:
            primitive, operands = step.primitive, axes.alike(list(map(read, step.inputs)))
            if watch:
                watch(step, operands)
            if meshed and primitive.name == "custom_jvp_call":  # It was traced for other types.
                value = _restaging().with_rule(step)(*operands)
            else:
                params = step.params | {k: None for k in _PLACES if meshed and k in step.params}
                if meshed and primitive.name in ("cond", "scan", "while") and axes.is_mapped():
                    params = _restaging().retyped(params, operands)
                value = unstable.bind(primitive, params, *operands)
            results.extend(value if primitive.multiple_results else [value])
        return list(map(read, self.outputs))


class _Reader:
    """Turns a jaxpr into steps, taking out its constants and opening up the `jit` calls in it."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.constants: list[Any] = []
        self.numbers: list[float] = []
        self._results = 0

    def _constant(self, value: Any, aval: Any) -> Source:
        if isinstance(value, jax.Array) or aval.shape:
            self.constants.append(
                value if isinstance(value, jax.Array) else np.array(value, aval.dtype)
            )
            return Source("constant", len(self.constants) - 1)
        number = np.asarray(value).item()
        # A whole number may be the length of the data. As a float it does not hinder `grad`.
        if isinstance(number, float) or (isinstance(number, int) and 2 <= number < 2**24):
            self.numbers.append(number)
            return Source("number", len(self.numbers) - 1, aval.dtype)
        return Source("literal", number, aval.dtype)

    def read(self, closed: Any, arguments: Sequence[Source]) -> list[Source]:
        jaxpr = closed.jaxpr
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            places[var] = self._constant(value, var.aval)

        def sources(atoms: Sequence[Any]) -> Iterator[Source]:
            for atom in atoms:
                yield (
                    self._constant(atom.val, atom.aval)
                    if isinstance(atom, Literal)
                    else places[atom]
                )

        for equation in jaxpr.eqns:
            inputs = tuple(sources(equation.invars))
            if equation.primitive.name == "jit":
                outputs = self.read(equation.params["jaxpr"], inputs)
            elif equation.primitive.name in ("pvary", "reshard"):  # for the mesh of the trace
                outputs = list(inputs)
            else:
                shapes = (
                    tuple(getattr(atom.aval, "shape", ()) for atom in atoms)
                    for atoms in (equation.invars, equation.outvars)
                )
                self.steps.append(Step(equation.primitive, equation.params, inputs, *shapes))
                first, self._results = self._results, self._results + len(equation.outvars)
                outputs = [Source("result", i) for i in range(first, self._results)]
            places.update(zip(equation.outvars, outputs, strict=True))
        return list(sources(jaxpr.outvars))


class Staged(eqx.Module):
    """A function, as a pytree. Its arguments must have the types of those that it was traced on."""

    constants: list[Any]
    numbers: Any
    code: Code = eqx.field(static=True, repr=False)
    structure: Any = eqx.field(static=True, repr=False)
    x64: bool = eqx.field(static=True, repr=False, default=True)  # JAX's setting in the trace

    def __call__(self, *args: Any) -> Any:
        if jax.enable_x64.value and not self.x64:
            raise ValueError(_OTHER_PRECISION.format("on"))
        try:
            outputs = self.code.evaluate(jax.tree.leaves(args), self.constants, self.numbers)
        except TypeError as error:  # Most operations follow their operands down to float32.
            if jax.enable_x64.value != self.x64:
                raise ValueError(_OTHER_PRECISION.format("off")) from error
            raise
        return jax.tree.unflatten(self.structure, outputs)

    def __reduce__(self) -> tuple:
        """Equinox's part of a structure does not survive pickling, but a module does."""
        placeholders = [jax.ShapeDtypeStruct((), float)] * self.structure.num_leaves
        result = jax.tree.unflatten(self.structure, placeholders)
        return _unpickle, (self.constants, self.numbers, self.code, result, self.x64)

    def is_within(self, *args: Any) -> Any:
        """Whether every index that the function takes lies within its array."""
        flags = [jnp.bool_(True)]

        def watch(step: Step, operands: list[Any]) -> None:
            name, shape = step.primitive.name, (*step.input_shapes, ())[0]
            if name == "dynamic_slice":
                starts = dict(enumerate(operands[1:]))
            elif name == "gather" and "FILL" not in str(step.params["mode"]):
                places = step.params["dimension_numbers"].start_index_map
                starts = {axis: operands[1][..., i] for i, axis in enumerate(places)}
            else:
                return
            for axis, start in starts.items():
                last = shape[axis] - step.params["slice_sizes"][axis]
                flags.append(jnp.all((start >= 0) & (start <= last)))

        self.code.evaluate(jax.tree.leaves(args), self.constants, self.numbers, watch)
        return jnp.all(jnp.stack(flags))


def _unpickle(constants: list, numbers: np.ndarray, code: Code, result: Any, x64: bool) -> Staged:
    return Staged(constants, numbers, code, flatten_whole(result)[1], x64)


def stage(function: Callable[..., Any], *examples: Any) -> tuple[Staged, Any]:
    """The staged function, and the shapes of its result."""
    structures = []

    def flat(*args: Any) -> list[Any]:  # JAX would remember its trace of a function it has seen.
        leaves, structure = flatten_whole(function(*args))
        structures.append(structure)
        return leaves

    with tracing:
        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*examples)
    reader = _Reader()
    outputs = reader.read(closed, [Source("argument", i) for i in range(len(closed.in_avals))])
    numbers = np.array(reader.numbers, jnp.result_type(float))
    code, (structure,) = Code(reader.steps, outputs), structures
    staged = Staged(reader.constants, numbers, code, structure, jax.enable_x64.value)
    return staged, jax.tree.unflatten(structure, shapes)
