"""Gives a staged function more periods, where that cannot change the periods it had.

Every axis of the data's length is taken for time, and padded with copies of its last row. That is
sound if no operation mixes the entries along such an axis, whatever the axis really is.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxssm.programs.lengths import padded
from jaxssm.programs.staged import Code, Staged, Step

_POINTWISE = {
    *("abs", "add", "ceil", "clamp", "div", "floor", "max", "min", "mul", "neg", "rem", "round"),
    *("sign", "sub", "and", "not", "or", "xor", "eq", "ge", "gt", "le", "lt", "ne", "is_finite"),
    *("cbrt", "integer_pow", "pow", "rsqrt", "sqrt", "square", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "acos", "asin", "atan", "atan2", "cos", "cosh", "sin", "sinh", "tan"),
    *("tanh", "digamma", "erf", "erf_inv", "erfc", "lgamma", "select_n"),
    *("convert_element_type", "copy", "device_put", "stage", "stop_gradient"),
}
_MOVING = {"broadcast_in_dim", "squeeze", "transpose", "iota"}
_SIZES = ("shape", "new_sizes", "limit_indices", "slice_sizes")


def _keeps_periods_apart(step: Step, periods: int) -> bool:
    name, params, shape = step.primitive.name, step.params, (*step.input_shapes, ())[0]
    timed = [axis for axis, size in enumerate(shape) if size == periods]
    made = [axis for axis, size in enumerate(step.output_shapes[0]) if size == periods]
    if name in _POINTWISE or name in _MOVING:
        return True
    if name.startswith("reduce_") and "axes" in params:
        return not set(timed) & set(params["axes"])
    if name == "dot_general":
        return not set(timed) & set(params["dimension_numbers"][0][0])
    if name == "concatenate":
        return all(own[params["dimension"]] != periods for own in step.input_shapes) and (
            params["dimension"] not in made
        )
    if name == "stack":
        return params["axis"] not in made
    if name == "reshape":
        before = [math.prod(shape[:axis]) for axis in timed]
        after = [math.prod(params["new_sizes"][:axis]) for axis in made]
        return before == after and params["dimensions"] is None
    if name == "slice":
        ends = [axis for axis, end in enumerate(params["limit_indices"]) if end == periods]
        return timed == made == ends
    # An index past the end is clamped to the last row, which the padding repeats.
    return (
        name == "dynamic_slice" and not made and all(params["slice_sizes"][a] == 1 for a in timed)
    )


def lengthened_code(code: Code, periods: int, length: int) -> Code | None:
    def longer(shape: Any) -> tuple[int, ...]:
        return tuple(length if size == periods else size for size in shape)

    steps = []
    for step in code.steps:
        if any(periods in shape for shape in (*step.input_shapes, *step.output_shapes)):
            if not _keeps_periods_apart(step, periods):
                return None
            sizes = {name: longer(step.params[name]) for name in _SIZES if name in step.params}
            step = step._replace(params=step.params | sizes)
        steps.append(step)
    return Code(steps, code.outputs)


def lengthened_array(array: Any, periods: int, length: int, first_axis: int = 0) -> Any:
    for axis in range(first_axis, np.ndim(array)):
        if np.shape(array)[axis] == periods:
            array = padded(array, length, axis=axis)
    return array


def lengthened(function: Staged, periods: int, length: int) -> Staged | None:
    """The function for `length` periods, or None if it mixes them."""
    if (code := lengthened_code(function.code, periods, length)) is None:
        return None
    constants = [lengthened_array(array, periods, length) for array in function.constants]
    return dataclasses.replace(function, constants=constants, code=code)
