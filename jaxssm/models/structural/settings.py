"""Components as plain settings for a file."""

from typing import Any

import numpyro.distributions as dist
import pandas as pd

from jaxssm import components
from jaxssm.labelled import foreign, frames, idata, regressors
from jaxssm.spec.component import Component, subclasses_named


def to_settings(part: Component) -> dict[str, Any]:
    """The class and its arguments. Of a prior, only its shape is kept."""

    def plain(value: Any) -> Any:
        if isinstance(value, dist.Distribution):
            return {"prior": value.shape()}
        if frames.is_labelled(value := foreign.to_pandas(value)):
            values, index, columns = regressors.as_regressors(part.name, value)
            return {"values": values, "index": index, "columns": columns}
        return value

    args, keywords = part._arguments
    return {
        "class": type(part).__qualname__,
        **({} if type(part).__module__ == components.__name__ else {"user": True}),
        "args": [plain(value) for value in args],
        "keywords": {name: plain(value) for name, value in keywords.items()},
    }


def from_settings(settings: dict[str, Any]) -> Component:
    def original(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "prior" in value:
            return dist.ImproperUniform(dist.constraints.real, value["prior"], ())
        values, index = value["values"], value.get("index")
        if values.ndim == 3:
            coords = {"time": index, "column": value.get("columns")}
            coords = {dim: labels for dim, labels in coords.items() if labels is not None}
            return idata.xarray().DataArray(values, coords, ["time", "series", "column"])
        if values.ndim == 1:
            return pd.Series(
                values, index, name=None if value["columns"] is None else value["columns"][0]
            )
        return pd.DataFrame(values, index, value["columns"])

    keywords = {name: original(value) for name, value in settings["keywords"].items()}
    name = settings["class"]
    known = subclasses_named(Component, name)
    if not known:
        raise ValueError(f"The file names {name!r}, which is not a component that is defined here.")
    ready_made = [kind for kind in known if kind.__module__ == components.__name__]
    kind: Any = (known if settings.get("user") else ready_made or known)[0]
    return kind(*map(original, settings["args"]), **keywords)
