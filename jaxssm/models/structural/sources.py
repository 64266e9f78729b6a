"""The regressors, time-varying variances, exposures and trials of a `Structural`."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.components import Regression
from jaxssm.labelled.regressors import Regressors, as_regressors
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import Source
from jaxssm.models.structural.families import FAMILIES
from jaxssm.models.structural.form import design_key, timed_variances, variance_key
from jaxssm.spec.sums import Sum


def regressions(components: Sum) -> list[Regression]:
    return [part for part in components if isinstance(part, Regression)]


def of_components(components: Sum, n: int) -> dict[Hashable, Source]:
    """Each has the name under which a forecast takes its future rows."""
    sources: dict[Hashable, Source] = {
        design_key(part): Source(part.name, part._regressors._replace(values=part._design))
        for part in regressions(components)
    }
    for part in components:
        for argument in timed_variances(part, n):
            rows = as_regressors(
                name := f"{part.name}_{argument}", part._parameters[argument].value
            )
            rows = rows._replace(values=rows.values.reshape(len(rows.values), -1))
            sources[variance_key(part, argument)] = Source(name, rows, "always")
    return sources


def axes_of(sources: Mapping[Hashable, Source]) -> Axes:
    dims = {
        str(key): ["time", *[f"{name}_series"] * (rows.values.ndim - 2), f"{name}_column"]
        for key, (name, rows, _, is_size) in sources.items()
        if not is_size
    }
    return Axes(dims, {})


def given_regressors(given: Any, fitted: Mapping[Hashable, Source]) -> dict[Hashable, Source]:
    """`given` is for the first regression, or is a dict by the sources' names."""
    keys = {source.name: key for key, source in fitted.items() if not source.persists}
    if not isinstance(given, dict):
        given = {} if given is None else {next(iter(keys), "regressors"): given}
    return {
        keys.get(name, name): Source(name, as_regressors(f"regressors for {name}", rows))
        for name, rows in given.items()
    }


def size_source(name: str, size: Any, series: pd.Index) -> Source:
    """A number, or rows with a column for each series. Those of a DataFrame are matched by name."""
    x = as_regressors(name, size)
    if not x.values.ndim:
        return Source(name, x, "cells", persists=True)
    values = x.values.reshape(len(x.values), -1)
    if x.columns is not None and values.shape[1] > 1 and series.isin(x.columns).all():
        values = values[:, x.columns.get_indexer(series)]
    elif x.columns is not None and values.shape[1] > 1 and set(series) & set(x.columns):
        raise ValueError(
            f"{name} has the columns {list(x.columns)}, but the data have {list(series)}."
        )
    if values.shape[1] not in (1, len(series)):
        raise ValueError(f"{name} has shape {x.values.shape}: expected (T,) or (T, {len(series)}).")
    rows = Regressors(np.broadcast_to(values, (len(values), len(series))), x.labels)
    return Source(name, rows, "cells", persists=True)


def given_sizes(family: str, given: Mapping[str, Any], series: pd.Index) -> dict[Hashable, Source]:
    wanted = FAMILIES[family].size if family in FAMILIES else None
    given = {name: size for name, size in given.items() if size is not None}
    if wrong := [name for name in given if name != wanted]:
        takes = f"takes {wanted}=" if wanted else "has none"
        raise ValueError(f"{wrong[0]} does not suit the {family} family, which {takes}.")
    return {name: size_source(name, size, series) for name, size in given.items()}


def sizes(known: Mapping[Hashable, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return known.get("exposure", known.get("trials", np.ones(shape)))
