"""`load`, which opens a saved result.

A file holds groups of arrays and a description of the model. It holds no code, so it can name only
a model or a component that is defined already.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import frames, idata, storage
from jaxssm.models.absent_model import AbsentModel
from jaxssm.models.batch.loading import load_batch
from jaxssm.models.batch.result import Batch
from jaxssm.models.common.fit import Axes, Fit, ModelDescription, stored_regressor_name
from jaxssm.models.common.inputs import restore_inputs
from jaxssm.models.common.model import Model
from jaxssm.models.common.result import Result
from jaxssm.models.common.tables import AxisLabels
from jaxssm.models.constant_var.model import VAR
from jaxssm.models.dynamic_factor.model import DynamicFactor
from jaxssm.models.factor_var.model import FactorVAR
from jaxssm.models.numpyro_model.model import NumPyroModel, get_function_name, registered_functions
from jaxssm.models.sarimax.model import SARIMAX
from jaxssm.models.structural.model import Structural
from jaxssm.models.tvp_var.model import TVPVAR
from jaxssm.models.volatility.model import StochasticVolatility
from jaxssm.spec.component import find_subclasses

_READY_MADE: dict[str, type[Model]] = {
    model_type.__name__: model_type
    for model_type in (
        DynamicFactor,
        FactorVAR,
        SARIMAX,
        StochasticVolatility,
        Structural,
        TVPVAR,
        VAR,
    )
}


def _read_axes(groups: storage.Groups) -> Axes:
    """Returns each variable's dimensions and their labels, but for the chains and the draws."""
    dims: dict[str, list[str]] = {}
    coords: dict[str, AxisLabels] = {}
    for group_name in groups.keys() & {"estimate", "posterior", "paths", "constant_data"}:
        group = groups[group_name]
        for name, variable in group.items():
            dims[str(name)] = [str(dim) for dim in variable.dims if dim not in idata.DRAW_DIMS]
        for dim, labels in group.coords.items():
            if dim not in idata.DRAW_DIMS:
                coords[str(dim)] = labels.values
    # The parameters come first, in the order in which they were saved.
    parameters = groups["estimate" if "estimate" in groups else "posterior"]
    parameter_dims = {str(name): dims[str(name)] for name in parameters}
    return Axes(parameter_dims | dims, coords)


def _restore_result(model: Model, groups: storage.Groups, description: ModelDescription) -> Any:
    """Returns the result, or the batch, that a file's contents make with this model."""
    if "batch" in description:
        return load_batch(model, groups, description)
    y = groups["observed_data"]["y"].values
    frame = pd.DataFrame(y, description["index"], description["columns"])
    sources = description.get("sources") or model._model_sources(frame.columns)
    constant_data = {
        str(name): variable.values for name, variable in groups.get("constant_data", {}).items()
    }
    # A file of an early version has no "sources", so they are read from the stored regressors.
    if "sources" not in description and "regressors" in constant_data and not sources:
        sources = model._read_option_sources(
            frame.columns, None, regressors=constant_data["regressors"]
        )
    regressors = {
        key: constant_data[stored_regressor_name(key)]
        for key in sources
        if stored_regressor_name(key) in constant_data
    }
    inputs = restore_inputs(frame, regressors, sources, description.get("date_forms", {}))
    return model._make_result(Fit(inputs, groups, _read_axes(groups), {}))


def _find_user_models(description: ModelDescription) -> Iterator[Model]:
    """Yields the user's models that have the name in the file, the latest first."""
    if description["user"] == "function":
        for function, blocks in reversed(list(registered_functions.items())):
            if get_function_name(function) == description["model"]:
                yield NumPyroModel(function, blocks)
        return
    for model_type in find_subclasses(Model, description["model"]):
        try:
            yield model_type._from_description(description)
        except (TypeError, ValueError, KeyError):  # Its settings are not those in the file.
            continue


def _restore_if_same_model(
    model: Model, groups: storage.Groups, description: ModelDescription
) -> Result | Batch | None:
    """Returns the result, or None unless the model gives the likelihood that the saved one gave."""
    try:
        result = _restore_result(model, groups, description)
        fingerprint = result._fingerprint()
    except Exception:  # Another model's code may fail in any way on these parameters.
        return None
    return result if np.isclose(fingerprint, description["fingerprint"], rtol=1e-7) else None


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
    model_name = description["model"]
    if "user" not in description:
        if model_name not in _READY_MADE:
            raise ValueError(
                f"{path} holds a {model_name}, which needs a later jaxssm. Upgrade to open it."
            )
        if model is not None:
            raise ValueError(f"{path} holds a {model_name}, which needs no model=. Leave it out.")
        ready_made = _READY_MADE[model_name]._from_description(description)
        return _restore_result(ready_made, groups, description)
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be an instance of jaxssm.models.Model, not {model!r}.")
    candidates = list(_find_user_models(description)) if model is None else [model]
    for candidate in candidates:
        result = _restore_if_same_model(candidate, groups, description)
        if result is not None:
            return result
    if candidates:
        mismatch = (
            f"{candidates[0]!r} is not the model that was saved in {path}: "
            "their likelihoods differ."
        )
        if model is not None:
            raise ValueError(f"{mismatch} Pass the right one, or leave model= out.")
        frames.warn(f"{mismatch} Only the tables are opened. Pass the right one as model=.")
    return _restore_result(AbsentModel(description), groups, description)
