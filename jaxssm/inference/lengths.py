"""Runs a concrete call at a length that its neighbours share, so that a backtest compiles once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.lengths import pad_to_length
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.padding import pad_model, padded_length

_Output = TypeVar("_Output")


def run_padded(
    function: Callable[..., _Output],
    model: AnyModel,
    y: AnyArray,
    *arguments: object,
    method: str = "auto",
    with_moments: bool = False,
) -> _Output | None:
    """Returns `function(model, y, *arguments)`, with y padded by missing rows to a shared length.

    It returns None where the caller must run the function without padding: under `jit`, or if rows
    were added and the output has NaN, as when an explosive model overflows in those rows. `method`
    and `with_moments` serve only to choose the length.
    """
    if not is_eager(model, y, arguments):
        return None
    length = padded_length(model, len(y), method, with_moments)
    output = run(function, pad_model(model, length), pad_to_length(y, length, np.nan), *arguments)
    first_array = np.asarray(jax.tree.leaves(output)[0])
    has_nan = np.isnan(first_array[: len(y)] if first_array.ndim else first_array).any()
    return None if has_nan and length > len(y) else output
