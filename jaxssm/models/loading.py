"""Opens a saved result."""

import os
from typing import Any

import pandas as pd

from jaxssm.labelled import storage
from jaxssm.models.common import batch
from jaxssm.models.common.model import Model
from jaxssm.models.dynamic_factor.model import DynamicFactor
from jaxssm.models.factor_var.model import FactorVAR
from jaxssm.models.sarimax.model import SARIMAX
from jaxssm.models.structural.model import Structural
from jaxssm.models.tvp_var.model import TVPVAR
from jaxssm.models.volatility.model import StochasticVolatility

_MODELS: dict[str, type[Model]] = {
    m.__name__: m
    for m in (DynamicFactor, FactorVAR, SARIMAX, StochasticVolatility, Structural, TVPVAR)
}


def load(path: str | os.PathLike) -> Any:
    """Opens a saved result, with every method working.

    Priors are code, and are not stored. If any were given, the loaded `result.model` refuses to be
    fitted again.

    Args:
        path: a file that `save` wrote, in this release or an earlier one.

    Returns:
        The result, or the batch of them.
    """
    groups, description = storage.load(path)
    if description["model"] not in _MODELS:
        raise ValueError(f"{path} holds a {description['model']}, which needs a later jaxssm.")
    model = _MODELS[description["model"]]._from_settings(description["settings"])
    model._lost_priors = description["priors"]
    if "batch" in description:
        return batch.loaded(model, groups, description)
    values = groups["observed_data"]["y"].values
    data = pd.DataFrame(values, description["index"], description["columns"])
    return model._result(data, groups)
