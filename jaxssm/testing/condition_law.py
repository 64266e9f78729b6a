"""The law of conditional forecasts."""

import warnings

import numpy as np
import pandas as pd

from jaxssm.testing.trial import STEPS, NotApplicable, Trial, is_refused, require, require_same


def check_conditions(trial: Trial) -> None:
    """Checks that a forecast returns what it is given, and learns from it as an update does."""
    if is_refused(trial.result._check_conditioning):
        raise NotApplicable("Its forecasts take no conditions.")
    free = trial.forecast(trial.result)
    nothing_given = _forecast_given(trial, np.full(free["mean"].shape, np.nan))
    require_same({"the forecast": free}, {"the forecast": nothing_given}, "if all of given is NaN")
    _require_no_surprise(trial, free)
    if trial.method == "mle":
        _require_same_as_update(trial, free)


def _forecast_given(trial: Trial, given: np.ndarray) -> pd.DataFrame:
    """Returns the conditional forecast, and requires that the given values come back exactly."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "given informs the states, but not")
        table = trial.result.forecast(STEPS, given=given, **trial.future_options)
    is_given = ~np.isnan(given)
    for statistic in "mean", "median", "lower", "upper":
        require(
            table[statistic].to_numpy()[is_given] == given[is_given],
            f"The {statistic} of a given value is not that value.",
        )
    require(table["sd"].to_numpy()[is_given] == 0, "A given value has a spread.")
    return table


def _mark_usual_series(trial: Trial) -> np.ndarray:
    """Returns a mask of series that can be given together in any period: those of the data's
    fullest row, but for quarterly ones."""
    result = trial.result
    is_monthly = [result._quarter_end_month(series) is None for series in result.data.columns]
    is_observed = result.data.notna().to_numpy() & is_monthly
    return is_observed[np.argmax(is_observed.sum(axis=1))]


def _require_no_surprise(trial: Trial, free: pd.DataFrame) -> None:
    """Requires that a value at the forecast's own centre neither moves the others nor widens their
    bands. After MCMC that holds only roughly, because each draw has a centre of its own."""
    centres = free["median"].to_numpy()
    series = np.argmax(_mark_usual_series(trial))
    given = np.full(centres.shape, np.nan)
    given[1, series] = centres[1, series]
    conditional = _forecast_given(trial, given)

    free_width = (free["upper"] - free["lower"]).to_numpy()
    width = (conditional["upper"] - conditional["lower"]).to_numpy()
    shift = np.abs(conditional["median"].to_numpy() - centres)
    max_shift, max_widening = (1e-5, 1e-5) if trial.method == "mle" else (0.25, 0.6)
    is_undetermined = np.isnan(free_width)
    require(
        is_undetermined | (shift <= max_shift * free_width),
        "The forecast moves when it is given its own centre.",
    )
    require(
        is_undetermined | (width <= (1 + max_widening) * free_width),
        "A condition widens the forecast's bands.",
    )


def _require_same_as_update(trial: Trial, free: pd.DataFrame) -> None:
    """Requires that a given first period leaves the forecast that an update with it does."""
    given = np.full(free["mean"].shape, np.nan)
    given[0] = np.where(_mark_usual_series(trial), free["upper"].iloc[0], np.nan)
    updated = trial.result.update(given[:1], **trial.options_for(slice(-STEPS, 1 - STEPS)))
    expected = updated.forecast(STEPS - 1, **trial.options_for(slice(1 - STEPS, None)))
    actual = _forecast_given(trial, given).iloc[1:]
    require_same({"the forecast": expected}, {"the forecast": actual}, "from update to given")
