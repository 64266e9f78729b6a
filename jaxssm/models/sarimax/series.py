"""The data of a `SARIMAX` as a regression among differences.

A gap is a regressor too: a pulse whose size is integrated out, which is exact (Gómez, Maravall and
Peña 1999).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxssm.labelled.calendars import shown
from jaxssm.labelled.rounding import is_rounding_left
from jaxssm.models.common.blind_spots import count_by_season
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


def designs(model: Any, x: np.ndarray | None, first: int, shape: tuple[int, int]) -> np.ndarray:
    """(series, periods, k): the constant or the drift, counted from period `first`, and the
    regressors x."""
    columns = np.zeros((*shape, 0)) if x is None else np.nan_to_num(x)
    if not model.constant:
        return columns
    power = model.order[1] + model.seasonal_order[1]
    trend = np.arange(first + 1.0, first + shape[1] + 1) ** power / math.factorial(power)
    return np.concatenate([np.broadcast_to(trend[:, None], (*shape, 1)), columns], axis=2)


def design(model: Any, x: np.ndarray | None, first: int, periods: int) -> np.ndarray:
    """The same for one series."""
    return designs(model, None if x is None else x[None], first, (1, periods))[0]


def differenced(model: Any, columns: np.ndarray) -> np.ndarray:
    """Along the axis before the last."""
    _, seasonal, _, period = model.seasonal_order
    for lag in [1] * model.order[1] + [period] * seasonal:
        columns = columns[..., lag:, :] - columns[..., :-lag, :]
    return columns


def padded_length(model: Any, periods: int) -> int:
    return max(shared_length(periods - len(model.component._differences)), 160)


def gap_columns(gaps: int) -> int:
    return gaps and shared_count(gaps)


def _least_squares(columns: np.ndarray, is_spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each series, the coefficients of the last column on the others, and which of those are
    not determined."""
    count, _, size = columns[..., :-1].shape
    if not size:
        return np.zeros((count, 0)), np.zeros((count, 0), bool)
    norms = np.sqrt(np.einsum("btk,btk->bk", columns, columns))
    norms[norms == 0] = 1
    spare_rows = np.eye(size + 1) * np.pad(is_spare, ((0, 0), (0, 1)))[:, None]
    scaled_columns = np.concatenate([columns / norms[:, None], spare_rows], axis=1)
    factor = np.asarray(np.linalg.qr(scaled_columns, mode="r"))
    is_lost = ~(np.abs(np.diagonal(factor, axis1=1, axis2=2)[:, :-1]) >= 1e-7)
    factor[is_lost.any(axis=1)] = np.eye(size + 1)
    scaled = np.linalg.solve(factor[:, :-1, :-1], factor[:, :-1, -1:])[..., 0]
    return scaled * norms[:, -1:] / norms[:, :-1], is_lost


def free_gaps(model: Any, y: np.ndarray) -> np.ndarray:
    """The gaps of y (…, T) that get a regressor. Seasonal differences say nothing of the first ones
    in a season that has no value, so those stand at zero, and its others are relative to them."""
    (_, differences, _, period), is_gap = model.seasonal_order, np.isnan(y)
    if differences and is_gap.any():
        counts = count_by_season(~is_gap.reshape(-1, y.shape[-1]), period)
        first = np.arange(min(differences * period, y.shape[-1]))
        is_gap[..., first] &= counts.reshape(*y.shape[:-1], period)[..., first % period] > 0
    return is_gap


def stacked_series(
    model: Any, y: np.ndarray, x: np.ndarray, lengths: np.ndarray
) -> tuple[Series, np.ndarray]:
    """Many series, with a leading axis; and for each, −1 or its fault. That is the first column
    that is not determined, which is y's if the others fit it exactly.

    Args:
        y: (series, T), with NaN after each one's length.
        x: their `designs`.
    """
    used = len(model.component._differences)
    is_inside, is_seen = np.arange(y.shape[1]) < lengths[:, None], ~np.isnan(y)
    is_gap = is_inside & free_gaps(model, y)
    gap_counts = np.count_nonzero(is_gap, axis=1)
    gaps = gap_columns(int(gap_counts.max()))
    levels = np.zeros((*y.shape, gaps + x.shape[2] + 1))
    levels[..., gaps:-1], levels[..., -1] = x, np.where(is_seen, y, 0)
    if gaps:
        levels[*np.nonzero(is_gap), np.cumsum(is_gap, axis=1)[is_gap] - 1] = 1
    size_of_y = np.abs(levels[..., -1]).max(axis=1)
    is_spare = np.pad(np.arange(gaps) >= gap_counts[:, None], ((0, 0), (0, x.shape[2])))
    changes = differenced(model, levels) * is_inside[:, used:, None]
    if used and x.shape[2]:
        effects = slice(gaps, -1)
        inside = np.where(is_inside[..., None], levels[..., effects], levels[:, :1, effects])
        changes[..., effects] *= ~is_rounding_left(changes[..., effects], inside)[:, None]
    origin, is_lost = _least_squares(changes, is_spare)
    if origin.size:
        levels[..., -1] -= (levels[..., :-1] @ origin[..., None])[..., 0]
        changes[..., -1:] = differenced(model, levels[..., -1:]) * is_inside[:, used:, None]
    is_exact = np.abs(changes[..., -1]).max(axis=1) <= 1e-13 * size_of_y
    is_faulty = np.column_stack([is_lost, is_exact])
    last = np.take_along_axis(levels, (lengths[:, None] - 1 - np.arange(used))[..., None], axis=1)
    length = padded_length(model, y.shape[1])
    residuals = np.where(is_inside[:, used:, None], changes[..., -1:], np.nan)
    series = Series(
        padded(residuals, length, np.nan, 1), padded(changes[..., :-1], length, 0, 1), last, origin
    )
    return series, np.where(is_faulty.any(axis=1), is_faulty.argmax(axis=1), -1)


def series_of(model: Any, inputs: Inputs, rows: slice = slice(None)) -> Series:
    """For some rows of the data."""
    y = inputs.frame.to_numpy()[:, 0]
    x = design(model, inputs.known.get("regressors"), 0, len(y))[rows]
    stack, (fault,) = stacked_series(model, y[None, rows], x[None], np.array([len(x)]))
    gaps = stack.others.shape[2] - x.shape[1]
    if 0 <= fault < gaps:
        date = shown(inputs.frame.index[rows][free_gaps(model, y[rows])][fault])
        raise ValueError(
            f"The data do not determine the gap at {date}: its season has too few values for the "
            "differences. Take fewer differences, or fill in some of that season's values."
        )
    if fault == stack.others.shape[2]:
        raise ValueError(f"The differences and regressors of {model!r} fit the data exactly.")
    if fault >= 0:
        raise ValueError(
            f"Regressor {model._coefficient_names[fault - gaps]!r} is zero, or a combination of "
            "those before it, once the data are differenced. Drop it, or change constant=."
        )
    return Series(*(rows[0] for rows in stack))


def observed_rows(inputs: Inputs) -> slice:
    """From the first value to the last, which is all that the likelihood depends on."""
    seen = np.flatnonzero(~np.isnan(inputs.frame.to_numpy()[:, 0]))
    return slice(seen[0], seen[-1] + 1)
