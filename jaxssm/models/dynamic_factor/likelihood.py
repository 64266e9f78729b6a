"""The state space form and the likelihood of a `DynamicFactor`, at parameters that a user gives."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.factor import builder
from jaxssm.factor.dynamics import JaxParams
from jaxssm.factor.panel import FactorPanel
from jaxssm.factor.posterior import FactorPosterior
from jaxssm.labelled import frames
from jaxssm.linalg.small import matmul
from jaxssm.models.dynamic_factor import arguments
from jaxssm.models.dynamic_factor.layout import (
    build_panel,
    monthly_means,
    parameter_shapes,
)
from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.trees import is_traced
from jaxssm.spec.linear_gaussian import LinearGaussian

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor


def _read_data(
    model: "DynamicFactor", data: DataInput, regressors: DataInput | None
) -> tuple[pd.DataFrame | np.ndarray, np.ndarray | None]:
    """Returns y and X. Only quarterly series need dates; without any, rows go by position."""
    if not model._quarterly_series:
        return arguments.as_data_arrays(data, regressors)
    frame = frames.as_frame(data)
    model._check_quarterly_options(frame, regressors is not None)
    return frame, None


def build_state_space(
    model: "DynamicFactor",
    user_params: Mapping[str, ArrayInput],
    data: DataInput,
    regressors: DataInput | None,
) -> LinearGaussian:
    """Does the work of `DynamicFactor.build`. Any quarterly series must be in `data` already."""
    table, x = _read_data(model, data, regressors)
    aggregates = model._aggregation(getattr(table, "columns", ()))
    y = np.asarray(table)
    shapes = parameter_shapes(model, y.shape[1])
    if model.intercept or model.standardize:
        shapes["intercept"] = y.shape[1:]
    if x is not None:
        shapes["coefficients"] = x.shape[2:]
    params = arguments.as_params(user_params, shapes)
    mean = jnp.broadcast_to(params.get("intercept", 0.0), y.shape)
    if x is not None:
        mean = mean + matmul(x, params["coefficients"])
    return builder.build(params, y, mean, aggregates)


@jax.jit
def _log_likelihood(panel: FactorPanel, params: JaxParams) -> Array:
    return FactorPosterior(panel, params).log_likelihood


def evaluate_log_likelihood(
    model: "DynamicFactor",
    user_params: Mapping[str, ArrayInput],
    data: DataInput,
    regressors: DataInput | None,
) -> Array:
    """Does the work of `DynamicFactor.log_likelihood`. Any quarterly series must be in `data`."""
    y, x = _read_data(model, data, regressors)
    centre = None
    if model._has_fixed_means:
        centre = user_params.get("intercept", monthly_means(model, pd.DataFrame(y)))
    params = arguments.as_params(user_params, parameter_shapes(model, y.shape[1]))
    # Padding lets calls share a program, which gains nothing inside a user's own trace.
    panel = build_panel(model, y, x, pad=is_eager(params), centre=centre)
    log_likelihood = run(_log_likelihood, panel, params)
    if not is_traced(log_likelihood) and np.isnan(log_likelihood):
        raise ValueError(
            "The model has no likelihood at these params. The factors and the idiosyncratic terms "
            "must be stationary, the variances positive, and the regressors not collinear with "
            "each other or the intercepts."
        )
    return log_likelihood
