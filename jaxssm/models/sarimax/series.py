"""The data of a `SARIMAX` as a regression among differences.

A gap is a regressor too: a pulse whose size is integrated out, which is exact (Gómez, Maravall and
Peña 1999).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxssm.labelled.calendars import shown
from jaxssm.models.common.inputs import Inputs
from jaxssm.programs.lengths import padded, shared_count, shared_length


class Series(NamedTuple):
    """Differences, padded to a shared length. The columns are the gaps, the regressors and y.

    Attributes:
        y: (L, 1), less its least-squares fit; NaN after the end.
        others: (L, gaps + k). A spare column for a gap is zero.
        last: the last rows of all columns before differencing, the latest first.
        origin: (gaps + k,), the coefficients of that fit.
    """

    y: Any
    others: Any
    last: Any
    origin: Any


def design(model: Any, x: np.ndarray | None, first: int, periods: int) -> np.ndarray:
    """(periods, k): the constant or the drift, counted from period `first`, and the regressors."""
    own = np.zeros((periods, 0)) if x is None else np.nan_to_num(x)
    if not model.constant:
        return own
    power = model.order[1] + model.seasonal_order[1]
    steps = np.arange(first + 1.0, first + periods + 1)
    return np.column_stack([steps**power / math.factorial(power), own])


def differenced(model: Any, columns: np.ndarray) -> np.ndarray:
    _, seasonal, _, period = model.seasonal_order
    for lag in [1] * model.order[1] + [period] * seasonal:
        columns = columns[lag:] - columns[:-lag]
    return columns


def _least_squares(model: Any, inputs: Inputs, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The coefficients of the last column on the others, which must all be determined."""
    x, y = columns[:, :-1], columns[:, -1]
    if not x.size:
        return np.zeros(0)
    sizes = np.linalg.norm(x, axis=0)
    basis, factor = np.linalg.qr(x / np.where(sizes > 0, sizes, 1))
    if (lost := np.abs(np.diag(factor)) < 1e-7).any():
        if (place := int(np.argmax(lost))) < len(gaps):
            date = shown(inputs.frame.index[gaps[place]])
            raise ValueError(f"The data do not determine the gap at {date}: its season has none.")
        raise ValueError(
            f"Regressor {model._coefficient_names[place - len(gaps)]!r} is zero, or a combination "
            "of those before it, once the data are differenced. Drop it, or change constant=."
        )
    return np.linalg.solve(factor, basis.T @ y) / sizes


def series_of(model: Any, inputs: Inputs, rows: slice = slice(None)) -> Series:
    """For some rows of the data."""
    y = inputs.frame.to_numpy()[:, 0]
    x, places = design(model, inputs.known.get("regressors"), 0, len(y))[rows], np.arange(len(y))
    y, places = y[rows], places[rows]
    gaps = places[np.isnan(y)]
    levels = np.column_stack([places[:, None] == gaps, x, np.where(np.isnan(y), 0, y)])
    origin = _least_squares(model, inputs, differenced(model, levels), gaps)
    levels[:, -1] -= levels[:, :-1] @ origin
    if spare := len(gaps) and shared_count(len(gaps)) - len(gaps):
        levels = np.insert(levels, [len(gaps)] * spare, 0, axis=1)
        origin = np.insert(origin, [len(gaps)] * spare, 0)
    own = differenced(model, levels)
    if np.abs(own[:, -1]).max() <= 1e-13 * np.nanmax(np.abs(y)):
        raise ValueError(f"The differences and regressors of {model!r} fit the data exactly.")
    length = max(shared_length(len(own)), 160)
    last = levels[len(own) :][::-1]
    return Series(padded(own[:, -1:], length, np.nan), padded(own[:, :-1], length, 0), last, origin)


def observed_rows(inputs: Inputs) -> slice:
    """From the first value to the last, which is all that the likelihood depends on."""
    seen = np.flatnonzero(~np.isnan(inputs.frame.to_numpy()[:, 0]))
    return slice(seen[0], seen[-1] + 1)
