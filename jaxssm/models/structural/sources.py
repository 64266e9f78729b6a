"""The inputs of a `Structural` that have a row for each period, besides the data.

They are regressors, variances that vary in time, and "sizes": a family's exposures or trials. Each
becomes a `RegressorSource`, which the shared code matches to the periods of a fit or a forecast.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.components import Regression
from jaxssm.labelled.regressors import Regressors, as_regressors
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import RegressorSource
from jaxssm.models.structural.families import FAMILIES
from jaxssm.models.structural.form import design_key, time_varying_shapes, variance_key
from jaxssm.spec.sums import Sum


def find_regressions(components: Sum) -> list[Regression]:
    return [part for part in components if isinstance(part, Regression)]


def collect_from_components(components: Sum, num_series: int) -> dict[Hashable, RegressorSource]:
    """Returns the regressors and the time-varying variances that the components hold.

    Each has the name under which a forecast takes its future rows.
    """
    sources: dict[Hashable, RegressorSource] = {
        design_key(part): RegressorSource(part.name, part._regressors._replace(values=part._design))
        for part in find_regressions(components)
    }
    for part in components:
        for argument in time_varying_shapes(part, num_series):
            name = f"{part.name}_{argument}"
            rows = as_regressors(name, part._parameters[argument].value)
            rows = rows._replace(values=rows.values.reshape(len(rows.values), -1))
            sources[variance_key(part, argument)] = RegressorSource(name, rows, "always")
    return sources


def name_axes(sources: Mapping[Hashable, RegressorSource]) -> Axes:
    """Returns the axes of the regressors and the variances in a result's "constant_data"."""
    dims = {}
    for key, source in sources.items():
        # Only a size is carried forward, and its axes are those of the data.
        if not source.carries_forward:
            series_dims = [f"{source.name}_series"] * (source.rows.values.ndim - 2)
            dims[str(key)] = ["time", *series_dims, f"{source.name}_column"]
    return Axes(dims, {})


def read_regressors(
    regressors: DataInput | dict[str, DataInput] | None, fitted: Mapping[Hashable, RegressorSource]
) -> dict[Hashable, RegressorSource]:
    """Returns the sources in a call's `regressors=`, under the keys of those that were `fitted`.

    The argument holds the rows of the first regression, or is a dict by the sources' names.
    """
    keys_by_name = {
        source.name: key for key, source in fitted.items() if not source.carries_forward
    }
    if regressors is None:
        return {}
    if not isinstance(regressors, dict):
        first_name = next(iter(keys_by_name), "regressors")
        regressors = {first_name: regressors}
    return {
        keys_by_name.get(name, name): RegressorSource(
            name, as_regressors(f"regressors for {name}", rows)
        )
        for name, rows in regressors.items()
    }


def read_size(keyword: str, size: DataInput, series: pd.Index) -> RegressorSource:
    """Returns the source of `exposure=` or `trials=`, whichever `keyword` names.

    The size is a number, or rows with one column or one for each series. The columns of a
    DataFrame are matched to the series by name.
    """
    table = as_regressors(keyword, size)
    if not table.values.ndim:
        return RegressorSource(keyword, table, "cells", carries_forward=True)
    values = table.values.reshape(len(table.values), -1)
    if table.columns is not None and values.shape[1] > 1:
        if series.isin(table.columns).all():
            values = values[:, table.columns.get_indexer(series)]
        elif set(series) & set(table.columns):
            raise ValueError(
                f"{keyword} has the columns {list(table.columns)}, but the data have "
                f"{list(series)}. Give it a column for each series."
            )
    if values.shape[1] not in (1, len(series)):
        raise ValueError(
            f"{keyword} has shape {table.values.shape}: expected (T,) or (T, {len(series)})."
        )
    rows = Regressors(np.broadcast_to(values, (len(values), len(series))), table.labels)
    return RegressorSource(keyword, rows, "cells", carries_forward=True)


def read_size_options(
    family: str, options: Mapping[str, DataInput | None], series: pd.Index
) -> dict[Hashable, RegressorSource]:
    """Returns the source of the size in a call's options. Raises if the family has no such size."""
    size_keyword = FAMILIES[family].size_keyword if family in FAMILIES else None
    sizes = {keyword: size for keyword, size in options.items() if size is not None}
    for keyword in sizes:
        if keyword != size_keyword:
            advice = f"takes {size_keyword}=" if size_keyword else "has none. Leave it out"
            raise ValueError(f"{keyword} does not suit the {family} family, which {advice}.")
    return {keyword: read_size(keyword, size, series) for keyword, size in sizes.items()}


def get_sizes(regressors: Mapping[Hashable, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Returns the exposures or the trials among the regressors, or else ones of this shape."""
    return regressors.get("exposure", regressors.get("trials", np.ones(shape)))
