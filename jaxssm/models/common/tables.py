"""Tables of bands: a row for each period, and columns (statistic, variable)."""

import itertools
import numbers
from collections.abc import Hashable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray

if TYPE_CHECKING:
    import xarray as xr

STATISTICS = ("mean", "sd", "lower", "upper", "median")

# Arrays (periods, variables), by the name of a statistic or a score.
BandColumns: TypeAlias = dict[str, np.ndarray]

# The labels along one axis of an array.
AxisLabels: TypeAlias = Sequence[Hashable] | pd.Index | np.ndarray

_STATISTICS_INDEX = pd.Index(STATISTICS)

# A quantile copies its draws, so they are summarised in chunks of about this many numbers.
_CHUNK_SIZE = 2**18


def band_probabilities(prob: float) -> np.ndarray:
    """Returns the probabilities below the lower end of a band, its upper end and the median. It
    raises if `prob` is not a probability."""
    if not isinstance(prob, numbers.Real) or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    return np.array([1 - prob, 1 + prob, 1]) / 2


def from_statistics(
    statistics: Sequence[AnyArray], index: pd.Index, names: AxisLabels
) -> pd.DataFrame:
    """Returns the table of bands that has an array (periods, variables) for each of `STATISTICS`.

    Args:
        index: the labels of the periods.
        names: the names of the variables. A tuple is one name.
    """
    variables = pd.Index(list(names), tupleize_cols=False)
    codes = np.indices((len(STATISTICS), len(variables))).reshape(2, -1)
    columns = pd.MultiIndex(
        [_STATISTICS_INDEX, variables],
        codes,
        names=["statistic", "variable"],
        verify_integrity=variables.has_duplicates,
    )
    matrices = [np.reshape(statistic, (len(index), -1)) for statistic in statistics]
    return pd.DataFrame(np.hstack(matrices), index, columns)


def band_quantiles(draws: np.ndarray, prob: float, is_discrete: bool = False) -> list[np.ndarray]:
    """Returns the band's lower end, its upper end and the median, over the first axis. The
    quantiles of discrete draws are not interpolated, so those of counts are whole numbers."""
    return list(
        np.quantile(
            draws,
            band_probabilities(prob),
            axis=0,
            method="inverted_cdf" if is_discrete else "linear",
        )
    )


def normal_quantiles(mean: AnyArray | float, var: AnyArray, prob: float) -> list[np.ndarray]:
    """Returns the band's lower end, its upper end and the median, for normal distributions."""
    sd = np.sqrt(np.maximum(np.asarray(var), 0))
    return [np.asarray(mean) + z * sd for z in map(NormalDist().inv_cdf, band_probabilities(prob))]


def normal_bands(mean: AnyArray, var: AnyArray, prob: float) -> BandColumns:
    """Returns each of `STATISTICS` for normal distributions."""
    statistics = np.asarray(mean), np.sqrt(np.maximum(var, 0)), *normal_quantiles(mean, var, prob)
    return dict(zip(STATISTICS, statistics, strict=True))


def from_draws(
    draws: AnyArray, index: pd.Index, names: AxisLabels, prob: float, is_discrete: bool = False
) -> pd.DataFrame:
    """Returns the table of bands of some draws (chains, draws, periods, …)."""
    pooled = np.reshape(draws, (-1, len(index), len(names)))
    statistics = np.empty((len(STATISTICS), *pooled.shape[1:]))
    periods_at_once = max(1, _CHUNK_SIZE // pooled[:, 0].size)
    for first in range(0, len(index), periods_at_once):
        periods = slice(first, first + periods_at_once)
        chunk = np.asfortranarray(pooled[:, periods])
        statistics[:, periods] = (
            chunk.mean(axis=0),
            chunk.std(axis=0),
            *band_quantiles(chunk, prob, is_discrete),
        )
    return from_statistics(list(statistics), index, names)


def from_moments(
    mean: AnyArray, var: AnyArray, index: pd.Index, names: AxisLabels, prob: float
) -> pd.DataFrame:
    """Returns the table of bands of normal distributions, from arrays (periods, variables)."""
    bands = normal_bands(mean, np.asarray(var), prob)
    return from_statistics(list(bands.values()), index, names)


def side_by_side(band_tables: Sequence[pd.DataFrame], names: AxisLabels) -> pd.DataFrame:
    """Joins tables of the same periods into one, with new `names` for all their variables."""
    statistics = []
    for statistic in STATISTICS:
        statistics.append(np.hstack([table[statistic] for table in band_tables]))
    return from_statistics(statistics, band_tables[0].index, names)


def label_elements(name: str, axes: Sequence[AxisLabels]) -> list[str]:
    """Returns "name[label, label]" for each element of an array, given the labels of its axes."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, element))}]" for element in itertools.product(*axes)]


def row_labels(variable: "xr.DataArray", num_leading_axes: int) -> list[str]:
    """Returns "name[label, label]" for each element of a variable, leaving out its leading axes,
    such as the chain and the draw."""
    axes = [variable[dim].values for dim in variable.dims[num_leading_axes:]]
    return label_elements(str(variable.name), axes)
