"""Checks of the settings, parameters, data and regressors that users pass to a `DynamicFactor`."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, ArrayInput, DataInput
from jaxssm.factor.dynamics import NumpyParams
from jaxssm.inference.checks import as_count
from jaxssm.labelled import foreign, frames
from jaxssm.labelled import regressors as labelled_regressors
from jaxssm.labelled.date_warnings import check_dates
from jaxssm.linalg.small import matmul
from jaxssm.models.common.inputs import RegressorArrays, RegressorSource
from jaxssm.models.common.specification import Shapes
from jaxssm.programs.trees import is_traced
from jaxssm.spec import arrays

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor
    from jaxssm.models.dynamic_factor.result import FactorResult

# Where a fit starts: at an earlier fit, at some parameters, or else at the principal components.
FactorInit: TypeAlias = "FactorResult | Mapping[str, ArrayInput] | None"

# A result's `params` have these too, so they are accepted even where they are integrated out.
_EFFECT_NAMES = ("intercept", "coefficients")


def as_array_of_shape(name: str, array: ArrayInput, shape: tuple[int, ...]) -> AnyArray:
    """Returns a finite array of this shape, from one that may leave out axes of length one."""
    floats = arrays.as_floats(name, array)
    if [size for size in floats.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"{name} has shape {floats.shape}: expected {shape}.")
    arrays.check_finite(name, floats)
    return floats.astype(jnp.result_type(float)).reshape(shape)


def _check_names(argument: str, names: Iterable[str], shapes: Shapes) -> None:
    unknown_names = [name for name in names if name not in (*shapes, *_EFFECT_NAMES)]
    if unknown_names:
        raise ValueError(
            f"{argument} names {unknown_names}, which the model does not have. Its parameters are "
            f"{list(shapes)}."
        )


def as_params(user_params: Mapping[str, ArrayInput], shapes: Shapes) -> dict[str, AnyArray]:
    """Returns every parameter in `shapes`. A user may leave out those that have no elements.

    With at most one factor lag, "state_cov" defaults to I − Φ Φ', which gives z unit variance.
    """
    params: dict[str, AnyArray] = {
        name: jnp.zeros(shape) for name, shape in shapes.items() if 0 in shape
    }
    for name, shape in shapes.items():
        if name in user_params:
            params[name] = as_array_of_shape(name, user_params[name], shape)
    _check_names("params", user_params, shapes)
    if "state_cov" not in params and "factor_ar" in params and len(params["factor_ar"]) <= 1:
        explained_cov = jnp.sum(matmul(params["factor_ar"], params["factor_ar"].mT), axis=0)
        params["state_cov"] = jnp.eye(len(explained_cov)) - explained_cov
    missing_shapes = {name: shape for name, shape in shapes.items() if name not in params}
    if missing_shapes:
        raise ValueError(
            f"params lacks {list(missing_shapes)}. Add arrays of these shapes: {missing_shapes}."
        )
    return params


def as_start(init: FactorInit, shapes: Shapes, columns: pd.Index) -> NumpyParams:
    """Returns those starting values that `init` gives."""
    if init is None:
        return {}
    init_params: object = init
    if hasattr(init, "params") and hasattr(init, "data"):
        if not init.data.columns.equals(columns):
            raise ValueError(
                f"init was fitted to the series {list(init.data)}, not {list(columns)}. Pass a fit "
                "of the same series in the same order, or leave init out."
            )
        init_params = init.params
    if not isinstance(init_params, Mapping):
        raise TypeError(
            "init must be an earlier fit, or a dict of parameters, not "
            f"{type(init_params).__name__}."
        )
    _check_names("init", init_params, shapes)
    return {
        name: np.asarray(as_array_of_shape(name, init_params[name], shape))
        for name, shape in shapes.items()
        if name in init_params
    }


def as_blocks(
    blocks: Mapping[Hashable, Iterable[Hashable]] | None, factors: int | Mapping[Hashable, int]
) -> tuple[dict[Hashable, list[Hashable]] | None, dict[Hashable, int]]:
    """Returns the series in each block, and the number of factors in each.

    Without blocks the first is None, and the second has the one key None.
    """
    if blocks is None:
        return None, {None: as_count("factors", factors)}
    if (
        not isinstance(blocks, Mapping)
        or not blocks
        or any(isinstance(members, str) for members in blocks.values())
    ):
        raise TypeError(
            'blocks must be a dict of lists of columns, such as {"real": ["a", "b"]}, not '
            f"{blocks!r}."
        )
    user_counts = factors if isinstance(factors, Mapping) else dict.fromkeys(blocks, factors)
    unknown_blocks = [name for name in user_counts if name not in blocks]
    if unknown_blocks:
        raise ValueError(f"factors names {unknown_blocks}, but the blocks are {list(blocks)}.")
    counts = {name: as_count("factors", user_counts.get(name, 1)) for name in blocks}
    return {name: list(members) for name, members in blocks.items()}, counts


def _as_regressor_array(regressors: DataInput, num_periods: int, num_series: int) -> np.ndarray:
    x = np.asarray(arrays.as_floats("regressors", regressors), float)
    if x.ndim != 3 or x.shape[:2] != (num_periods, num_series):
        raise ValueError(
            f"regressors has shape {x.shape}: expected ({num_periods}, {num_series}, K), with K "
            "regressors for each period and series."
        )
    arrays.check_finite("regressors", x)
    return x


def as_data_arrays(
    y: DataInput, regressors: DataInput | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns y as (T, N) and the regressors as (T, N, K). Their rows are matched by position."""
    if is_traced((y, regressors)):
        raise TypeError(
            "The gaps in y decide the shapes of a factor model's arrays, so y and regressors "
            "cannot be traced. Let your function close over them, rather than take them as "
            "arguments of jit, grad or vmap."
        )
    check_dates(y)
    floats = arrays.as_floats("y", y)
    num_series = floats.shape[-1] if floats.ndim > 1 else 1
    observations = np.asarray(arrays.as_observations(floats, num_series), float)
    if regressors is None:
        return observations, None
    return observations, _as_regressor_array(regressors, *observations.shape)


def as_regressor_source(regressors: DataInput, series: pd.Index) -> RegressorSource:
    """Returns the regressors with their dates. An xarray's series are matched by name."""
    x = foreign.to_pandas(regressors)
    has_labelled_series = hasattr(x, "indexes") and x.ndim == 3 and x.dims[1] in x.indexes
    if has_labelled_series and series.isin(x.indexes[x.dims[1]]).all():
        x = x.sel({x.dims[1]: list(series)})
    rows = labelled_regressors.as_regressors("regressors", x)
    if rows.values.ndim != 3 or rows.values.shape[1] != len(series):
        raise ValueError(
            f"regressors has shape {rows.values.shape}: expected (T, {len(series)}, K), with K "
            "regressors for each period and series."
        )
    return RegressorSource("regressors", rows, "cells")


def regressor_array(regressors: RegressorArrays) -> np.ndarray | None:
    """Returns X, (T, N, K), with zeros where the data have a gap; or None if there is no X."""
    return np.nan_to_num(regressors["regressors"]) if regressors else None


def check_enough_data(model: "DynamicFactor", frame: pd.DataFrame) -> None:
    """Raises unless there are enough series, and enough values in each, to fit the model."""
    if model.factors >= frame.shape[1]:
        raise ValueError(
            f"{model.factors} factors need more series than the {frame.shape[1]} given. Add "
            "series, or ask for fewer factors."
        )
    lags = model.factor_lags + model.factor_ma_lags
    frames.check_variation(frame, model.factors * (lags + 1) + 2, repr(model))
    min_values = model.factors + 2 * model.idiosyncratic_lags + 2
    if (frame.count() < min_values).any():
        label = frame.count().idxmin()
        raise ValueError(
            f"Column {label!r} has {frame[label].count()} values: it needs {min_values}. Drop it, "
            "or ask for fewer factors or idiosyncratic_lags."
        )
