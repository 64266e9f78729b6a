"""Maximum likelihood for a `DynamicFactor`: from checked data to the groups of its result."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import DTypeLike
from tqdm.auto import tqdm

from jaxssm.factor import dynamics, em, estimate
from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.dynamics import NumpyParams
from jaxssm.factor.start import starting_values
from jaxssm.fit.convergence import STATUS_MESSAGES, Status
from jaxssm.fit.plan import Device
from jaxssm.labelled import idata
from jaxssm.models.common.fit import use_precision_and_device
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.dynamic_factor.arguments import FactorInit, as_start, regressor_array
from jaxssm.models.dynamic_factor.layout import (
    build_blocks,
    build_noise_prior,
    build_panel,
    monthly_means,
    parameter_shapes,
)
from jaxssm.models.dynamic_factor.result import build_estimate_groups

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

# No noise variance goes below this share of its series' variance, where the band would lose digits.
_FLOOR_BY_ITEMSIZE = {8: 1e-6, 4: 1e-3}


class IterationLimits(NamedTuple):
    """The most steps that each method may take."""

    em: int
    lbfgs: int


def choose_start(
    model: "DynamicFactor", frame: pd.DataFrame, x: np.ndarray | None, init: FactorInit
) -> NumpyParams:
    """Returns starting values: those in `init`, and for the others the principal components'."""
    shapes = parameter_shapes(model, frame.shape[1])
    blocks = build_blocks(model, frame.columns)
    start = as_start(init, shapes, frame.columns)
    start |= {name: np.zeros(shape) for name, shape in shapes.items() if 0 in shape}
    if len(start) < len(shapes):
        defaults = starting_values(
            frame.to_numpy(),
            x,
            lags=(model.factor_lags, model.factor_ma_lags, model.idiosyncratic_lags),
            intercept=model.intercept or model.standardize,
            blocks=blocks,
            aggregates=model._aggregation(frame.columns),
        )
        if model.noise == "full":
            defaults["obs_cov"] = np.diag(defaults.pop("obs_var"))
        start = defaults | start
    # A user's values may lack the zeros that the blocks impose.
    start["loadings"] = start["loadings"] * blocks.is_free_loading
    for name in "factor_ar", "factor_ma", "state_cov":
        start[name] = start[name] * blocks.is_same_block
    return jax.tree.map(lambda array: array.astype(jnp.result_type(float)), start)


def _count_parameters(model: "DynamicFactor", blocks: FactorBlocks, num_coordinates: int) -> int:
    """Returns the number of coordinates, less the zeros of the blocks and of the identification."""
    lags = model.factor_lags + model.factor_ma_lags
    num_zeros = np.sum(~blocks.is_identified_loading) + lags * np.sum(~blocks.is_same_block)
    return num_coordinates - int(num_zeros)


def estimate_factor_model(
    model: "DynamicFactor",
    model_name: str,
    inputs: Inputs,
    init: FactorInit,
    limits: IterationLimits | None,
    *,
    std_errors: bool,
    progress_bar: bool,
    dtype: DTypeLike,
    device: Device,
) -> dict[str, idata.DatasetParts]:
    """Returns the groups of a `FactorResult`, and warns if the search has not converged.

    Args:
        model_name: how that warning names the model.
        limits: None for the two-step estimates, which are those of the principal components.
    """
    frame = inputs.frame
    x = regressor_array(inputs.regressors)
    blocks = build_blocks(model, frame.columns)
    centre = monthly_means(model, frame)
    with (
        use_precision_and_device(dtype, device, *model._count_series_and_states(frame)),
        tqdm(desc="compiling", unit=" steps", disable=not progress_bar) as bar,
    ):

        def report(method: str, log_likelihood: float) -> None:
            bar.set_description_str(f"{method}, log-likelihood {log_likelihood:.3f}", refresh=False)
            bar.update()

        panel = build_panel(model, frame, x, centre=centre)
        start = model._start(frame, x, init)
        floor_share = _FLOOR_BY_ITEMSIZE[np.dtype(dtype).itemsize]
        floor = (floor_share * frame.var().to_numpy()).astype(dtype)
        if "obs_var" in start:
            start["obs_var"] = np.maximum(start["obs_var"], 1.01 * floor)
        objective = em.FactorObjective(panel, build_noise_prior(model, frame))
        max_em_steps, max_lbfgs_steps = (0, 0) if limits is None else limits
        search = estimate.maximise(
            objective, start, floor, blocks, max_em_steps, max_lbfgs_steps, report
        )
        space = search.space
        params, _ = dynamics.identify_factors(space.params_at(np.zeros(space.size)), blocks)
        errors = estimate.standard_errors(objective, space, blocks) if std_errors else {}

    has_converged = limits is None or search.status == Status.CONVERGED
    if not has_converged:
        warnings.warn(
            f"After {len(search.history) - 1} steps, {model_name} has "
            f"{STATUS_MESSAGES[search.status]}. Fewer factors or lags may help.",
            RuntimeWarning,
            stacklevel=3,
        )
    attributes = {
        "converged": int(has_converged),
        "num_params": _count_parameters(model, blocks, space.size),
        "em_steps": search.num_em_steps,
        "two_step": int(limits is None),
    }
    history = {"log_likelihood": np.array(search.history)}
    search_group = idata.DatasetParts(history, {"log_likelihood": ["step"]}, {}, (), {})
    with use_precision_and_device("float64", device, *model._count_series_and_states(frame)):
        params = params | {"intercept": centre}
        groups = build_estimate_groups(model, inputs, params, errors, attributes)
    return {"search": search_group} | groups
