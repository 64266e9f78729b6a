"""The law of a VAR's decompositions: shares sum to one, and parts add up to the data."""

import warnings

import numpy as np
import pandas as pd

from jaxssm.models.common.decompositions import DecompositionMethods
from jaxssm.models.common.var_gaps import GapMethods
from jaxssm.testing.trial import STEPS, NotApplicable, Trial, is_refused, require


def _sum_over_shocks(table: pd.DataFrame, num_series: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sums of each series' means, and of their absolute values: (rows, series)."""
    means = table["mean"].to_numpy().reshape(len(table), num_series, -1)
    return means.sum(axis=2), np.abs(means).sum(axis=2)


def check_structure(trial: Trial) -> None:
    """Checks that a VAR's variance shares sum to one, and its historical parts to the data."""
    result = trial.result
    if not isinstance(result, DecompositionMethods):
        raise NotApplicable("It is not a VAR.")
    if is_refused(lambda: result._check_is_linear("decomposition")):
        raise NotApplicable("It is not linear, so its shocks do not add up.")
    num_series = result.data.shape[1]
    total_shares, _ = _sum_over_shocks(result.variance_decomposition(STEPS), num_series)
    require(np.isclose(total_shares, 1, 1e-9, 0), "The shares of a variance do not sum to one.")

    # A short chain may have explosive draws, whose parts must add up all the same.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        history = result.historical_decomposition()
    totals, sizes = _sum_over_shocks(history, num_series)
    data = result.data.to_numpy()
    if isinstance(result, GapMethods):  # The parts of a quarterly series are those of its months.
        data = np.where(result._is_unknown, np.nan, data)
    data = data[-len(history) :]
    tolerance = 1e-8 * sizes.max(axis=0)
    require(np.isfinite(totals), "A historical part is not finite.")
    require(
        np.isnan(data) | (np.abs(totals - data) <= tolerance),
        "The historical parts do not add up to the data.",
    )
