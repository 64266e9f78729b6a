"""Tables of bands: a row for each period, and columns (statistic, variable)."""

import itertools
import numbers
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

STATISTICS = ("mean", "sd", "lower", "upper")
_LEVEL = pd.Index(STATISTICS)


def _tails(prob: float) -> np.ndarray:
    if not isinstance(prob, numbers.Real) or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    return np.array([1 - prob, 1 + prob]) / 2


def _table(parts: Sequence[Any], index: pd.Index, names: Sequence[Any]) -> pd.DataFrame:
    variables = pd.Index(list(names), tupleize_cols=False)
    codes = np.indices((len(STATISTICS), len(variables))).reshape(2, -1)
    columns = pd.MultiIndex(
        [_LEVEL, variables],
        codes,
        names=["statistic", "variable"],
        verify_integrity=variables.has_duplicates,
    )
    return pd.DataFrame(np.hstack([np.reshape(x, (len(index), -1)) for x in parts]), index, columns)


def from_draws(draws: Any, index: pd.Index, names: Sequence[Any], prob: float) -> pd.DataFrame:
    """For draws (chains, draws, periods, …)."""
    draws = np.reshape(draws, (-1, len(index), len(names)))
    parts = np.empty((len(STATISTICS), *draws.shape[1:]))
    for t in range(len(index)):  # A period at a time, since a quantile copies its input.
        own = np.ascontiguousarray(draws[:, t].T)
        parts[:, t] = own.mean(axis=1), own.std(axis=1), *np.quantile(own, _tails(prob), axis=1)
    return _table(list(parts), index, names)


def from_moments(
    mean: Any, var: Any, index: pd.Index, names: Sequence[Any], prob: float
) -> pd.DataFrame:
    mean, sd = np.asarray(mean), np.sqrt(np.maximum(np.asarray(var), 0))
    return _table(
        [mean, sd, *(mean + z * sd for z in map(NormalDist().inv_cdf, _tails(prob)))], index, names
    )


def labels(name: str, axes: Sequence[Any]) -> list[str]:
    """ "name[label, label]" for each entry of an array."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, entry))}]" for entry in itertools.product(*axes)]


def row_labels(variable: Any, skip: int) -> list[str]:
    """The same for an xarray variable, after its first `skip` axes."""
    return labels(str(variable.name), [variable[dim].values for dim in variable.dims[skip:]])
