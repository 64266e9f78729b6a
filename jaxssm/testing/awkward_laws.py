"""The laws of awkward data: outliers, seasons that are never seen, and other libraries' tables."""

import importlib.util
import warnings

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, idata
from jaxssm.models import OutlierWarning
from jaxssm.models.common import dominance
from jaxssm.models.common.blind_spots import whole_periods
from jaxssm.testing.trial import (
    STEPS,
    NotApplicable,
    Trial,
    require,
    require_same,
)

_LEAST_PERIODS = 40


def outliers(trial: Trial) -> None:
    trial.check_refits()
    model, frame = trial.result.model, trial.inputs.frame
    if model._outlier_remedy is None or trial.result._is_non_gaussian:
        raise NotApplicable("Its errors are not normal.")
    rows = np.flatnonzero(frame.notna().mean(axis=1) > 0.5)
    if len(rows) < _LEAST_PERIODS or dominance.dominance_in(trial.inputs, model.seasonal_periods):
        raise NotApplicable("The data are few, or have outliers already.")
    date, spoilt, masked = frame.index[rows[len(rows) // 2]], frame.copy(), frame.copy()
    spoilt.loc[date] += 50 * frame.std()
    masked.loc[date] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trial.refit(trial.inputs._replace(frame=spoilt))
    messages = [str(x.message) for x in caught if x.category is OutlierWarning]
    require(
        any(calendars.shown(date) in x for x in messages), "No warning names an outlier's date."
    )
    if model._outlier_remedy == dominance.SET_ASIDE:
        remedied = trial.fit(trial.inputs._replace(frame=spoilt), {"outliers": "missing"}, model)
        require_same({"data": masked}, {"data": remedied.data}, "as an outlier is set aside")


def unseen_season(trial: Trial) -> None:
    trial.check_refits()
    result, frame = trial.result, trial.inputs.frame
    periods = whole_periods(result.model.seasonal_periods, len(frame) // 4)
    if not periods or periods[0] <= STEPS or result._blind_spots.spots or trial.method != "mle":
        raise NotApplicable("It has no season of four periods or more that could be left out.")
    is_seen = (np.arange(len(frame)) - len(frame)) % periods[0] != periods[0] - 1
    with warnings.catch_warnings(action="ignore"):
        fit = trial.refit(trial.inputs._replace(frame=frame[is_seen].reindex(frame.index)))
    whole, bands = trial.forecast(result), trial.forecast(fit)
    is_near = (bands["median"] - whole["median"]).abs() <= 2 * (whole["upper"] - whole["lower"])
    require(is_near, "Without one season, the forecasts of the others are lost.")


def _foreign_tables(frame: pd.DataFrame) -> dict[str, object]:
    """xarray is always there, and Arrow and Polars may be."""
    named = frame.rename_axis(index="time", columns="column")
    tables: dict[str, object] = {"xarray": idata.xarray().DataArray(named)}
    is_plain = all(isinstance(label, str) for label in frame)
    if is_plain and isinstance(frame.index, pd.DatetimeIndex):
        for name in "pyarrow", "polars":
            if importlib.util.find_spec(name) and importlib.util.find_spec("pyarrow"):
                module = importlib.import_module(name)
                tables[name] = getattr(module, "Table", module).from_pandas(named.reset_index())
    return tables


def other_tables(trial: Trial) -> None:
    trial.check_refits()
    model, frame = trial.model, trial.inputs.frame
    if not calendars.is_dated(frame.index) or trial.options.get("quarterly") is not None:
        raise NotApplicable("The data have no dates, or are in two tables.")
    x = trial.options.get("regressors")
    is_dated_frame = isinstance(x, pd.DataFrame) and calendars.is_dated(x.index)
    others = _foreign_tables(x[::-1]) if is_dated_frame else {}  # type: ignore[index]
    for library, table in _foreign_tables(frame).items():
        options = trial.options | ({"regressors": others[library]} if library in others else {})
        inputs = model._read("fit", table, options)[1]
        require(inputs.frame.index.equals(frame.index), f"The dates change in {library}.")
        require(list(inputs.frame) == list(frame), f"The names change in {library}.")
        for key, rows in trial.inputs.known.items():
            is_same = key in inputs.known and np.array_equal(
                inputs.known[key], rows, equal_nan=True
            )
            require(is_same, f"The regressors change in {library}.")
