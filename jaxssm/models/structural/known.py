"""The regressors, exposures and trials of a `Structural`, for its data or for the future."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.components import Regression
from jaxssm.labelled import regressors
from jaxssm.labelled.frames import Table
from jaxssm.models.common.fit import Inputs
from jaxssm.models.structural.families import FAMILIES, check_sizes
from jaxssm.models.structural.form import Form
from jaxssm.spec.sums import Sum

Known = dict[str, np.ndarray]  # (T, 1 or n, k) by `key`; NaN where the data have a gap


def regressions(components: Sum) -> list[Regression]:
    return [part for part in components if isinstance(part, Regression)]


def key(part: Regression) -> str:
    return f"{part.name}_x"


class Timed(NamedTuple):
    """Regressors, or a variance that varies in time, as its component was given them."""

    key: str
    rows: regressors.Regressors
    shape: tuple[int, ...]  # of a row, as it is kept


def timed(components: Sum, n: int) -> dict[str, Timed]:
    """By the names under which a forecast takes their future rows."""
    found = {
        part.name: Timed(key(part), part._regressors, part._design.shape[1:])
        for part in regressions(components)
    }
    for part in components:
        for argument, own in part._parameters.items():
            name = f"{part.name}_{argument}"
            if not own.is_free and (shape := part._over_time(own, np.shape(own.value), n)):
                rows = regressors.as_regressors(name, own.value)
                found[name] = Timed(f"{name}_rows", rows, (math.prod(shape[1:]),))
    return found


def aligned(components: Sum, table: Table) -> Known:
    """A variance is needed in the gaps too."""
    no_gaps = np.zeros(len(table.frame), bool)
    return {
        own.key: regressors.aligned(
            name, own.rows, table, no_gaps if len(own.shape) == 1 else None
        ).reshape(-1, *own.shape)
        for name, own in timed(components, table.frame.shape[1]).items()
    }


def dims(components: Sum, n: int) -> dict[str, list[str]]:
    return {
        own.key: ["time", *[f"{name}_series"] * (len(own.shape) - 1), f"{name}_column"]
        for name, own in timed(components, n).items()
    } | {name: ["time", "series"] for name in ("exposure", "trials")}


def with_rows(components: Sum, known: Known, n: int) -> Sum:
    """The components with these rows in place of their own."""
    parts = list(map(copy.copy, components))
    for part in parts:
        if isinstance(part, Regression) and key(part) in known:
            part._design = np.nan_to_num(known[key(part)])
        for argument, own in part._parameters.items():
            if (rows := known.get(f"{part.name}_{argument}_rows")) is not None:
                shape: Any = part._over_time(own, np.shape(own.value), n)
                value = own._replace(value=rows.reshape(-1, *shape[1:]))
                part._parameters = part._parameters | {argument: value}
    return Sum(*parts)


def extended(
    components: Sum, inputs: Inputs, given: Any, future: pd.Index, needed: Any = None
) -> Known:
    """The known rows, and then those of the future.

    Args:
        given: those of the first regression, or a dict by the names of `timed`.
        needed: as for `regressors.ahead`.
    """
    (frame, known), parts = inputs, timed(components, inputs.frame.shape[1])
    if not isinstance(given, dict):
        given = {} if given is None else dict.fromkeys(list(parts)[:1] or ["x"], given)
    lacking = [
        name
        for name, own in parts.items()
        if name not in given and not regressors.reaches(own.rows, frame.index, future)
    ]
    if lacking or set(given) - set(parts):
        raise ValueError(
            f"The forecast needs regressors= with {len(future)} future rows for each of "
            f"{list(parts)}, but has them for {list(given)}."
        )
    longer = {}
    for name, (stored, rows, shape) in parts.items():
        label = f"regressors for {name}"
        ahead = regressors.continued(label, rows, given.get(name), frame.index, future, needed)
        both: Any = known.get(stored, rows.values), ahead
        longer[stored] = np.concatenate([np.reshape(own, (-1, *shape)) for own in both])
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
    return Form.of(with_rows(components, known, frame.shape[1]), noise, frame.shape[1], size)
