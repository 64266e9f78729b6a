"""Polars, Arrow and xarray data as plain pandas objects, with their dates, zones and names."""

import importlib.util
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    import narwhals as nw

_NATIVE_LIBRARIES = ("builtins", "numpy", "pandas", "jax", "jaxlib", "jaxssm", "numpyro")


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _as_narwhals(value: object) -> "nw.DataFrame | nw.Series | None":
    if _library(value) in _NATIVE_LIBRARIES or isinstance(value, pd.DataFrame | pd.Series):
        return None
    import narwhals as nw  # Only those who hold such data wait for it.

    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def has_no_index(value: object) -> bool:
    """Whether it is a table whose rows have no labels, as those of Polars and Arrow have not."""
    return _library(value) in ("polars", "pyarrow", "narwhals", "duckdb")


def _column(series: "nw.Series") -> pd.Series:
    """Polars hands text over far sooner through Arrow, but does not require it."""
    name = series.name or None
    if (zone := getattr(series.dtype, "time_zone", None)) is None:
        has_arrow = importlib.util.find_spec("pyarrow") is not None
        return pd.Series(series.to_pandas() if has_arrow else series.to_numpy()).rename(name)
    instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    return pd.Series(instants, name=name).dt.tz_localize("UTC").dt.tz_convert(zone)


def without_arrow(values: pd.Index | pd.Series) -> Any:
    """In the type that pandas has for them without Arrow."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    plain = values.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(values, pd.Index):
        return pd.Index(plain, name=values.name)
    return plain.set_axis(values.index).rename(values.name)


def _of_pandas(data: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    if isinstance(data.index.dtype, pd.ArrowDtype):
        data = data.set_axis(without_arrow(data.index))
    if isinstance(data, pd.Series):
        return without_arrow(data)
    if not any(isinstance(dtype, pd.ArrowDtype) for dtype in set(data.dtypes)):
        return data
    columns = {k: without_arrow(column).array for k, (_, column) in enumerate(data.items())}
    return pd.DataFrame(columns, data.index).set_axis(data.columns, axis=1)


def _of_xarray(data: Any) -> Any:
    """With time first. An array stays one if it has three axes, or no names for its columns."""
    dims = list(data.dims)
    times = [k for k in dims if k == "time" or (k in data.indexes and data[k].dtype.kind in "mM")]
    times += [k for k in dims if isinstance(data.indexes.get(k), pd.PeriodIndex)]
    data = data.transpose(times[0], ...) if times else data
    if hasattr(data, "data_vars"):
        if len(dims) != 1:
            raise ValueError(f"A Dataset must have time as its one dimension, not {dims}.")
        return data.reset_coords(drop=True).to_pandas()
    has_names = data.name is not None if data.ndim == 1 else set(data.dims[1:]) & set(data.indexes)
    return data.to_pandas() if has_names and data.ndim <= 2 else data


def to_pandas(value: Any) -> Any:
    """Also within a dict or a list. Anything else is returned as it is."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return _of_pandas(value)
    if type(value) is dict:
        return {key: to_pandas(part) for key, part in value.items()}
    if type(value) in (list, tuple) and len(value) and hasattr(value[0], "__array__"):
        return type(value)(map(to_pandas, value))
    if _library(value) == "xarray":
        return _of_xarray(value)
    if (wrapped := _as_narwhals(value)) is None:
        return value
    if hasattr(wrapped, "iter_columns"):
        return pd.DataFrame({series.name: _column(series) for series in wrapped.iter_columns()})
    return _column(wrapped)
