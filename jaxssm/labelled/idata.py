"""Builds ArviZ data of results: `InferenceData` up to ArviZ 0.23, and a `DataTree` from 1.0."""

import json
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.labelled.parse_dates import fits_nanoseconds, to_period_starts

if TYPE_CHECKING:
    import xarray as xr
    from xarray.core.indexing import LazilyIndexedArray

DRAW_DIMS = ("chain", "draw")  # the leading dimensions of a posterior


def import_arviz() -> ModuleType:
    """Imports ArviZ, which is slow to import, without its announcement of its next version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def import_xarray() -> ModuleType:
    """Imports xarray, which importing jaxssm, a fit and its forecast all do without."""
    import xarray

    return xarray


def to_storage_zone(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Returns labels in the time zone in which an index is stored.

    That is UTC if the index's clocks show an hour twice, as they do when they go back.
    """
    are_zoned = getattr(index, "tz", None) is not None and getattr(labels, "tz", None) is not None
    if are_zoned and not index.tz_localize(None).is_unique:
        return labels.tz_convert("UTC")
    return labels


def _as_storable_text(label: object) -> str:
    """Returns a label as text without the NUL characters and surrogates that netCDF refuses."""
    return str(label).replace("\0", "").encode(errors="replace").decode()


def to_coordinate(labels: Iterable[object]) -> np.ndarray:
    """Returns labels in a type that netCDF can hold. A period becomes its first moment."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = to_period_starts(index)
    if isinstance(index, pd.DatetimeIndex):
        moments = to_storage_zone(index, index).tz_localize(None).to_numpy()
        return moments.astype("M8[ns]" if fits_nanoseconds(moments) else "M8[us]")
    if index.dtype.kind == "m":
        return np.asarray(index)
    if index.dtype.kind in "iuf":
        return np.asarray(index.tolist())
    return np.array([_as_storable_text(label) for label in index])


def _build_axis(dim: str, labels: Iterable[object]) -> tuple[str, np.ndarray, dict[str, str]]:
    """Returns a coordinate as xarray takes it. netCDF holds no zones, so an attribute names it."""
    zone = getattr(to_storage_zone(labels, labels), "tz", None)
    attributes = {} if zone is None else {"time_zone": str(zone)}
    return dim, to_coordinate(labels), attributes


def build_dataset(
    values: Mapping[str, "ArrayInput | LazilyIndexedArray"],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Iterable[object]],
    leading: tuple[str, ...] = DRAW_DIMS,
) -> "xr.Dataset":
    """Returns arrays as a Dataset.

    Args:
        values: the arrays, by name. One from `lazy_array` stays lazy.
        dims: for each array, the names of its axes after the leading ones. Those of an array x
            that is not listed are x_dim_0, x_dim_1, …
        coords: the labels of each axis. One that is not listed is numbered.
        leading: the names of the first axes, which every array has.
    """
    variables = {}
    for name, value in values.items():
        array = value if _is_lazy(value) else np.asarray(value)
        axes = dims.get(name) or [f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = (*leading, *axes), array
    unlabelled = import_xarray().Dataset(variables, attrs={"inference_library": "jaxssm"})
    coordinates = {}
    for dim, size in unlabelled.sizes.items():
        coordinates[dim] = _build_axis(str(dim), coords.get(str(dim), range(size)))
    return unlabelled.assign_coords(coordinates)


def _is_lazy(array: object) -> "TypeGuard[LazilyIndexedArray]":
    return hasattr(array, "get_duck_array")


def lazy_array(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> "LazilyIndexedArray":
    """Returns floats for `build_dataset` that are computed when they are first read."""
    from jaxssm.labelled import lazy  # It imports xarray.

    return lazy.defer_array(compute, shape)


def spread_constant_terms(terms: AnyArray) -> np.ndarray:
    """Returns log-likelihood terms (chains, draws, …), of which none is the same in every draw.

    A gap or a diffuse period makes such a term, and ArviZ cannot fit a tail to it. So it is spread
    about its value by a ten-billionth, in the log.
    """
    terms = np.asarray(terms, float)
    num_chains, num_draws = terms.shape[:2]
    num_samples = num_chains * num_draws
    spread = np.linspace(-1e-10, 1e-10, num_samples) if num_samples > 1 else np.zeros(num_samples)
    spread = spread.reshape(num_chains, num_draws, *[1] * (terms.ndim - 2))
    is_constant = np.ptp(terms, axis=(0, 1)) <= 1e-10
    return np.where(is_constant, terms.mean(axis=(0, 1)) + spread, terms)


class DatasetParts(NamedTuple):
    """The arguments of `build_dataset` and some attributes, kept until the Dataset is wanted."""

    values: dict[str, np.ndarray]
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Iterable[object]]
    leading: tuple[str, ...]
    attrs: dict[str, Any]

    def to_dataset(self) -> "xr.Dataset":
        return build_dataset(self.values, self.dims, self.coords, self.leading).assign_attrs(
            self.attrs
        )


def _escape_name(name: str) -> str:
    """Writes each slash and control character as % and its code in hex."""
    return re.sub(r"[/\x00-\x1f]", lambda match: f"%{ord(match.group()):02X}", name)


def escape_names(group: "xr.Dataset") -> "xr.Dataset":
    """Returns a group with names that netCDF and a `DataTree` can hold.

    The attribute `jaxssm_names` keeps the true ones.
    """
    names = {*map(str, group.variables), *map(str, group.dims)}
    new_names = {name: _escape_name(name) for name in names if _escape_name(name) != name}
    if not new_names:
        return group
    true_names = json.dumps({new: old for old, new in new_names.items()})
    return group.rename(new_names).assign_attrs(jaxssm_names=true_names)


def _restore_names(group: "xr.Dataset") -> "xr.Dataset":
    """Undoes `escape_names`."""
    if "jaxssm_names" not in group.attrs:
        return group
    true_names = {
        escaped: true_name
        for escaped, true_name in json.loads(group.attrs["jaxssm_names"]).items()
        if escaped in group.variables or escaped in group.dims
    }
    group = group.rename(true_names)
    group.attrs = {key: value for key, value in group.attrs.items() if key != "jaxssm_names"}
    return group


def from_groups(groups: Mapping[str, "xr.Dataset"]) -> Any:
    """Returns Datasets as the installed ArviZ holds them: an `InferenceData` or a `DataTree`.

    A group without variables is left out, unless it is "estimate" or "std_error".
    """
    groups = {
        name: group
        for name, group in groups.items()
        if len(group.data_vars) or name in ("estimate", "std_error")
    }
    if import_arviz().__version__.startswith("0."):
        return import_arviz().InferenceData(**groups)
    escaped_groups = {name: escape_names(group) for name, group in groups.items()}
    return import_xarray().DataTree.from_dict(escaped_groups)


def to_groups(idata: Any) -> dict[str, "xr.Dataset"]:
    """Returns the groups of an `InferenceData` or a `DataTree`, by name."""
    if isinstance(idata, import_xarray().DataTree):
        return {name: _restore_names(child.to_dataset()) for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}
