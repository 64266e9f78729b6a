"""Components as plain settings for a file, and with regressors for the future."""

import copy
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm import components
from jaxssm.spec.component import Component, Sum


def to_settings(part: Component) -> dict[str, Any]:
    """The class and its arguments. Of a prior, only its shape is kept."""

    def plain(value: Any) -> Any:
        if isinstance(value, dist.Distribution):
            return {"prior": value.shape()}
        if isinstance(value, pd.DataFrame | pd.Series):
            return {
                "columns": pd.DataFrame(value).columns,
                "values": np.asarray(part._design)[:, 0],
            }
        return value

    args, keywords = part._arguments
    return {
        "class": type(part).__name__,
        "args": [plain(value) for value in args],
        "keywords": {name: plain(value) for name, value in keywords.items()},
    }


def from_settings(settings: dict[str, Any]) -> Component:
    def original(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "prior" in value:
            return dist.ImproperUniform(dist.constraints.real, value["prior"], ())
        return pd.DataFrame(value["values"], columns=value["columns"])

    keywords = {name: original(value) for name, value in settings["keywords"].items()}
    return getattr(components, settings["class"])(*map(original, settings["args"]), **keywords)


def regressors_of(part: Component) -> Any:
    """What a `Regression` was given as x; None for another component."""
    args, keywords = part._arguments
    return (args[0] if args else keywords["x"]) if isinstance(part, components.Regression) else None


def _with_more_rows(part: Component, future: Any, steps: int) -> Component:
    past = regressors_of(part)
    if isinstance(past, pd.DataFrame) and isinstance(future, pd.DataFrame):
        if missing := [label for label in past.columns if label not in future.columns]:
            raise ValueError(f"The future regressors of {part.name} lack the columns {missing}.")
        future = future[past.columns]
    rows = components.Regression(future, name=part.name)._design
    if rows.shape != (steps, *part._design.shape[1:]):
        raise ValueError(
            f"The future regressors of {part.name} have shape {np.shape(future)}: expected "
            f"{(steps, *np.shape(past)[1:])}."
        )
    longer = copy.copy(part)
    longer._design = np.concatenate([part._design, rows])
    return longer


def with_future_rows(parts: Sum, regressors: Any, steps: int) -> Sum:
    """`regressors` is an array, or a dict of them by the components' names."""
    names = [part.name for part in parts if regressors_of(part) is not None]
    if not isinstance(regressors, dict):
        regressors = {} if regressors is None else dict.fromkeys(names[:1] or ["x"], regressors)
    if set(regressors) != set(names):
        raise ValueError(
            f"The forecast needs regressors= with {steps} future rows for each of {names}, but "
            f"has them for {list(regressors)}."
        )
    return Sum(
        *(_with_more_rows(p, regressors[p.name], steps) if p.name in names else p for p in parts)
    )
