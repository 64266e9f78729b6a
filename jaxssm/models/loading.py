"""Opens a saved result. A file can name only a model or a component that is defined already."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import frames, idata, storage
from jaxssm.models.absent import AbsentModel
from jaxssm.models.batch.loading import loaded
from jaxssm.models.common.fit import Axes, Fit, stored_name
from jaxssm.models.common.inputs import restored
from jaxssm.models.common.model import Model
from jaxssm.models.dynamic_factor.model import DynamicFactor
from jaxssm.models.factor_var.model import FactorVAR
from jaxssm.models.numpyro_model.model import NumPyroModel, known_functions, name_of
from jaxssm.models.sarimax.model import SARIMAX
from jaxssm.models.structural.model import Structural
from jaxssm.models.tvp_var.model import TVPVAR
from jaxssm.models.volatility.model import StochasticVolatility
from jaxssm.spec.component import subclasses_named

_READY_MADE: dict[str, type[Model]] = {
    kind.__name__: kind
    for kind in (DynamicFactor, FactorVAR, SARIMAX, StochasticVolatility, Structural, TVPVAR)
}


def _axes_of(groups: storage.Groups) -> Axes:
    dims: dict[str, list[str]] = {}
    coords: dict[str, Any] = {}
    for name in groups.keys() & {"estimate", "posterior", "paths", "constant_data"}:
        for key, variable in groups[name].items():
            dims[str(key)] = [str(dim) for dim in variable.dims if dim not in idata.DRAWS]
        coords |= {str(dim): labels.values for dim, labels in groups[name].coords.items()}
    first = groups["estimate" if "estimate" in groups else "posterior"]
    in_order = {str(key): dims[str(key)] for key in first} | dims
    return Axes(in_order, {dim: labels for dim, labels in coords.items() if dim not in idata.DRAWS})


def _opened(model: Model, groups: storage.Groups, description: dict[str, Any]) -> Any:
    if "batch" in description:
        return loaded(model, groups, description)
    values = groups["observed_data"]["y"].values
    frame = pd.DataFrame(values, description["index"], description["columns"])
    sources = description.get("sources") or model._sources(frame.columns)
    arrays = {str(name): rows.values for name, rows in groups.get("constant_data", {}).items()}
    if "sources" not in description and "regressors" in arrays and not sources:
        sources = model._given_sources(frame.columns, None, regressors=arrays["regressors"])
    known = {key: arrays[stored_name(key)] for key in sources if stored_name(key) in arrays}
    inputs = restored(frame, known, sources, description.get("date_forms", {}))
    return model._result(Fit(inputs, groups, _axes_of(groups), {}))


def _candidates(description: dict[str, Any]) -> Iterator[Model]:
    """The user's models of that name, the latest first."""
    if description["user"] == "function":
        for function, blocks in reversed(list(known_functions.items())):
            if name_of(function) == description["model"]:
                yield NumPyroModel(function, blocks)
        return
    for kind in subclasses_named(Model, description["model"]):
        try:
            yield kind._from_description(description)
        except (TypeError, ValueError, KeyError):  # Its settings are not those in the file.
            continue


def _opened_if_same(model: Model, groups: storage.Groups, description: dict[str, Any]) -> Any:
    """None unless the model gives the likelihood that the saved one gave."""
    try:
        result = _opened(model, groups, description)
        fingerprint = result._fingerprint()
    except Exception:  # Another model's code may fail in any way on these parameters.
        return None
    return result if np.isclose(fingerprint, description["fingerprint"], 1e-7) else None


def load(path: str | os.PathLike, *, model: Model | None = None) -> Any:
    """Opens a saved result, with every method working.

    Code is not stored, and is never imported. So a ready-made model that was given priors refuses
    to be fitted again. A model of your own is found by the name of its class, or of the function
    that `from_numpyro` has been given, and must have the same likelihood as when it was saved.
    Without it the result has its summary, paths, residuals and `idata`, but no forecasts.

    Args:
        path: a file that `save` wrote, in this release or an earlier one.
        model: your own model, if it has been renamed, or has settings that are not plain data.

    Returns:
        The result, or the batch of them.
    """
    groups, description = storage.load(path)
    name = description["model"]
    if "user" not in description:
        if name not in _READY_MADE:
            raise ValueError(f"{path} holds a {name}, which needs a later jaxssm.")
        if model is not None:
            raise ValueError(f"{path} holds a {name}, which needs no model=.")
        return _opened(_READY_MADE[name]._from_description(description), groups, description)
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be an instance of jaxssm.models.Model, not {model!r}.")
    candidates = list(_candidates(description)) if model is None else [model]
    for candidate in candidates:
        if (result := _opened_if_same(candidate, groups, description)) is not None:
            return result
    if candidates:
        problem = (
            f"{candidates[0]!r} is not the model that was saved in {path}: "
            "their likelihoods differ."
        )
        if model is not None:
            raise ValueError(problem)
        frames.warn(f"{problem} Only the tables are opened. Pass the right one as model=.")
    return _opened(AbsentModel(description), groups, description)
