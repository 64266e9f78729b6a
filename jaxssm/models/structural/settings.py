"""Components as plain settings for a file, and with regressors for the future."""

import copy
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm import components
from jaxssm.spec.component import Component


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


def with_more_rows(part: Component, future: Any, steps: int) -> Component:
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
