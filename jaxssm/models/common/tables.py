"""Tables of bands: a row for each period, and columns (statistic, variable)."""

import itertools
import numbers
from collections.abc import Hashable, Sequence
from statistics import NormalDist
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

STATISTICS = ("mean", "sd", "lower", "upper", "median")
Columns = dict[str, np.ndarray]  # by the name of a statistic or a score

# The labels along one axis of an array.
AxisLabels: TypeAlias = Sequence[Hashable] | pd.Index | np.ndarray

_LEVEL = pd.Index(STATISTICS)


def tails(prob: float) -> np.ndarray:
    if not isinstance(prob, numbers.Real) or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    return np.array([1 - prob, 1 + prob, 1]) / 2


def from_parts(parts: Sequence[Any], index: pd.Index, names: Sequence[Any]) -> pd.DataFrame:
    """From an array (periods, variables) for each of `STATISTICS`."""
    variables = pd.Index(list(names), tupleize_cols=False)
    codes = np.indices((len(STATISTICS), len(variables))).reshape(2, -1)
    columns = pd.MultiIndex(
        [_LEVEL, variables],
        codes,
        names=["statistic", "variable"],
        verify_integrity=variables.has_duplicates,
    )
    return pd.DataFrame(np.hstack([np.reshape(x, (len(index), -1)) for x in parts]), index, columns)


def levels_of(draws: np.ndarray, prob: float, whole: bool = False) -> list[np.ndarray]:
    """The ends of the band and the median, along the first axis. Those of `whole` numbers are
    whole."""
    return list(
        np.quantile(draws, tails(prob), axis=0, method="inverted_cdf" if whole else "linear")
    )


def normal_levels(mean: Any, var: Any, prob: float) -> list[np.ndarray]:
    sd = np.sqrt(np.maximum(np.asarray(var), 0))
    return [np.asarray(mean) + z * sd for z in map(NormalDist().inv_cdf, tails(prob))]


def normal_bands(mean: Any, var: Any, prob: float) -> Columns:
    parts = np.asarray(mean), np.sqrt(np.maximum(var, 0)), *normal_levels(mean, var, prob)
    return dict(zip(STATISTICS, parts, strict=True))


def from_draws(
    draws: Any, index: pd.Index, names: Sequence[Any], prob: float, whole: bool = False
) -> pd.DataFrame:
    """For draws (chains, draws, periods, …)."""
    draws = np.reshape(draws, (-1, len(index), len(names)))
    parts = np.empty((len(STATISTICS), *draws.shape[1:]))
    width = max(1, 2**18 // draws[:, 0].size)
    for t in range(0, len(index), width):  # A few periods at a time, since a quantile copies them.
        own = np.asfortranarray(draws[:, t : t + width])
        parts[:, t : t + width] = own.mean(axis=0), own.std(axis=0), *levels_of(own, prob, whole)
    return from_parts(list(parts), index, names)


def from_moments(
    mean: Any, var: Any, index: pd.Index, names: Sequence[Any], prob: float
) -> pd.DataFrame:
    return from_parts(list(normal_bands(mean, np.asarray(var), prob).values()), index, names)


def side_by_side(parts: Sequence[pd.DataFrame], names: Sequence[Any]) -> pd.DataFrame:
    """One table from several, with new names for all their variables."""
    each = [np.hstack([part[statistic] for part in parts]) for statistic in STATISTICS]
    return from_parts(each, parts[0].index, names)


def labels(name: str, axes: Sequence[Any]) -> list[str]:
    """ "name[label, label]" for each entry of an array."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, entry))}]" for entry in itertools.product(*axes)]


def row_labels(variable: Any, skip: int) -> list[str]:
    """The same for an xarray variable, after its first `skip` axes."""
    return labels(str(variable.name), [variable[dim].values for dim in variable.dims[skip:]])
