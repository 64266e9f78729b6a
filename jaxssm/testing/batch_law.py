"""The law that a batch equals single fits, whether its table is wide or long."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.models.batch.estimates import ModelBatch
from jaxssm.models.common.inputs import DataOptions
from jaxssm.testing.trial import (
    NotApplicable,
    Trial,
    require,
    require_estimate,
    require_same,
    require_same_forecast,
)


def _label_options(trial: Trial) -> DataOptions:
    """Returns the fit's options, with the data's dates on each array with a row for each period."""
    index = trial.inputs.frame.index

    def add_dates(option: Any) -> object:
        if isinstance(option, dict):
            return {key: add_dates(member) for key, member in option.items()}
        if isinstance(option, pd.Series | pd.DataFrame):
            return option
        if np.ndim(option) not in (1, 2) or len(option) != len(index):
            return option
        table_class = pd.Series if np.ndim(option) == 1 else pd.DataFrame
        return table_class(np.asarray(option), index)

    return {name: add_dates(option) for name, option in trial.options.items()}


def _require_tables_match_members(batch: ModelBatch) -> None:
    """Requires a batch's tables to equal those of its series.

    A batch works out its tables for all series at once, and not from their results.
    """
    criteria = batch.criteria()
    for name in batch:
        member_criteria = [batch[name].aic, batch[name].bic]
        is_equal = np.allclose(criteria.loc[name], member_criteria, rtol=1e-7)
        require(is_equal, "A batch's criteria are not those of its series.")

    # The two periods after the series "early" are in the table, and so their regressors are known.
    member_forecast = batch["early"].forecast(2).iloc[:, :4].to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        batch_forecast = batch.forecast(2).loc["early"].to_numpy()
    tolerance = 1e-6 * np.nanmax(member_forecast[:, 1])
    is_equal = np.allclose(
        batch_forecast, member_forecast, rtol=1e-6, atol=tolerance, equal_nan=True
    )
    require(is_equal, "A batch's forecast is not that of its series.")


def check_batch(trial: Trial) -> None:
    """Checks a batch of three versions of the series: whole, starting late and ending early."""
    frame = trial.inputs.frame
    regressors = trial.options.get("regressors")
    suits_batch = isinstance(regressors, pd.Series | pd.DataFrame | np.ndarray | None)
    if trial.method != "mle" or frame.shape[1] > 1 or not suits_batch:
        raise NotApplicable(
            "A batch is of single series by maximum likelihood, with a table of regressors."
        )
    series = frame.iloc[:, 0]
    wide = pd.DataFrame({"whole": series, "late": series.iloc[2:], "early": series.iloc[:-2]})
    long = wide.rename_axis("when").melt(ignore_index=False, var_name="name", value_name="amount")
    reversed_long = long.reset_index()[::-1]
    options = _label_options(trial)
    options["progress_bar"] = False
    batches = {
        "wide": trial.model.fit_mle_batch(wide, **options),
        "long": trial.model.fit_mle_batch(reversed_long, id="name", time="when", **options),
    }

    for name in wide:
        observed_rows = np.flatnonzero(wide[name].notna())
        span = slice(observed_rows[0], observed_rows[-1] + 1)
        single_fit = require_estimate(trial.refit(trial.inputs.select_periods(span)))
        for layout, batch in batches.items():
            gap = abs(batch[name].log_likelihood - single_fit.log_likelihood)
            require(
                gap < 0.01,
                f"A series' likelihood in a {layout} table is {gap:.3g} from that of a single fit.",
            )
            require_same_forecast(
                trial,
                trial.forecast(single_fit),
                trial.forecast(batch[name]),
                f"in a {layout} table",
            )
    _require_tables_match_members(batches["long"])

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "batch.nc")
        batches["long"].save(path)
        saved = batches["long"]["late"]
        loaded = trial.load(path)["late"]
    require_same(trial.collect_tables(saved), trial.collect_tables(loaded), "in a batch's file")
