"""Results as ArviZ data: `InferenceData` up to ArviZ 0.23, and xarray's `DataTree` from 1.0."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import xarray as xr

DRAWS = ("chain", "draw")


def arviz() -> Any:
    """ArviZ, which is slow to import and announces its next version when it is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def xarray() -> Any:
    """A fit and its forecast do without xarray, and so does importing jaxssm."""
    import xarray

    return xarray


def coordinate(labels: Any) -> np.ndarray:
    """Labels in a type that netCDF can hold. A period becomes its first moment."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy("datetime64[ns]")
    if index.dtype.kind in "iufm":
        return np.asarray(index.tolist() if index.dtype.kind != "m" else index)
    return np.array([str(label) for label in index])


def dataset(
    values: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    leading: tuple[str, ...] = DRAWS,
) -> "xr.Dataset":
    """Arrays whose axes after the `leading` ones are named in `dims`, or get default names."""
    variables = {}
    for name, value in values.items():
        value = np.asarray(value)
        own = dims.get(name) or [f"{name}_dim_{i}" for i in range(value.ndim - len(leading))]
        variables[name] = (*leading, *own), value
    data = xarray().Dataset(variables, attrs={"inference_library": "jaxssm"})
    return data.assign_coords(
        {dim: coordinate(coords.get(str(dim), range(size))) for dim, size in data.sizes.items()}
    )


class Group(NamedTuple):
    """The arguments of `dataset`, kept until someone wants it."""

    values: dict[str, np.ndarray]
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    leading: tuple[str, ...]
    attrs: dict[str, Any]

    def dataset(self) -> "xr.Dataset":
        return dataset(self.values, self.dims, self.coords, self.leading).assign_attrs(self.attrs)


def from_groups(groups: Mapping[str, "xr.Dataset"]) -> Any:
    groups = {name: group for name, group in groups.items() if len(group.data_vars)}
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xarray().DataTree.from_dict(groups)


def to_groups(idata: Any) -> dict[str, "xr.Dataset"]:
    if isinstance(idata, xarray().DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}
