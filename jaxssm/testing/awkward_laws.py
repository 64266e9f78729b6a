"""The laws of awkward data: outliers, seasons that are never seen, and other libraries' tables."""

import importlib.util
import warnings

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.labelled import calendars, idata
from jaxssm.models import OutlierWarning
from jaxssm.models.common import outlier_treatment
from jaxssm.models.common.blind_spots import whole_seasonal_periods
from jaxssm.testing.trial import STEPS, NotApplicable, Trial, require, require_same

# The observed periods that the law of outliers needs.
_MIN_PERIODS = 40


def check_outliers(trial: Trial) -> None:
    """Checks that a Gaussian fit names a gross outlier's date, and can set just that aside."""
    trial.skip_unless_first()
    model = trial.result.model
    frame = trial.inputs.frame
    if model._outlier_remedy is None or trial.result._is_non_gaussian:
        raise NotApplicable("Its errors are not normal.")
    observed_rows = np.flatnonzero(frame.notna().mean(axis=1) > 0.5)
    is_short = len(observed_rows) < _MIN_PERIODS
    if is_short or outlier_treatment.find_dominance(trial.inputs, model.seasonal_periods):
        raise NotApplicable("The data are few, or have outliers already.")

    date = frame.index[observed_rows[len(observed_rows) // 2]]
    with_outlier = frame.copy()
    with_outlier.loc[date] += 50 * frame.std()
    with_gap = frame.copy()
    with_gap.loc[date] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trial.refit(trial.inputs._replace(frame=with_outlier))
    messages = [str(warning.message) for warning in caught if warning.category is OutlierWarning]
    is_named = any(calendars.format_label(date) in message for message in messages)
    require(is_named, "No warning names an outlier's date.")
    if outlier_treatment.can_set_aside(model):
        inputs = trial.inputs._replace(frame=with_outlier)
        screened_fit = trial.fit(inputs, {"outliers": "missing"}, model)
        require_same({"data": with_gap}, {"data": screened_fit.data}, "as an outlier is set aside")


def check_unseen_season(trial: Trial) -> None:
    """Checks that, if one season is never observed, the others still have sound forecasts."""
    trial.skip_unless_first()
    result = trial.result
    frame = trial.inputs.frame
    periods = whole_seasonal_periods(result.model.seasonal_periods, len(frame) // 4)
    if not periods or periods[0] <= STEPS or result._blind_spots.spots or trial.method != "mle":
        raise NotApplicable("It has no season of four periods or more that could be left out.")

    # The season of the last period is dropped, so the forecast ends before that season returns.
    period = periods[0]
    is_kept = (np.arange(len(frame)) - len(frame)) % period != period - 1
    with warnings.catch_warnings(action="ignore"):
        gappy_fit = trial.refit(trial.inputs._replace(frame=frame[is_kept].reindex(frame.index)))
    expected = trial.forecast(result)
    actual = trial.forecast(gappy_fit)
    shift = (actual["median"] - expected["median"]).abs()
    require(
        shift <= 2 * (expected["upper"] - expected["lower"]),
        "Without one season, the forecasts of the others are lost.",
    )


def _convert_to_other_libraries(frame: pd.DataFrame) -> dict[str, DataInput]:
    """Returns the frame as xarray's array, and as Arrow's and Polars' tables where that can be."""
    frame = frame.rename_axis(index="time", columns="column")
    tables = {"xarray": idata.import_xarray().DataArray(frame)}
    has_text_columns = all(isinstance(label, str) for label in frame)
    if has_text_columns and isinstance(frame.index, pd.DatetimeIndex):
        for library in "pyarrow", "polars":
            # Polars converts through Arrow.
            if importlib.util.find_spec(library) and importlib.util.find_spec("pyarrow"):
                module = importlib.import_module(library)
                converter = getattr(module, "Table", module)
                tables[library] = converter.from_pandas(frame.reset_index())
    return tables


def check_other_tables(trial: Trial) -> None:
    """Checks that xarray, Polars and Arrow give the same data and regressors as pandas."""
    trial.skip_unless_first()
    frame = trial.inputs.frame
    if not calendars.is_dated(frame.index) or trial.options.get("quarterly") is not None:
        raise NotApplicable("The data have no dates, or are in two tables.")
    regressors = trial.options.get("regressors", ())
    regressor_tables = {}
    if isinstance(regressors, pd.DataFrame) and calendars.is_dated(regressors.index):
        # In reverse, they are right only if they are matched by date.
        regressor_tables = _convert_to_other_libraries(regressors[::-1])

    for library, table in _convert_to_other_libraries(frame).items():
        options = dict(trial.options)
        if library in regressor_tables:
            options["regressors"] = regressor_tables[library]
        _, inputs = trial.model._read_inputs("fit", table, options)
        require(inputs.frame.index.equals(frame.index), f"The dates change in {library}.")
        require(list(inputs.frame) == list(frame), f"The names change in {library}.")
        for key, expected in trial.inputs.regressors.items():
            is_same = key in inputs.regressors and np.array_equal(
                inputs.regressors[key], expected, equal_nan=True
            )
            require(is_same, f"The regressors change in {library}.")
