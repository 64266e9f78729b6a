"""Converts what users pass into arrays, and raises errors that say what is wrong with it.

A traced array has no values to look at, so the checks of values let it pass.
"""

import functools
import itertools
import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution

from jaxssm.aliases import AnyArray, DataInput
from jaxssm.linalg.covariance import is_symmetric, jittered_correlation
from jaxssm.programs.trees import is_traced

_Tree = TypeVar("_Tree")

# What `pd.api.types.infer_dtype` calls the columns that can be read as numbers.
_NUMERIC_TYPES = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def _pandas_to_floats(name: str, table: pd.DataFrame | pd.Series) -> np.ndarray:
    """Returns the values with NaN for gaps: float32 if every column is, and otherwise float64."""
    dtypes = {table.dtype} if isinstance(table, pd.Series) else set(table.dtypes)
    if dtypes == {np.dtype(float)}:
        return table.to_numpy()
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    for label, column in frame.items():
        inferred_type = pd.api.types.infer_dtype(column, skipna=True)
        if inferred_type not in _NUMERIC_TYPES:
            subject = name if isinstance(table, pd.Series) else f"Column {label!r} of {name}"
            raise TypeError(f"{subject} must hold numbers, but holds {inferred_type} values.")
    dtype = np.float32 if dtypes == {np.dtype(np.float32)} else np.float64
    return table.astype("Float64").to_numpy(dtype, na_value=np.nan)


def _as_traced_array(values: DataInput) -> Array:
    """Returns `jnp.asarray(values)`, for values of which at least one is traced.

    In nested lists of scalars, each run of concrete numbers becomes one constant. With only a few
    traced numbers, that takes far less time to trace than `jnp.asarray` does.
    """
    if not isinstance(values, list | tuple):
        return jnp.asarray(values)
    leaves, nesting = jax.tree.flatten(values)
    if any(np.ndim(leaf) for leaf in leaves):
        return jnp.asarray(values)
    positions = np.array(jax.tree.unflatten(nesting, range(len(leaves))), int)
    dtype = jnp.result_type(*leaves)
    segments: list[AnyArray] = []
    for are_traced, scalars in itertools.groupby(leaves, is_traced):
        if are_traced:
            segments += [jax.lax.broadcast(scalar.astype(dtype), (1,)) for scalar in scalars]
        else:
            segments.append(np.array(list(scalars), dtype))
    return jax.lax.concatenate(segments, 0).reshape(positions.shape)


def as_floats(name: str, values: DataInput) -> AnyArray:
    """Returns the values as an array of float32 or float64. Errors call them `name`.

    Unless they are traced, the array is NumPy's, so that its values can be checked.
    """
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if isinstance(values, pd.DataFrame | pd.Series):
        return _pandas_to_floats(name, values)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        array = _as_traced_array(values) if is_traced(values) else np.asarray(values)
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array if array.dtype.itemsize in (4, 8) else array.astype(float)
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    return array.astype(float)


def copy_mutable_leaves(tree: _Tree) -> _Tree:
    """Returns the pytree with copies of its NumPy and pandas leaves, which a user may yet edit."""

    def copy_if_mutable(leaf: object) -> object:
        return leaf.copy() if isinstance(leaf, np.ndarray | pd.Series | pd.DataFrame) else leaf

    return jax.tree.map(copy_if_mutable, tree, is_leaf=lambda node: isinstance(node, Distribution))


def _describe_first(name: str, array: AnyArray, is_invalid: AnyArray) -> str:
    """Returns a phrase such as "y[3, 0] is inf" for the first invalid element."""
    index = tuple(int(i) for i in np.argwhere(is_invalid)[0])
    subscript = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{subscript} is {array[index]}"


def check_finite(name: str, array: AnyArray) -> None:
    """Raises a ValueError if a concrete array holds NaN or an infinity."""
    if not is_traced(array) and not np.isfinite(array).all():
        fault = _describe_first(name, array, ~np.isfinite(array))
        raise ValueError(f"{name} must be finite, but {fault}.")


def check_variances(name: str, array: AnyArray) -> None:
    """Raises a ValueError if a concrete array holds a negative number."""
    if not is_traced(array) and (array < 0).any():
        fault = _describe_first(name, array, array < 0)
        raise ValueError(f"A variance cannot be negative, but {fault}.")


def check_covariance(name: str, array: AnyArray) -> None:
    """Raises a ValueError unless concrete matrices (…, k, k) are symmetric and semidefinite."""
    if is_traced(array):
        return
    check_variances(name, array * np.eye(array.shape[-1]))
    if not is_symmetric(array, np):
        raise ValueError(f"{name} must be symmetric. Pass the covariance, not a factor of it.")
    correlation = jittered_correlation(array, np)
    if np.isnan(correlation).any() or np.linalg.eigvalsh(correlation).min() <= 0:
        raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue.")


def as_observations(y: DataInput, num_series: int) -> AnyArray:
    """Returns `y` as a (T, n) array in which NaN is a missing value."""
    array = as_floats("y", y)
    if not is_traced(array) and np.isinf(array).any():
        fault = _describe_first("y", array, np.isinf(array))
        raise ValueError(f"y must not be infinite, but {fault}. Mark a missing value with NaN.")
    if array.ndim == 1 and num_series == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != num_series:
        expected_shape = "(T,) or (T, 1)" if num_series == 1 else f"(T, {num_series})"
        raise ValueError(
            f"y has shape {array.shape}, but the design has {num_series} series: "
            f"expected {expected_shape}. For a batch, use jax.vmap."
        )
    if len(array) == 0:
        raise ValueError(f"y has shape {array.shape}: it needs at least one period.")
    return array


@functools.cache
def _warn_of_float32() -> None:
    """Warns at the first call only."""
    warnings.warn(
        "jaxssm is computing in float32, which can lose most digits of a likelihood. To be safe, "
        "call numpyro.enable_x64() first, and pass float64 arrays.",
        stacklevel=2,
    )


def common_dtype(*arrays: AnyArray) -> np.dtype:
    """Returns the type to compute in: the widest among the arrays that JAX allows."""
    dtype = jnp.result_type(*arrays)
    if dtype == jnp.float32:
        _warn_of_float32()
    return dtype
