"""Turns a component into plain settings for a file, and back."""

from collections.abc import Callable
from typing import NotRequired, TypedDict

import numpyro.distributions as dist
import pandas as pd

from jaxssm import components
from jaxssm.labelled import foreign, frames, idata, regressors
from jaxssm.spec.component import Component, find_subclasses

# A component in a file: its class's name, and its constructor's arguments. Only a class that is not
# one of `jaxssm.components` has "user".
ComponentSettings = TypedDict(
    "ComponentSettings",
    {"class": str, "user": NotRequired[bool], "args": list[object], "keywords": dict[str, object]},
)


def _encode_argument(component_name: str, argument: object) -> object:
    """Returns an argument as plain data. Of a prior, only its shape is kept."""
    if isinstance(argument, dist.Distribution):
        return {"prior": argument.shape()}
    argument = foreign.to_pandas(argument)
    if frames.is_labelled(argument):
        values, index, columns = regressors.as_regressors(component_name, argument)
        return {"values": values, "index": index, "columns": columns}
    return argument


def _decode_argument(encoded: object) -> object:
    """Undoes `_encode_argument`. A flat prior of the same shape stands in for a lost one."""
    if not isinstance(encoded, dict):
        return encoded
    if "prior" in encoded:
        return dist.ImproperUniform(dist.constraints.real, encoded["prior"], ())
    values = encoded["values"]
    index = encoded.get("index")
    if values.ndim == 3:
        labels_by_dim = {"time": index, "column": encoded.get("columns")}
        coords = {dim: labels for dim, labels in labels_by_dim.items() if labels is not None}
        return idata.import_xarray().DataArray(values, coords, ["time", "series", "column"])
    columns = encoded["columns"]
    if values.ndim == 1:
        return pd.Series(values, index, name=None if columns is None else columns[0])
    return pd.DataFrame(values, index, columns)


def _is_ready_made(component_type: type[Component]) -> bool:
    return component_type.__module__ == components.__name__


def encode_component(part: Component) -> ComponentSettings:
    """Returns the name of a component's class, and the arguments that it was constructed with."""
    args, keywords = part._arguments
    settings: ComponentSettings = {
        "class": type(part).__qualname__,
        "args": [_encode_argument(part.name, argument) for argument in args],
        "keywords": {
            name: _encode_argument(part.name, argument) for name, argument in keywords.items()
        },
    }
    if not _is_ready_made(type(part)):
        settings["user"] = True
    return settings


def decode_component(settings: ComponentSettings) -> Component:
    """Constructs a component again. Its class must be defined already: nothing is imported."""
    keywords = {name: _decode_argument(encoded) for name, encoded in settings["keywords"].items()}
    class_name = settings["class"]
    candidates = find_subclasses(Component, class_name)
    if not candidates:
        raise ValueError(
            f"The file names {class_name!r}, which is not a component that is defined here. Define "
            "or import that class before load."
        )
    if not settings.get("user"):  # A user's class of the same name must not hide a ready-made one.
        candidates = list(filter(_is_ready_made, candidates)) or candidates
    construct: Callable[..., Component] = candidates[0]
    return construct(*map(_decode_argument, settings["args"]), **keywords)
