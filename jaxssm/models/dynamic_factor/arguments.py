"""Checks of the parameters, data and regressors that users pass to a `DynamicFactor`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.labelled import foreign
from jaxssm.labelled import regressors as labelled
from jaxssm.labelled.positions import check_dates
from jaxssm.linalg.small import matmul
from jaxssm.models.common.inputs import Known, Source
from jaxssm.programs.trees import is_traced
from jaxssm.spec import arrays


def as_shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """An array of this shape. Axes of length one may be left out."""
    value = arrays.as_floats(name, value)
    if [size for size in value.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"{name} has shape {value.shape}: expected {shape}.")
    arrays.check_finite(name, value)
    return value.astype(jnp.result_type(float)).reshape(shape)


def as_params(given: Mapping[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    params = {name: jnp.zeros(shape) for name, shape in shapes.items() if 0 in shape}
    params |= {name: as_shaped(name, given[name], shapes[name]) for name in shapes if name in given}
    if unknown := [name for name in given if name not in (*shapes, "intercept", "coefficients")]:
        raise ValueError(f"params names {unknown}, but the model has {list(shapes)}.")
    if "state_cov" not in params and "factor_ar" in params and len(params["factor_ar"]) <= 1:
        explained = jnp.sum(matmul(params["factor_ar"], params["factor_ar"].mT), axis=0)
        params["state_cov"] = jnp.eye(len(explained)) - explained
    if missing := [name for name in shapes if name not in params]:
        raise ValueError(f"params lacks {missing}.")
    return params


def as_regressors(regressors: Any, periods: int, n: int) -> np.ndarray:
    x = np.asarray(arrays.as_floats("regressors", regressors), float)
    if x.ndim != 3 or x.shape[:2] != (periods, n):
        raise ValueError(
            f"regressors has shape {x.shape}: expected ({periods}, {n}, K), a row for each period "
            "and series."
        )
    arrays.check_finite("regressors", x)
    return x


def source_of(x: Any, series: pd.Index) -> Source:
    """An xarray's series are matched by name, like its periods."""
    x = foreign.to_pandas(x)
    if (
        hasattr(x, "indexes")
        and x.ndim == 3
        and x.dims[1] in x.indexes
        and series.isin(x.indexes[x.dims[1]]).all()
    ):
        x = x.sel({x.dims[1]: list(series)})
    rows = labelled.as_regressors("regressors", x)
    if rows.values.ndim != 3 or rows.values.shape[1] != len(series):
        raise ValueError(
            f"regressors has shape {rows.values.shape}: expected (T, {len(series)}, K), a row for "
            "each period and series."
        )
    return Source("regressors", rows, "cells")


def regressors_in(known: Known) -> np.ndarray | None:
    """With zeros where the data have a gap."""
    return np.nan_to_num(known["regressors"]) if known else None


def as_data(y: Any, regressors: Any) -> tuple[np.ndarray, np.ndarray | None]:
    if is_traced((y, regressors)):
        raise TypeError("The gaps in y shape a factor model, so y and regressors cannot be traced.")
    check_dates(y)
    y = arrays.as_floats("y", y)
    y = np.asarray(arrays.as_observations(y, y.shape[-1] if y.ndim > 1 else 1), float)
    return y, None if regressors is None else as_regressors(regressors, *y.shape)


def as_blocks(blocks: Any, factors: Any) -> tuple[dict[Any, list[Any]] | None, dict[Any, int]]:
    """The members of each block, and how many factors it has."""
    if blocks is None:
        return None, {None: as_count("factors", factors)}
    if (
        not isinstance(blocks, Mapping)
        or not blocks
        or any(isinstance(own, str) for own in blocks.values())
    ):
        raise TypeError(
            f'blocks must be a dict of lists of columns, as {{"real": ["a", "b"]}}, not {blocks!r}.'
        )
    counts = factors if isinstance(factors, Mapping) else dict.fromkeys(blocks, factors)
    if unknown := [name for name in counts if name not in blocks]:
        raise ValueError(f"factors names {unknown}, but the blocks are {list(blocks)}.")
    counts = {name: as_count("factors", counts.get(name, 1)) for name in blocks}
    return {name: list(own) for name, own in blocks.items()}, counts


def as_start(
    init: Any, shapes: dict[str, tuple[int, ...]], columns: pd.Index
) -> dict[str, np.ndarray]:
    """From some parameters, or from an earlier fit."""
    if hasattr(init, "params"):
        if not init.data.columns.equals(columns):
            raise ValueError(
                f"init was fitted to the series {list(init.data)}, not {list(columns)}."
            )
        init = init.params
    if not isinstance(init, Mapping):
        raise TypeError(
            f"init must be an earlier fit, or a dict of parameters, not {type(init).__name__}."
        )
    if unknown := [name for name in init if name not in (*shapes, "intercept", "coefficients")]:
        raise ValueError(f"init names {unknown}, but the model has {list(shapes)}.")
    return {k: np.asarray(as_shaped(k, init[k], shape)) for k, shape in shapes.items() if k in init}
