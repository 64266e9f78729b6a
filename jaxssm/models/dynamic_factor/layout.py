"""The shapes, labels and panel of a `DynamicFactor`, from its settings."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.factor.blocks import Blocks
from jaxssm.factor.noise_prior import NoisePrior, univariate_residuals
from jaxssm.factor.panel import Panel, make_panel
from jaxssm.models.common.fit import Axes
from jaxssm.spec.aggregation import WEIGHTS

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


def shapes_of(model: Any, n: int) -> dict[str, tuple[int, ...]]:
    square = (model.factors, model.factors)
    return {
        "loadings": (n, model.factors),
        "factor_ar": (model.factor_lags, *square),
        "factor_ma": (model.factor_ma_lags, *square),
        "state_cov": square,
        "idiosyncratic_ar": (n, model.idiosyncratic_lags),
        **({"obs_cov": (n, n)} if model.noise == "full" else {"obs_var": (n,)}),
    }


def axes_of(model: Any) -> Axes:
    each = {"factor": model.factors} if model.blocks is None else model._counts
    names = [
        name if model.blocks and count == 1 else f"{name} {j + 1}"
        for name, count in each.items()
        for j in range(count)
    ]
    lags = ("factor_lag", "factor_ma_lag", "idiosyncratic_lag")
    coords = {lag: range(1, getattr(model, f"{lag}s") + 1) for lag in lags}
    return Axes(_DIMS, coords | {"factor": names, "factor_2": names})


def blocks_of(model: Any, columns: pd.Index) -> Blocks:
    if model.blocks is None:
        return Blocks.of((model.factors,), np.ones((len(columns), 1), bool))
    for name, members in model.blocks.items():
        if unknown := [label for label in members if label not in columns]:
            raise ValueError(f"The block {name!r} names {unknown}, which are not among the series.")
        if len(set(members)) <= model._counts[name]:
            raise ValueError(f"The block {name!r} needs more series than it has factors.")
    members = np.column_stack(
        [[label in own for label in columns] for own in model.blocks.values()]
    )
    if not members.any(axis=1).all():
        raise ValueError(f"The series {list(columns[~members.any(axis=1)])} are in no block.")
    return Blocks.of(tuple(model._counts.values()), members)


def aggregates_of(model: Any, columns: Any) -> dict[int, np.ndarray]:
    """The weights of the quarterly series, by their positions."""
    kinds = model._quarterly
    return {i: WEIGHTS[kinds[label]] for i, label in enumerate(columns) if label in kinds}


def totals_of(model: Any, columns: pd.Index) -> np.ndarray:
    """Each series' mean over that of its months."""
    own = aggregates_of(model, columns)
    return np.array([np.sum(own.get(i, 1.0)) for i in range(len(columns))])


def panel_of(
    model: Any, y: Any, x: np.ndarray | None, pad: bool = True, centre: Any = None
) -> Panel:
    """`centre` counts only for standardised series without an intercept of their own."""
    own = aggregates_of(model, getattr(y, "columns", ()))
    centre = np.asarray(centre, float) if model._is_centred and centre is not None else None
    options = model.idiosyncratic_lags, model.intercept, model.noise == "full", pad
    return make_panel(np.asarray(y), x, *options, own, centre)  # type: ignore[arg-type, call-arg]


def noise_prior_of(model: Any, frame: pd.DataFrame) -> NoisePrior | None:
    if not model.noise_prior:
        return None
    errors = univariate_residuals(
        frame.to_numpy(), model.idiosyncratic_lags, aggregates_of(model, frame)
    )
    return NoisePrior.from_residuals(errors, model.noise_prior)
