"""The laws that other units, spellings of dates and orders of columns give the same answer."""

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.labelled import calendars, frames, idata
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.ready_made import ReadyMade
from jaxssm.testing.trial import (
    STEPS,
    NotApplicable,
    Trial,
    is_refused,
    require,
    require_same,
    require_same_forecast,
)


def check_units(trial: Trial) -> None:
    """Checks that data divided by 100 give the forecast divided by 100."""
    trial.skip_unless_first()
    if trial.result._is_discrete:
        raise NotApplicable("Counts have no units.")
    if trial.method == "mcmc" and not isinstance(trial.model, ReadyMade):
        raise NotApplicable("Its priors may be in the units of the data.")
    scaled_fit = trial.refit(trial.inputs._replace(frame=trial.inputs.frame / 100))
    require_same_forecast(
        trial, trial.forecast(trial.result), 100 * trial.forecast(scaled_fit), "in other units"
    )


def check_date_spellings(trial: Trial) -> None:
    """Checks that dates as text, with the day first, give the same fit and the same update."""
    trial.skip_unless_first()
    frame = trial.inputs.frame
    if not calendars.is_dated(frame.index):
        raise NotApplicable("The data have no dates.")
    timestamps = pd.DatetimeIndex(idata.to_coordinate(frame.index))
    if (timestamps != timestamps.normalize()).any() or getattr(frame.index, "tz", None):
        raise NotApplicable("The dates have times of day or a zone.")
    text_frame = frame.set_axis(timestamps.strftime("%d/%m/%Y"))
    # The rows may be reversed only if no regressor is matched to them by position.
    is_matched_by_date = all(
        source.rows.labels is not None or not source.rows.values.ndim
        for source in trial.inputs.sources.values()
    )
    passed_frame = text_frame[::-1] if is_matched_by_date else text_frame
    if trial.options.get("quarterly") is not None:  # The fit adds those series again.
        passed_frame = passed_frame[frames.as_frame(trial.data).columns]
    text_fit = trial.fit(passed_frame)
    require(text_fit.data.index.equals(timestamps), "The dates are misread.")
    require_same(
        {"the forecast": trial.forecast(trial.result)},
        {"the forecast": trial.forecast(text_fit)},
        "with dates as text",
    )
    last_row = text_frame.iloc[-1:]
    if not is_refused(lambda: text_fit.update(last_row)):
        require_same(
            {"data": frame},
            {"data": text_fit.update(last_row).data},
            "with a date as text in an update",
        )


def _treats_series_alike(trial: Trial) -> bool:
    """Returns whether the likelihood at the start is the same with the series reversed.

    A user's `build` does not see the columns' names, so it may tie each series to its position.
    """

    def compute_log_likelihood(frame: pd.DataFrame) -> Array:
        with trial.result._use_float64():
            setup = Setup(trial.result.model, trial.inputs._replace(frame=frame))
            problem = setup.specification.problem()
            return total_log_likelihood(problem(setup.start), problem.y)

    in_order = compute_log_likelihood(trial.inputs.frame)
    in_reverse = compute_log_likelihood(trial.inputs.frame.iloc[:, ::-1])
    return bool(np.isclose(in_order, in_reverse, 1e-9))


def _can_reorder_series(trial: Trial) -> bool:
    """Returns whether there are several series, and nothing ties one to its position."""
    num_series = trial.inputs.frame.shape[1]
    if num_series <= 1:
        return False
    for regressor in trial.inputs.regressors.values():
        has_column_per_series = regressor.ndim > 1 and regressor.shape[1] == num_series
        if has_column_per_series and np.ptp(regressor, axis=1).any():
            return False
    return isinstance(trial.model, ReadyMade) or _treats_series_alike(trial)


def _require_any_regressor_order(trial: Trial, regressors: pd.DataFrame) -> None:
    """Requires the same forecast from a fit with the regressors' columns reversed."""
    last_rows = regressors.select_dtypes("number").dropna().iloc[-STEPS:].reset_index(drop=True)
    reversed_fit = trial.fit(trial.data, trial.options | {"regressors": regressors.iloc[:, ::-1]})
    options = trial.future_options | {"regressors": last_rows}
    require_same_forecast(
        trial,
        trial.result.forecast(STEPS, **options),
        reversed_fit.forecast(STEPS, **options),
        "with the regressors in another order",
    )


def check_column_order(trial: Trial) -> None:
    """Checks that another order of the regressors, or of the series, gives the same forecast."""
    trial.skip_unless_first()
    frame = trial.inputs.frame
    expected = trial.forecast(trial.result)
    regressors = trial.options.get("regressors")
    has_several_regressors = isinstance(regressors, pd.DataFrame) and regressors.shape[1] > 1
    if has_several_regressors:
        _require_any_regressor_order(trial, regressors)
    if _can_reorder_series(trial):
        reversed_fit = trial.refit(trial.inputs._replace(frame=frame.iloc[:, ::-1]))
        actual = trial.forecast(reversed_fit)[expected.columns]
        require_same_forecast(trial, expected, actual, "with the series in another order")
    elif not has_several_regressors:
        raise NotApplicable("It has one series, or knows its series by their positions.")
