"""The regressors, exposures and trials of a `Structural`, for its data or for the future."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.components import Regression
from jaxssm.labelled import regressors
from jaxssm.labelled.frames import Table
from jaxssm.models.common.fit import Inputs
from jaxssm.models.structural.families import FAMILIES, check_sizes
from jaxssm.models.structural.form import Form
from jaxssm.spec.component import Sum

Known = dict[str, np.ndarray]  # (T, 1 or n, k) by `key`; NaN where the data have a gap


def regressions(components: Sum) -> list[Regression]:
    return [part for part in components if isinstance(part, Regression)]


def key(part: Regression) -> str:
    return f"{part.name}_x"


def _as_design(part: Regression, rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), *part._design.shape[1:])


def aligned(components: Sum, table: Table) -> Known:
    return {
        key(part): _as_design(part, regressors.aligned(part.name, part._regressors, table))
        for part in regressions(components)
    }


def dims(components: Sum) -> dict[str, list[str]]:
    return {
        key(part): ["time", f"{part.name}_series", f"{part.name}_column"]
        for part in regressions(components)
    } | {name: ["time", "series"] for name in ("exposure", "trials")}


def with_rows(components: Sum, known: Known) -> Sum:
    """The components with these regressors in place of their own."""
    parts = []
    for part in components:
        if isinstance(part, Regression) and key(part) in known:
            part = copy.copy(part)
            part._design = np.nan_to_num(known[key(part)])
        parts.append(part)
    return Sum(*parts)


def extended(
    components: Sum, known: Known, given: Any, index: pd.Index, future: pd.Index, needed: Any = None
) -> Known:
    """The known rows, and then those of the future.

    Args:
        given: those of the first regression, or a dict of them by the components' names.
        needed: as for `regressors.ahead`.
    """
    parts = {part.name: part for part in regressions(components)}
    if not isinstance(given, dict):
        given = {} if given is None else dict.fromkeys(list(parts)[:1] or ["x"], given)
    lacking = [
        k
        for k, part in parts.items()
        if k not in given and not regressors.reaches(part._regressors, index, future)
    ]
    if lacking or set(given) - set(parts):
        raise ValueError(
            f"The forecast needs regressors= with {len(future)} future rows for each of "
            f"{list(parts)}, but has them for {list(given)}."
        )
    longer = {}
    for name, part in parts.items():
        own = f"regressors for {name}", part._regressors, given.get(name)
        rows: Any = regressors.continued(*own, index, future, needed)
        longer[key(part)] = np.concatenate(
            [known.get(key(part), part._design), _as_design(part, rows)]
        )
    return longer


def _given_size(family: str | None, given: dict[str, Any]) -> tuple[str, Any]:
    wanted = FAMILIES[family].size if family in FAMILIES else None
    if wrong := [name for name, own in given.items() if own is not None and name != wanted]:
        own = f"takes {wanted}=" if wanted else "has none"
        raise ValueError(
            f"{wrong[0]} does not suit the {family or 'gaussian'} family, which {own}."
        )
    return wanted or "", given.get(wanted or "")


def _size_rows(name: str, size: Any, columns: pd.Index) -> regressors.Regressors:
    """With a column for each series. Those of a DataFrame are matched by name."""
    x = regressors.as_regressors(name, size)
    values = x.values.reshape(len(x.values), -1)
    if x.columns is not None and values.shape[1] > 1 and columns.isin(x.columns).all():
        values = values[:, x.columns.get_indexer(columns)]
    elif x.columns is not None and values.shape[1] > 1 and set(columns) & set(x.columns):
        raise ValueError(
            f"{name} has the columns {list(x.columns)}, but the data have {list(columns)}."
        )
    if values.shape[1] not in (1, len(columns)):
        raise ValueError(
            f"{name} has shape {x.values.shape}: expected (T,) or (T, {len(columns)})."
        )
    return x._replace(values=np.broadcast_to(values, (len(values), len(columns))), columns=None)


def aligned_sizes(family: str | None, given: dict[str, Any], table: Table) -> Known:
    """The exposures or the trials (T, n) under that name, if they were given."""
    (name, size), frame = _given_size(family, given), table.frame
    if size is None or not np.ndim(size):
        return {} if size is None else {name: np.full(frame.shape, float(size))}
    rows = _size_rows(name, size, frame.columns)
    return {name: regressors.aligned(name, rows, table, frame.isna().to_numpy())}


def sizes(known: Known, shape: tuple[int, ...]) -> np.ndarray:
    return known.get("exposure", known.get("trials", np.ones(shape)))


def future_sizes(
    family: str,
    known: Known,
    given: dict[str, Any],
    data: pd.DataFrame,
    future: pd.Index,
    needed: Any = None,
) -> np.ndarray:
    """Sizes that have never changed go on as they are, unless others are given."""
    (name, size), shape = _given_size(family, given), (len(future), data.shape[1])
    if size is None:
        past = sizes(known, data.shape)
        if (np.nanmax(past, axis=0) > (size := np.nanmin(past, axis=0))).any():
            raise ValueError(f"The forecast needs {name}= for its {len(future)} periods.")
    elif np.ndim(size):
        rows = _size_rows(name, size, data.columns)
        size = regressors.ahead(name, rows, data.index, future, None, needed)
    size = np.broadcast_to(np.asarray(size, float), shape)
    check_sizes(family, pd.DataFrame(size, future, data.columns), size)
    return size


def form_of(components: Sum, noise: str | None, inputs: Inputs) -> Form:
    frame, known = inputs
    size = None
    if noise in FAMILIES and FAMILIES[noise].size:
        size = sizes(known, frame.shape)
        size = np.where(size > 0, size, 1)  # It is NaN or zero only in a gap.
    return Form.of(with_rows(components, known), noise, frame.shape[1], size)
