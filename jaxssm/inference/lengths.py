"""Runs a concrete call at a length that its neighbours share, so that a backtest compiles once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.lengths import padded
from jaxssm.spec.padding import pad_model, padded_length


def run_padded(
    function: Callable[..., Any],
    model: Any,
    y: Any,
    *options: Any,
    method: str = "auto",
    moments: bool = False,
) -> Any:
    """`function(model, y, *options)`, perhaps with rows of gaps after y. None if it is not to be
    had so, as under `jit`, or where an explosive model overflows in those rows."""
    if not is_eager(model, y, options):
        return None
    length = padded_length(model, len(y), method, moments)
    result = run(function, pad_model(model, length), padded(y, length, np.nan), *options)
    first = np.asarray(jax.tree.leaves(result)[0])
    failed = np.isnan(first[: len(y)] if first.ndim else first).any()
    return None if failed and length > len(y) else result
