"""Converts Polars, Arrow and xarray data to plain pandas, with their dates, zones and names."""

import importlib.util
from typing import TYPE_CHECKING, Any, TypeGuard

import pandas as pd

if TYPE_CHECKING:
    import narwhals as nw
    import xarray as xr

_NATIVE_LIBRARIES = ("builtins", "numpy", "pandas", "jax", "jaxlib", "jaxssm", "numpyro")


def _get_library(value: object) -> str:
    """Returns the name of the package that defines the value's class."""
    package, _, _ = type(value).__module__.partition(".")
    return package


def is_xarray(value: object) -> "TypeGuard[xr.DataArray]":
    """Returns whether the value has labelled axes as xarray's do, without importing xarray."""
    return hasattr(value, "indexes")


def has_no_index(value: object) -> bool:
    """Returns whether the value is a table without row labels, as those of Polars and Arrow are."""
    return _get_library(value) in ("polars", "pyarrow", "narwhals", "duckdb")


def _wrap_in_narwhals(value: object) -> "nw.DataFrame | nw.Series | None":
    """Returns another library's table or column in Narwhals' common interface, or else None."""
    if _get_library(value) in _NATIVE_LIBRARIES or isinstance(value, pd.DataFrame | pd.Series):
        return None
    import narwhals as nw  # Only those who hold such data wait for this import.

    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _convert_column(series: "nw.Series") -> pd.Series:
    name = series.name or None
    zone = getattr(series.dtype, "time_zone", None)
    if zone is None:
        # Polars hands text over far sooner through Arrow, but does not require it.
        has_arrow = importlib.util.find_spec("pyarrow") is not None
        return pd.Series(series.to_pandas() if has_arrow else series.to_numpy()).rename(name)
    instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    return pd.Series(instants, name=name).dt.tz_localize("UTC").dt.tz_convert(zone)


def without_arrow(values: pd.Index | pd.Series) -> pd.Index | pd.Series:
    """Returns an index or a series in the dtype that pandas has for it without Arrow."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    plain = values.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(values, pd.Index):
        return pd.Index(plain, name=values.name)
    return plain.set_axis(values.index).rename(values.name)


def _convert_arrow_dtypes(data: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """Returns a pandas object with no Arrow dtype in its index or its columns."""
    if isinstance(data.index.dtype, pd.ArrowDtype):
        data = data.set_axis(without_arrow(data.index))
    if isinstance(data, pd.Series):
        return without_arrow(data)
    if not any(isinstance(dtype, pd.ArrowDtype) for dtype in set(data.dtypes)):
        return data
    # The columns go by position, because two may have one name.
    columns = {i: without_arrow(column).array for i, (_, column) in enumerate(data.items())}
    return pd.DataFrame(columns, data.index).set_axis(data.columns, axis=1)


def _convert_xarray(data: Any) -> object:
    """Returns a DataArray or a Dataset as a pandas object, with time first.

    A DataArray stays one if it has three axes, or no names for its columns.
    """
    dims = list(data.dims)
    time_dims = [
        dim
        for dim in dims
        if dim == "time" or (dim in data.indexes and data[dim].dtype.kind in "mM")
    ]
    time_dims += [dim for dim in dims if isinstance(data.indexes.get(dim), pd.PeriodIndex)]
    if time_dims:
        data = data.transpose(time_dims[0], ...)
    if hasattr(data, "data_vars"):
        if len(dims) != 1:
            raise ValueError(
                f"A Dataset must have time as its one dimension, not {dims}. Select along the "
                "others, or pass one of its variables."
            )
        return data.reset_coords(drop=True).to_pandas()
    if data.ndim == 1:
        has_names = data.name is not None
    else:
        has_names = any(dim in data.indexes for dim in data.dims[1:])
    return data.to_pandas() if has_names and data.ndim <= 2 else data


def to_pandas(value: Any) -> Any:
    """Converts any library's table or column to pandas, also within a dict or a list.

    Anything else is returned as it is.
    """
    if isinstance(value, pd.DataFrame | pd.Series):
        return _convert_arrow_dtypes(value)
    if type(value) is dict:
        return {key: to_pandas(part) for key, part in value.items()}
    if type(value) in (list, tuple) and len(value) and hasattr(value[0], "__array__"):
        return type(value)(map(to_pandas, value))
    if _get_library(value) == "xarray":
        return _convert_xarray(value)
    wrapped = _wrap_in_narwhals(value)
    if wrapped is None:
        return value
    if hasattr(wrapped, "iter_columns"):
        columns = {series.name: _convert_column(series) for series in wrapped.iter_columns()}
        return pd.DataFrame(columns)
    return _convert_column(wrapped)
