"""What a staged function's results depend on: which arguments, and which periods of them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxssm.programs.staged import Code, Source, Staged, Step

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
_SIZE_PARAMETERS = {"shape", "new_sizes", "limit_indices", "slice_sizes"}
_SCATTER_PARAMETERS = {"update_jaxpr", "update_consts"}  # new in each trace; the name decides them
_PERIOD = Source("argument", 1)  # of an observation function, after the signal


def _producers(code: Code) -> list[int]:
    """For each result, the position of its step."""
    return [i for i, step in enumerate(code.steps) for _ in step.output_shapes]


def _steps_behind(code: Code, outputs: Sequence[Source]) -> set[int]:
    producers, needed, waiting = _producers(code), set(), list(outputs)
    while waiting:
        source = waiting.pop()
        if source.kind == "result" and producers[source.place] not in needed:
            needed.add(producers[source.place])
            waiting += code.steps[producers[source.place]].inputs
    return needed


def arguments_behind(code: Code, outputs: Sequence[Source]) -> set[int]:
    """The positions of the arguments that some outputs are computed from."""
    inputs = [source for i in _steps_behind(code, outputs) for source in code.steps[i].inputs]
    return {source.place for source in [*outputs, *inputs] if source.kind == "argument"}


def pruned(function: Staged) -> Staged:
    """The function without the steps, arrays and numbers that its results do not need."""
    code, producers = function.code, _producers(function.code)
    side_effects = [i for i, step in enumerate(code.steps) if not step.output_shapes]
    printed = [source for i in side_effects for source in code.steps[i].inputs]
    needed = _steps_behind(code, [*code.outputs, *printed]) | set(side_effects)
    if len(needed) == len(code.steps):
        return function
    kept_results = [place for place, step in enumerate(producers) if step in needed]
    places: dict[str, dict[int, int]] = {"constant": {}, "number": {}}
    places["result"] = {old: new for new, old in enumerate(kept_results)}

    def renumbered(sources: Sequence[Source]) -> tuple[Source, ...]:
        return tuple(
            source._replace(place=pool.setdefault(source.place, len(pool)))
            if (pool := places.get(source.kind)) is not None
            else source
            for source in sources
        )

    steps = [
        code.steps[i]._replace(inputs=renumbered(code.steps[i].inputs)) for i in sorted(needed)
    ]
    shorter = Code(steps, renumbered(code.outputs))
    constants = [function.constants[place] for place in places["constant"]]
    numbers = function.numbers[list(places["number"])]
    return dataclasses.replace(function, constants=constants, numbers=numbers, code=shorter)


def without_negative_periods(observation: Staged) -> Staged:
    """JAX adds an array's length to an index that is negative, which the period never is."""
    code, producers = observation.code, _producers(observation.code)
    copies_of_period = {_PERIOD}

    def asks_if_negative(source: Source) -> bool:
        if source.kind != "result":
            return False
        step = code.steps[producers[source.place]]
        return (
            step.primitive.name == "lt"
            and step.inputs[0] == _PERIOD
            and step.inputs[1][:2] == ("literal", 0)
        )

    for place, position in enumerate(producers):
        step = code.steps[position]
        is_choice = step.primitive.name == "select_n" and step.inputs[1] == _PERIOD
        if is_choice and asks_if_negative(step.inputs[0]):
            copies_of_period.add(Source("result", place))
    steps = [
        step._replace(inputs=tuple(_PERIOD if x in copies_of_period else x for x in step.inputs))
        for step in code.steps
    ]
    return pruned(dataclasses.replace(observation, code=Code(steps, code.outputs)))


def _time_axes(short: Step, long: Step, lengths: tuple[int, int]) -> list[list[int]] | None:
    """Of each input and then each output: the axis that grew with the data, if there is one.
    None if the shapes differ in any other way."""
    axes = []
    shapes = (step.input_shapes + step.output_shapes for step in (short, long))
    for before, after in zip(*shapes, strict=True):
        if len(before) != len(after):
            return None
        grown = [i for i in range(len(before)) if before[i] != after[i]]
        if len(grown) > 1 or any((before[i], after[i]) != lengths for i in grown):
            return None
        axes.append(grown)
    return axes


def _step_is_row_by_row(short: Step, long: Step, lengths: tuple[int, int], period: bool) -> bool:
    """`period` says whether the function is an observation's, which may pick its own row."""
    name, params = short.primitive.name, short.params
    axes = _time_axes(short, long, lengths)
    others = params.keys() - _SIZE_PARAMETERS - _SCATTER_PARAMETERS
    if axes is None or any(params[key] != long.params[key] for key in others):
        return False
    inputs, outputs = axes[: len(short.inputs)], axes[len(short.inputs) :]
    if not all(outputs):
        is_one_row = name == "dynamic_slice" and params["slice_sizes"][inputs[0][0]] == 1
        return period and is_one_row and short.inputs[1 + inputs[0][0]] == _PERIOD
    if name == "reshape":
        before = math.prod(short.input_shapes[0][: inputs[0][0]])
        after = math.prod(params["new_sizes"][: outputs[0][0]])
        return before == after and params["dimensions"] is None
    if name == "iota":
        return params["dimension"] not in outputs[0]
    if name == "pad":
        return bool(inputs[0]) and not any(params["padding_config"][inputs[0][0]])
    if name == "gather":
        return not (inputs[0] and inputs[1])
    if name in ("scatter", "scatter-add"):
        return bool(inputs[2]) and not inputs[1]
    return name in _ROW_BY_ROW


def is_row_by_row(short: Code, long: Code, lengths: tuple[int, int], period: bool = False) -> bool:
    """Whether each period of a function's results comes from the same period of its arguments.

    `short` and `long` are its code for two `lengths` of the data, so an axis is time if it differs
    between them. The caller must compare their constants and numbers.
    """
    if short.outputs != long.outputs or len(short.steps) != len(long.steps):
        return False
    timeless: tuple[list[Step], list[Step]] = [], []
    for first, second in zip(short.steps, long.steps, strict=True):
        if first.primitive is not second.primitive or first.inputs != second.inputs:
            return False
        if (first.input_shapes, first.output_shapes) == (second.input_shapes, second.output_shapes):
            timeless[0].append(first)
            timeless[1].append(second)
        elif not _step_is_row_by_row(first, second, lengths, period):
            return False
    return Code(timeless[0], ()) == Code(timeless[1], ())


def are_alike(short: Sequence[Any], long: Sequence[Any], lengths: tuple[int, int]) -> bool:
    """Whether the constants for two lengths are equal, or repeat one row for each period."""

    def is_alike(first: np.ndarray, second: np.ndarray) -> bool:
        if (first.shape[:1] + second.shape[:1]) == lengths and first.shape[1:] == second.shape[1:]:
            return bool((first == first[0]).all() and (second == first[0]).all())
        return np.array_equal(first, second, equal_nan=True)

    pairs = zip(map(np.asarray, short), map(np.asarray, long), strict=False)
    return len(short) == len(long) and all(is_alike(*pair) for pair in pairs)
