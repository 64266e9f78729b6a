"""Finds what a staged function's outputs depend on: which arguments, and which periods of them."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.programs.staged import Code, OperandSource, Staged, Step

# Given an array over time, each of these either works on one period at a time or drops that axis.
_ROW_BY_ROW = {
    *("abs", "add", "ceil", "clamp", "div", "floor", "max", "min", "mul", "neg", "rem", "round"),
    *("sign", "sub", "and", "not", "or", "xor", "eq", "ge", "gt", "le", "lt", "ne", "is_finite"),
    *("cbrt", "integer_pow", "pow", "rsqrt", "sqrt", "square", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "acos", "asin", "atan", "atan2", "cos", "cosh", "sin", "sinh", "tan"),
    *("tanh", "digamma", "erf", "erf_inv", "erfc", "lgamma", "select_n"),
    *("convert_element_type", "copy", "device_put", "stage", "stop_gradient"),
    *("broadcast_in_dim", "squeeze", "transpose", "slice", "concatenate", "stack", "unstack"),
    *("split", "dot_general", "reduce_sum", "reduce_prod", "reduce_max", "reduce_min"),
    *("reduce_and", "reduce_or", "dynamic_slice"),
}
# These parameters of an operation grow with the data.
_SIZE_PARAMETERS = {"shape", "new_sizes", "limit_indices", "slice_sizes"}
# These are new objects in each trace, but the operation's name determines what they compute.
_SCATTER_PARAMETERS = {"update_jaxpr", "update_consts"}
# An observation function takes the signal first and the period second.
_PERIOD = OperandSource("argument", 1)


def _find_producers(code: Code) -> list[int]:
    """Returns, for each result, the position of the step that computes it."""
    producers = []
    for position, step in enumerate(code.steps):
        producers += [position] * len(step.output_shapes)
    return producers


def _find_needed_steps(code: Code, outputs: Sequence[OperandSource]) -> set[int]:
    """Returns the positions of the steps that some outputs are computed by."""
    producers = _find_producers(code)
    needed = set()
    pending = list(outputs)
    while pending:
        source = pending.pop()
        if source.kind != "result":
            continue
        position = producers[source.position]
        if position not in needed:
            needed.add(position)
            pending += code.steps[position].inputs
    return needed


def find_arguments_used(code: Code, outputs: Sequence[OperandSource]) -> set[int]:
    """Returns the positions of the arguments that some outputs are computed from."""
    sources = list(outputs)
    for position in _find_needed_steps(code, outputs):
        sources += code.steps[position].inputs
    return {source.position for source in sources if source.kind == "argument"}


def drop_unused_steps(function: Staged) -> Staged:
    """Returns the function without the steps, arrays and numbers that its outputs do not need.

    A step that has no results, such as a print, is kept for its side effect.
    """
    code = function.code
    side_effects = [i for i, step in enumerate(code.steps) if not step.output_shapes]
    required = list(code.outputs)
    for position in side_effects:
        required += code.steps[position].inputs
    needed = _find_needed_steps(code, required) | set(side_effects)
    if len(needed) == len(code.steps):
        return function

    # These map old positions to new. Constants and numbers get theirs in the order of first use.
    kept_results = [i for i, producer in enumerate(_find_producers(code)) if producer in needed]
    new_positions: dict[str, dict[int, int]] = {"constant": {}, "number": {}}
    new_positions["result"] = {old: new for new, old in enumerate(kept_results)}

    def renumber(source: OperandSource) -> OperandSource:
        positions = new_positions.get(source.kind)
        if positions is None:
            return source
        return OperandSource(
            source.kind, positions.setdefault(source.position, len(positions)), source.dtype
        )

    steps = []
    for position in sorted(needed):
        step = code.steps[position]
        steps.append(step._replace(inputs=tuple(map(renumber, step.inputs))))
    pruned_code = Code(steps, tuple(map(renumber, code.outputs)))
    constants = [function.constants[old] for old in new_positions["constant"]]
    numbers = function.numbers[list(new_positions["number"])]
    return dataclasses.replace(function, constants=constants, numbers=numbers, code=pruned_code)


def drop_negative_period_steps(observation: Staged) -> Staged:
    """Returns an observation function without the steps that allow for a negative period.

    JAX adds an array's length to an index that is negative, which the period never is.
    """
    code = observation.code
    producers = _find_producers(code)

    def is_test_for_negative_period(source: OperandSource) -> bool:
        if source.kind != "result":
            return False
        step = code.steps[producers[source.position]]
        if step.primitive.name != "lt":
            return False
        left, right = step.inputs
        return left == _PERIOD and right.kind == "literal" and right.position == 0

    copies_of_period = {_PERIOD}
    for result_index, position in enumerate(producers):
        step = code.steps[position]
        if step.primitive.name == "select_n":
            condition, if_false, *_ = step.inputs
            if if_false == _PERIOD and is_test_for_negative_period(condition):
                copies_of_period.add(OperandSource("result", result_index))
    steps = []
    for step in code.steps:
        inputs = tuple(_PERIOD if source in copies_of_period else source for source in step.inputs)
        steps.append(step._replace(inputs=inputs))
    return drop_unused_steps(dataclasses.replace(observation, code=Code(steps, code.outputs)))


def _find_time_axes(short: Step, long: Step, lengths: tuple[int, int]) -> list[list[int]] | None:
    """Returns, for each input and then each output, a list of its one time axis, or an empty list.

    An axis is time if it has the two `lengths` in the two steps. Returns None if the shapes differ
    in any other way.
    """
    time_axes = []
    short_shapes = short.input_shapes + short.output_shapes
    long_shapes = long.input_shapes + long.output_shapes
    for short_shape, long_shape in zip(short_shapes, long_shapes, strict=True):
        if len(short_shape) != len(long_shape):
            return None
        changed = [i for i in range(len(short_shape)) if short_shape[i] != long_shape[i]]
        if len(changed) > 1 or any((short_shape[i], long_shape[i]) != lengths for i in changed):
            return None
        time_axes.append(changed)
    return time_axes


def _is_step_row_by_row(
    short: Step, long: Step, lengths: tuple[int, int], takes_period: bool
) -> bool:
    """Returns whether a step whose shapes grow with the data keeps the periods apart."""
    name = short.primitive.name
    params = short.params
    time_axes = _find_time_axes(short, long, lengths)
    fixed_keys = params.keys() - _SIZE_PARAMETERS - _SCATTER_PARAMETERS
    if time_axes is None or any(params[key] != long.params[key] for key in fixed_keys):
        return False
    input_axes = time_axes[: len(short.inputs)]
    output_axes = time_axes[len(short.inputs) :]
    if not all(output_axes):
        # The step drops time. Only an observation function may, by picking its period's row.
        if name != "dynamic_slice":
            return False
        (axis,) = input_axes[0]
        _, *starts = short.inputs
        return takes_period and params["slice_sizes"][axis] == 1 and starts[axis] == _PERIOD
    if name == "reshape":
        old_time_axes, new_time_axes = time_axes
        (shape,) = short.input_shapes
        size_before_time = math.prod(shape[: old_time_axes[0]])
        new_size_before_time = math.prod(params["new_sizes"][: new_time_axes[0]])
        return size_before_time == new_size_before_time and params["dimensions"] is None
    if name == "iota":
        return params["dimension"] not in output_axes[0]
    if name == "pad":
        if not input_axes[0]:
            return False
        (axis,) = input_axes[0]
        return not any(params["padding_config"][axis])
    if name == "gather":
        array_has_time, indices_have_time = map(bool, input_axes)
        return not (array_has_time and indices_have_time)
    if name in ("scatter", "scatter-add"):
        _, indices_have_time, updates_have_time = map(bool, input_axes)
        return updates_have_time and not indices_have_time
    return name in _ROW_BY_ROW


def is_row_by_row(
    short: Code, long: Code, lengths: tuple[int, int], takes_period: bool = False
) -> bool:
    """Returns whether each period of a function's outputs comes from that period of its arguments.

    The caller must compare the constants and numbers of the two traces.

    Args:
        short, long: the function's code for the two `lengths` of the data. An axis is time if it
            differs between them.
        takes_period: whether this is an observation function, which may pick the row of its period.
    """
    if short.outputs != long.outputs or len(short.steps) != len(long.steps):
        return False
    short_timeless: list[Step] = []
    long_timeless: list[Step] = []
    for short_step, long_step in zip(short.steps, long.steps, strict=True):
        if short_step.primitive is not long_step.primitive or short_step.inputs != long_step.inputs:
            return False
        if (
            short_step.input_shapes == long_step.input_shapes
            and short_step.output_shapes == long_step.output_shapes
        ):
            short_timeless.append(short_step)
            long_timeless.append(long_step)
        elif not _is_step_row_by_row(short_step, long_step, lengths, takes_period):
            return False
    return Code(short_timeless, ()) == Code(long_timeless, ())


def _is_same_constant(short: np.ndarray, long: np.ndarray, lengths: tuple[int, int]) -> bool:
    has_time_axis = short.shape[:1] + long.shape[:1] == lengths
    if has_time_axis and short.shape[1:] == long.shape[1:]:
        first_row = short[0]
        return bool((short == first_row).all() and (long == first_row).all())
    return np.array_equal(short, long, equal_nan=True)


def are_same_constants(
    short: Sequence[AnyArray], long: Sequence[AnyArray], lengths: tuple[int, int]
) -> bool:
    """Returns whether the constants for two lengths are equal, or repeat one row throughout."""
    return len(short) == len(long) and all(
        _is_same_constant(np.asarray(short_array), np.asarray(long_array), lengths)
        for short_array, long_array in zip(short, long, strict=True)
    )
