"""The shapes, labels, blocks and panel that the settings of a `DynamicFactor` imply."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.aliases import ArrayInput
from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.noise_prior import NoisePrior, univariate_residuals
from jaxssm.factor.panel import FactorPanel, make_panel
from jaxssm.models.common.fit import Axes

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

_DIMS = {
    "factor_ar": ["factor_lag", "factor", "factor_2"],
    "factor_ma": ["factor_ma_lag", "factor", "factor_2"],
    "state_cov": ["factor", "factor_2"],
    "loadings": ["series", "factor"],
    "idiosyncratic_ar": ["series", "idiosyncratic_lag"],
    "obs_var": ["series"],
    "obs_cov": ["series", "series_2"],
    "intercept": ["series"],
    "coefficients": ["regressor"],
    "coefficient_mse": ["regressor", "regressor_2"],
    "regressors": ["time", "series", "regressor"],
    "factors": ["time", "factor"],
}


def parameter_shapes(model: "DynamicFactor", num_series: int) -> dict[str, tuple[int, ...]]:
    """Returns the shape of each parameter, including those that have no elements."""
    square = (model.factors, model.factors)
    shapes: dict[str, tuple[int, ...]] = {
        "loadings": (num_series, model.factors),
        "factor_ar": (model.factor_lags, *square),
        "factor_ma": (model.factor_ma_lags, *square),
        "state_cov": square,
        "idiosyncratic_ar": (num_series, model.idiosyncratic_lags),
    }
    if model.noise == "full":
        shapes["obs_cov"] = (num_series, num_series)
    else:
        shapes["obs_var"] = (num_series,)
    return shapes


def factor_names(model: "DynamicFactor") -> list[Hashable]:
    """Returns "factor 1", "factor 2", …; or the blocks' names, numbered if a block has several."""
    if model.blocks is None:
        return [f"factor {j + 1}" for j in range(model.factors)]
    names: list[Hashable] = []
    for block, count in model._counts.items():
        names += [block] if count == 1 else [f"{block} {j + 1}" for j in range(count)]
    return names


def build_axes(model: "DynamicFactor") -> Axes:
    """Returns the dimensions of a result's variables, and the labels of the lags and factors."""
    names = factor_names(model)
    return Axes(
        _DIMS,
        {
            "factor_lag": range(1, model.factor_lags + 1),
            "factor_ma_lag": range(1, model.factor_ma_lags + 1),
            "idiosyncratic_lag": range(1, model.idiosyncratic_lags + 1),
            "factor": names,
            "factor_2": names,
        },
    )


def build_blocks(model: "DynamicFactor", columns: pd.Index) -> FactorBlocks:
    """Returns the model's blocks for these series. Raises if they do not suit the series."""
    if model.blocks is None:
        return FactorBlocks.from_members((model.factors,), np.ones((len(columns), 1), bool))
    memberships = []
    for name, members in model.blocks.items():
        unknown_labels = [label for label in members if label not in columns]
        if unknown_labels:
            raise ValueError(
                f"The block {name!r} names {unknown_labels}, which are not among the series. A "
                "block must list columns of the data or of quarterly."
            )
        if len(set(members)) <= model._counts[name]:
            raise ValueError(
                f"The block {name!r} needs more series than it has factors, but has "
                f"{len(set(members))} for {model._counts[name]}. Add series to it, or give it "
                "fewer factors."
            )
        memberships.append([label in members for label in columns])
    is_member = np.column_stack(memberships)
    is_in_no_block = ~is_member.any(axis=1)
    if is_in_no_block.any():
        raise ValueError(
            f"The series {list(columns[is_in_no_block])} are in no block. Add each to a block, or "
            "drop it from the data."
        )
    return FactorBlocks.from_members(tuple(model._counts.values()), is_member)


def weight_sums(model: "DynamicFactor", columns: pd.Index) -> np.ndarray:
    """Returns the ratio of each series' mean to that of its months: one for a monthly series."""
    aggregates = model._aggregation(columns)
    return np.array([np.sum(aggregates.get(i, 1.0)) for i in range(len(columns))])


def monthly_means(model: "DynamicFactor", frame: pd.DataFrame) -> np.ndarray:
    """Returns each series' sample mean. That of a quarterly series is on its months' scale."""
    return frame.mean().to_numpy() / weight_sums(model, frame.columns)


def build_panel(
    model: "DynamicFactor",
    y: pd.DataFrame | np.ndarray,
    x: np.ndarray | None,
    pad: bool = True,
    centre: ArrayInput | None = None,
) -> FactorPanel:
    """Returns the data as a `FactorPanel`.

    `centre`, the means of the series, is used only by a standardised model without an intercept.
    """
    uses_centre = model._has_fixed_means and centre is not None
    return make_panel(
        np.asarray(y),
        x,
        lags=model.idiosyncratic_lags,
        intercept=model.intercept,
        has_correlated_noise=model.noise == "full",
        pad=pad,
        aggregates=model._aggregation(getattr(y, "columns", ())),
        centre=np.asarray(centre, float) if uses_centre else None,
    )


def residuals_without_factors(model: "DynamicFactor", frame: pd.DataFrame) -> np.ndarray:
    """Returns what each series' own autoregression leaves of it, (T, N)."""
    aggregates = model._aggregation(frame.columns)
    return univariate_residuals(frame.to_numpy(), model.idiosyncratic_lags, aggregates)


def build_noise_prior(model: "DynamicFactor", frame: pd.DataFrame) -> NoisePrior | None:
    """Returns the prior that `noise_prior=` asks for, or None if its weight is zero."""
    if not model.noise_prior:
        return None
    return NoisePrior.from_residuals(residuals_without_factors(model, frame), model.noise_prior)
