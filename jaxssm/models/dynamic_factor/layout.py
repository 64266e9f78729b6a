"""The shapes, labels and panel of a `DynamicFactor`, from its settings."""

from typing import Any

import numpy as np

from jaxssm.factor.panel import Panel, make_panel
from jaxssm.models.common.fit import Axes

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
    names = [f"factor {j + 1}" for j in range(model.factors)]
    lags = ("factor_lag", "factor_ma_lag", "idiosyncratic_lag")
    coords = {lag: range(1, getattr(model, f"{lag}s") + 1) for lag in lags}
    return Axes(_DIMS, coords | {"factor": names, "factor_2": names})


def panel_of(model: Any, y: Any, x: np.ndarray | None, pad: bool = True) -> Panel:
    full = model.noise == "full"
    return make_panel(np.asarray(y), x, model.idiosyncratic_lags, model.intercept, full, pad)
