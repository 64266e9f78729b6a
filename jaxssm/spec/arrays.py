"""Turns what users pass into arrays, and says what is wrong with it."""

import functools
import itertools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution

from jaxssm.linalg.covariance import is_symmetric, padded_correlation
from jaxssm.programs.trees import is_traced

Tree = TypeVar("Tree")

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def _from_pandas(name: str, data: pd.DataFrame | pd.Series) -> np.ndarray:
    dtypes = {data.dtype} if isinstance(data, pd.Series) else set(data.dtypes)
    if dtypes == {np.dtype(float)}:
        return data.to_numpy()
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    for label, column in frame.items():
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind not in _NUMBERS:
            where = name if isinstance(data, pd.Series) else f"Column {label!r} of {name}"
            raise TypeError(f"{where} must hold numbers, but holds {kind} values.")
    single = dtypes == {np.dtype(np.float32)}
    return data.astype("Float64").to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def _as_traced(value: Any) -> Any:
    """Nested lists with a few traced numbers are traced far sooner than by `jnp.asarray`."""
    if not isinstance(value, list | tuple):
        return jnp.asarray(value)
    entries, nesting = jax.tree.flatten(value)
    if any(np.ndim(entry) for entry in entries):
        return jnp.asarray(value)
    positions = np.array(jax.tree.unflatten(nesting, range(len(entries))), int)
    dtype = jnp.result_type(*entries)
    pieces: list[Array | np.ndarray] = []
    for are_traced, run in itertools.groupby(entries, is_traced):
        if are_traced:
            pieces += [jax.lax.broadcast(entry.astype(dtype), (1,)) for entry in run]
        else:
            pieces.append(np.array(list(run), dtype))
    return jax.lax.concatenate(pieces, 0).reshape(positions.shape)


def as_floats(name: str, value: Any) -> Any:
    """A floating-point array. Unless traced it is NumPy's, so that its values can be checked."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, pd.DataFrame | pd.Series):
        return _from_pandas(name, value)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    try:
        array = _as_traced(value) if is_traced(value) else np.asarray(value)
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array if array.dtype.itemsize in (4, 8) else array.astype(float)
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    return array.astype(float)


def copied(tree: Tree) -> Tree:
    """A pytree with copies of its NumPy and pandas leaves, which their owner may edit later."""

    def copy(leaf: Any) -> Any:
        return leaf.copy() if isinstance(leaf, np.ndarray | pd.Series | pd.DataFrame) else leaf

    return jax.tree.map(copy, tree, is_leaf=lambda node: isinstance(node, Distribution))


def _first(name: str, array: Any, bad: np.ndarray) -> str:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    where = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{where} is {array[index]}"


def check_finite(name: str, array: Any) -> None:
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but {_first(name, array, ~np.isfinite(array))}.")


def check_variances(name: str, array: Any) -> None:
    if not is_traced(array) and (array < 0).any():
        raise ValueError(f"A variance cannot be negative, but {_first(name, array, array < 0)}.")


def check_covariance(name: str, array: Any) -> None:
    if is_traced(array):
        return
    check_variances(name, array * np.eye(array.shape[-1]))
    if not is_symmetric(array, np):
        raise ValueError(f"{name} must be symmetric. Pass the covariance, not a factor of it.")
    correlation = padded_correlation(array, np)
    if np.isnan(correlation).any() or np.linalg.eigvalsh(correlation).min() <= 0:
        raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue.")


def as_observations(y: Any, num_series: int) -> Any:
    """`y` as a (T, n) array in which NaN is a gap."""
    array = as_floats("y", y)
    if not is_traced(array) and np.isinf(array).any():
        raise ValueError(
            f"y must not be infinite, but {_first('y', array, np.isinf(array))}. "
            "Mark a missing value with NaN."
        )
    if array.ndim == 1 and num_series == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != num_series:
        wanted = "(T,) or (T, 1)" if num_series == 1 else f"(T, {num_series})"
        raise ValueError(
            f"y has shape {array.shape}, but the design has {num_series} series: "
            f"expected {wanted}. For a batch, use jax.vmap."
        )
    if len(array) == 0:
        raise ValueError(f"y has shape {array.shape}: it needs at least one period.")
    return array


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "jaxssm is computing in float32, which can lose most digits of a likelihood. Calling "
        "numpyro.enable_x64() first, and passing float64 arrays, is the safe choice.",
        stacklevel=2,
    )


def common_dtype(*arrays: Array) -> np.dtype:
    """The type to compute in: the widest among the arrays that JAX allows."""
    dtype = jnp.result_type(*arrays)
    if dtype == jnp.float32:
        _warn_of_float32()
    return dtype
