"""Results as ArviZ data: `InferenceData` up to ArviZ 0.23, and xarray's `DataTree` from 1.0."""

import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled.spelling import first_moments, fits_nanoseconds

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


def in_its_zone(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Labels in the zone in which an index is written down. That is UTC if its own clocks show an
    hour twice, as they do when they go back."""
    is_zoned = getattr(index, "tz", None) is not None and getattr(labels, "tz", None) is not None
    return (
        labels.tz_convert("UTC") if is_zoned and not index.tz_localize(None).is_unique else labels
    )


def _axis(dim: str, labels: Any) -> tuple[str, np.ndarray, dict[str, str]]:
    """netCDF holds no zones, so an attribute names it."""
    zone = getattr(in_its_zone(labels, labels), "tz", None)
    return dim, coordinate(labels), {} if zone is None else {"time_zone": str(zone)}


def coordinate(labels: Any) -> np.ndarray:
    """Labels in a type that netCDF can hold. A period becomes its first moment."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = first_moments(index)
    if isinstance(index, pd.DatetimeIndex):
        moments = in_its_zone(index, index).tz_localize(None).to_numpy()
        return moments.astype("M8[ns]" if fits_nanoseconds(moments) else "M8[us]")
    if index.dtype.kind in "iufm":
        return np.asarray(index.tolist() if index.dtype.kind != "m" else index)
    return np.array(
        [str(label).replace("\0", "").encode(errors="replace").decode() for label in index]
    )


def dataset(
    values: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    leading: tuple[str, ...] = DRAWS,
) -> "xr.Dataset":
    """Arrays whose axes after the `leading` ones are named in `dims`, or get default names."""
    variables = {}
    for name, value in values.items():
        value = value if hasattr(value, "get_duck_array") else np.asarray(value)  # It may be lazy.
        axes = dims.get(name) or [f"{name}_dim_{i}" for i in range(value.ndim - len(leading))]
        variables[name] = (*leading, *axes), value
    data = xarray().Dataset(variables, attrs={"inference_library": "jaxssm"})
    return data.assign_coords(
        {
            dim: _axis(str(dim), coords.get(str(dim), range(size)))
            for dim, size in data.sizes.items()
        }
    )


def lazy_array(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> Any:
    """Floats for `dataset` that are computed when they are first read."""
    from jaxssm.labelled import lazy  # It imports xarray.

    return lazy.array(compute, shape)


def untied(terms: np.ndarray) -> np.ndarray:
    """Log-likelihood terms (chains, draws, …), of which none is the same in every draw.

    A gap or a diffuse period makes such a term, and ArviZ cannot fit a tail to it. It is spread
    about its value by a ten-billionth, in the log.
    """
    terms, count = np.asarray(terms, float), terms.shape[0] * terms.shape[1]
    ramp = np.linspace(-1e-10, 1e-10, count).reshape(*terms.shape[:2], *[1] * (terms.ndim - 2))
    constant = np.ptp(terms, axis=(0, 1)) <= 1e-10
    return np.where(constant, terms.mean(axis=(0, 1)) + ramp * (count > 1), terms)


class Group(NamedTuple):
    """The arguments of `dataset`, kept until someone wants it."""

    values: dict[str, np.ndarray]
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    leading: tuple[str, ...]
    attrs: dict[str, Any]

    def dataset(self) -> "xr.Dataset":
        return dataset(self.values, self.dims, self.coords, self.leading).assign_attrs(self.attrs)


def with_plain_names(group: "xr.Dataset") -> "xr.Dataset":
    """With names that netCDF and a `DataTree` can hold. An attribute keeps the true ones."""
    names = {*map(str, group.variables), *map(str, group.dims)}
    changes = {
        name: re.sub(r"[/\x00-\x1f]", lambda own: f"%{ord(own[0]):02X}", name) for name in names
    }
    if not (changes := {old: new for old, new in changes.items() if old != new}):
        return group
    true = json.dumps({new: old for old, new in changes.items()})
    return group.rename(changes).assign_attrs(jaxssm_names=true)


def _with_true_names(group: "xr.Dataset") -> "xr.Dataset":
    if "jaxssm_names" not in group.attrs:
        return group
    names = json.loads(group.attrs["jaxssm_names"])
    group = group.rename(
        {k: v for k, v in names.items() if k in group.variables or k in group.dims}
    )
    group.attrs = {key: value for key, value in group.attrs.items() if key != "jaxssm_names"}
    return group


def from_groups(groups: Mapping[str, "xr.Dataset"]) -> Any:
    groups = {
        name: group
        for name, group in groups.items()
        if len(group.data_vars) or name in ("estimate", "std_error")
    }
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xarray().DataTree.from_dict({k: with_plain_names(own) for k, own in groups.items()})


def to_groups(idata: Any) -> dict[str, "xr.Dataset"]:
    if isinstance(idata, xarray().DataTree):
        return {
            name: _with_true_names(child.to_dataset()) for name, child in idata.children.items()
        }
    return {name: idata[name] for name in idata.groups()}
