"""The regressors of a `Structural`, with a row for each period of the data or of the future."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.components import Regression
from jaxssm.labelled import regressors
from jaxssm.labelled.calendars import is_ordered
from jaxssm.labelled.frames import Table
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
    }


def with_rows(components: Sum, known: Known) -> Sum:
    """The components with these regressors in place of their own."""
    parts = []
    for part in components:
        if isinstance(part, Regression) and key(part) in known:
            part = copy.copy(part)
            part._design = np.nan_to_num(known[key(part)])
        parts.append(part)
    return Sum(*parts)


def _future_rows(
    part: Regression, given: Any, index: pd.Index, future: pd.Index, needed: Any
) -> np.ndarray:
    past, name = part._regressors, f"regressors for {part.name}"
    x = past if given is None else regressors.as_regressors(name, given)
    if isinstance(given, pd.DataFrame) and past.columns is not None and np.ndim(past.values) > 1:
        if missing := [label for label in past.columns if label not in given.columns]:
            raise ValueError(f"The future regressors of {part.name} lack the columns {missing}.")
        places = x.columns.get_indexer(past.columns)  # type: ignore[union-attr]
        x = x._replace(values=x.values[:, places], columns=past.columns)
    if not np.ndim(x.values) or np.prod(x.values.shape[1:]) != np.prod(part._design.shape[1:]):
        raise ValueError(
            f"The future regressors of {part.name} have shape {np.shape(given)}: expected "
            f"{(len(future), *past.values.shape[1:])}."
        )
    return _as_design(part, regressors.ahead(name, x, index, future, past.labels, needed))


def _reaches(part: Regression, index: pd.Index, future: pd.Index) -> bool:
    """Whether the regressors that the model was given go on into the future."""
    labels = part._regressors.labels
    if labels is None or not is_ordered(labels) or not is_ordered(index):
        return False
    return bool((regressors.by_label(part.name, labels, future, index.append(future)) >= 0).all())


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
        k for k, part in parts.items() if k not in given and not _reaches(part, index, future)
    ]
    if lacking or set(given) - set(parts):
        raise ValueError(
            f"The forecast needs regressors= with {len(future)} future rows for each of "
            f"{list(parts)}, but has them for {list(given)}."
        )
    return {
        key(part): np.concatenate(
            [
                known.get(key(part), part._design),
                _future_rows(part, given.get(name), index, future, needed),
            ]
        )
        for name, part in parts.items()
    }
