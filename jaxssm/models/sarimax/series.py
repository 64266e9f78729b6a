"""The data of a `SARIMAX` as a regression among differences.

A gap is a regressor too: a pulse whose size is integrated out, which is exact (Gómez, Maravall and
Peña 1999). Throughout, the columns are in the order: gaps, regressors, y.
"""

import math
from typing import TYPE_CHECKING, Generic, NamedTuple

import numpy as np

from jaxssm.aliases import ArrayT
from jaxssm.labelled.calendars import format_label
from jaxssm.labelled.rounding import are_differences_rounding_error
from jaxssm.models.common.blind_spots import count_by_season
from jaxssm.models.common.inputs import Inputs
from jaxssm.programs.lengths import pad_to_length, shared_count, shared_length

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX

_MIN_PADDED_LENGTH = 160
_NO_FAULT = -1


class DifferencedSeries(NamedTuple, Generic[ArrayT]):
    """One series' differences, padded to a shared length L. A "stack" has a leading axis of series.

    Attributes:
        y: (L, 1), less its least-squares fit on the `columns`; NaN after the end.
        columns: (L, gaps + k), the gaps' pulses and the regressors. The number of gaps is rounded
            up, and a spare column is zero.
        last_levels: the last rows of the columns and y before differencing, the latest first.
        ols_coefficients: (gaps + k,), the coefficients of that fit.
    """

    y: ArrayT
    columns: ArrayT
    last_levels: ArrayT
    ols_coefficients: ArrayT


def build_designs(
    model: "SARIMAX", x: np.ndarray | None, first_period: int, shape: tuple[int, int]
) -> np.ndarray:
    """Returns the designs (series, periods, k): the constant or the drift, and then x.

    With d + D differences the first column is t^(d + D) / (d + D)!, for t = first_period + 1, ….
    `shape` is (series, periods).
    """
    columns = np.zeros((*shape, 0)) if x is None else np.nan_to_num(x)
    if not model.constant:
        return columns
    _, num_periods = shape
    _, differences, _ = model.order
    _, seasonal_differences, _, _ = model.seasonal_order
    power = differences + seasonal_differences
    times = np.arange(first_period + 1.0, first_period + num_periods + 1)
    trend = times**power / math.factorial(power)
    return np.concatenate([np.broadcast_to(trend[:, None], (*shape, 1)), columns], axis=2)


def build_design(
    model: "SARIMAX", x: np.ndarray | None, first_period: int, num_periods: int
) -> np.ndarray:
    """Returns the design (periods, k) of one series, as `build_designs` does for many."""
    stacked_x = None if x is None else x[None]
    (design,) = build_designs(model, stacked_x, first_period, (1, num_periods))
    return design


def take_differences(model: "SARIMAX", levels: np.ndarray) -> np.ndarray:
    """Returns the model's ordinary and seasonal differences of an array (…, T, columns)."""
    _, differences, _ = model.order
    _, seasonal_differences, _, period = model.seasonal_order
    columns = levels
    for lag in [1] * differences + [period] * seasonal_differences:
        columns = columns[..., lag:, :] - columns[..., :-lag, :]
    return columns


def padded_length(model: "SARIMAX", num_periods: int) -> int:
    """Returns the length L to which the differences of this many periods are padded."""
    return max(shared_length(num_periods - model._num_lost_rows), _MIN_PADDED_LENGTH)


def count_gap_columns(num_gaps: int) -> int:
    """Returns the number of gaps rounded up, so that series with similar gaps share a program."""
    return shared_count(num_gaps) if num_gaps else 0


def _fit_least_squares(columns: np.ndarray, is_spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regresses each series' last column on the others, by QR.

    Args:
        columns: (series, T, size + 1).
        is_spare: (series, size), the columns of zeros, whose coefficients are to be zero.

    Returns:
        The coefficients, and whether each is undetermined. Both are (series, size).
    """
    num_series, _, size = columns[..., :-1].shape
    if not size:
        return np.zeros((num_series, 0)), np.zeros((num_series, 0), bool)
    norms = np.sqrt(np.einsum("btk,btk->bk", columns, columns))
    norms[norms == 0] = 1
    spare_rows = np.eye(size + 1) * np.pad(is_spare, ((0, 0), (0, 1)))[:, None]
    scaled_columns = np.concatenate([columns / norms[:, None], spare_rows], axis=1)
    triangle = np.asarray(np.linalg.qr(scaled_columns, mode="r"))
    pivots = np.abs(np.diagonal(triangle, axis1=1, axis2=2)[:, :-1])
    is_undetermined = ~(pivots >= 1e-7)  # NaN counts too.
    triangle[is_undetermined.any(axis=1)] = np.eye(size + 1)
    scaled_coefficients = np.linalg.solve(triangle[:, :-1, :-1], triangle[:, :-1, -1:])[..., 0]
    return scaled_coefficients * norms[:, -1:] / norms[:, :-1], is_undetermined


def find_free_gaps(model: "SARIMAX", y: np.ndarray) -> np.ndarray:
    """Returns a mask of the gaps of y (…, T) that get a regressor.

    Seasonal differences say nothing of the first gaps in a season that has no value at all. So
    those stand at zero, and that season's later gaps are relative to them.
    """
    _, seasonal_differences, _, period = model.seasonal_order
    is_gap = np.isnan(y)
    if seasonal_differences and is_gap.any():
        counts = count_by_season(~is_gap.reshape(-1, y.shape[-1]), period)
        has_values = counts.reshape(*y.shape[:-1], period) > 0
        first_periods = np.arange(min(seasonal_differences * period, y.shape[-1]))
        is_gap[..., first_periods] &= has_values[..., first_periods % period]
    return is_gap


def stack_series(
    model: "SARIMAX", y: np.ndarray, x: np.ndarray, lengths: np.ndarray
) -> tuple[DifferencedSeries[np.ndarray], np.ndarray]:
    """Returns a stack of series, and the "fault" of each, which is −1 if it has none.

    The fault is the number of the first column that is not determined. It is that of y if the other
    columns fit y exactly.

    Args:
        y: (series, T), with NaN after each one's length.
        x: (series, T, k), from `build_designs`.
        lengths: (series,).
    """
    num_lost_rows = model._num_lost_rows
    num_regressors = x.shape[2]
    is_in_sample = np.arange(y.shape[1]) < lengths[:, None]
    has_difference = is_in_sample[:, num_lost_rows:, None]
    is_gap = is_in_sample & find_free_gaps(model, y)
    gap_counts = np.count_nonzero(is_gap, axis=1)
    num_gaps = count_gap_columns(int(gap_counts.max()))
    regressor_columns = slice(num_gaps, -1)

    levels = np.zeros((*y.shape, num_gaps + num_regressors + 1))
    levels[..., regressor_columns] = x
    levels[..., -1] = np.where(np.isnan(y), 0, y)
    if num_gaps:
        gap_series, gap_periods = np.nonzero(is_gap)
        gap_numbers = np.cumsum(is_gap, axis=1)[is_gap] - 1
        levels[gap_series, gap_periods, gap_numbers] = 1
    largest_y = np.abs(levels[..., -1]).max(axis=1)
    changes = take_differences(model, levels) * has_difference
    if num_lost_rows and num_regressors:
        # A regressor that differencing removes must become exactly zero, to be seen as a fault.
        x_in_sample = np.where(
            is_in_sample[..., None],
            levels[..., regressor_columns],
            levels[:, :1, regressor_columns],
        )
        is_removed = are_differences_rounding_error(changes[..., regressor_columns], x_in_sample)
        changes[..., regressor_columns] *= ~is_removed[:, None]

    is_spare = np.pad(np.arange(num_gaps) >= gap_counts[:, None], ((0, 0), (0, num_regressors)))
    ols_coefficients, is_undetermined = _fit_least_squares(changes, is_spare)
    if ols_coefficients.size:
        levels[..., -1] -= (levels[..., :-1] @ ols_coefficients[..., None])[..., 0]
        changes[..., -1:] = take_differences(model, levels[..., -1:]) * has_difference
    is_exact_fit = np.abs(changes[..., -1]).max(axis=1) <= 1e-13 * largest_y
    is_faulty = np.column_stack([is_undetermined, is_exact_fit])
    faults = np.where(is_faulty.any(axis=1), is_faulty.argmax(axis=1), _NO_FAULT)

    last_rows = lengths[:, None] - 1 - np.arange(num_lost_rows)
    length = padded_length(model, y.shape[1])
    residuals = np.where(has_difference, changes[..., -1:], np.nan)
    stack = DifferencedSeries(
        y=pad_to_length(residuals, length, np.nan, 1),
        columns=pad_to_length(changes[..., :-1], length, 0, 1),
        last_levels=np.take_along_axis(levels, last_rows[..., None], axis=1),
        ols_coefficients=ols_coefficients,
    )
    return stack, faults


def prepare_series(
    model: "SARIMAX", inputs: Inputs, rows: slice = slice(None)
) -> DifferencedSeries[np.ndarray]:
    """Returns the differences of some rows of the data. Raises if they have a fault."""
    y = inputs.frame.to_numpy()[:, 0]
    x = build_design(model, inputs.regressors.get("regressors"), 0, len(y))[rows]
    stack, (fault,) = stack_series(model, y[None, rows], x[None], np.array([len(x)]))
    if fault == _NO_FAULT:
        return DifferencedSeries(*(array[0] for array in stack))

    num_columns = stack.columns.shape[2]
    num_gaps = num_columns - x.shape[1]
    if fault < num_gaps:
        gap_dates = inputs.frame.index[rows][find_free_gaps(model, y[rows])]
        raise ValueError(
            f"The data do not determine the gap at {format_label(gap_dates[fault])}: its season "
            "has too few values for the differences. Take fewer differences, or fill in some of "
            "that season's values."
        )
    if fault < num_columns:
        raise ValueError(
            f"Regressor {model._coefficient_names[fault - num_gaps]!r} is zero, or a combination "
            "of those before it, once the data are differenced. Drop it, or change constant=."
        )
    raise ValueError(
        f"The differences and regressors of {model!r} fit the data exactly, which leaves no noise "
        "to model. Check the data, or take fewer differences or regressors."
    )


def observed_rows(inputs: Inputs) -> slice:
    """Returns the rows from the first value to the last, on which alone the likelihood depends."""
    rows = np.flatnonzero(~np.isnan(inputs.frame.to_numpy()[:, 0]))
    return slice(rows[0], rows[-1] + 1)
