"""Saves and loads results as ArviZ netCDF, with what ArviZ cannot hold as JSON in attributes.

A file has the groups of the result's `idata`. Their `observed_data` has these attributes:

- `jaxssm_format`: 1 to 4.
- `jaxssm_model`: the model's class name, its settings and the data's labels, as `encoding.py`
  writes them. Arrays among the settings are in the group `jaxssm_settings`.

Format 2 has the checksum of `files.py`, and keeps calendars and all kinds of label. A group's
attribute `jaxssm_names` gives the true names of variables that netCDF cannot name, and dates that
nanoseconds cannot hold are text, marked by the attribute `jaxssm_dates`.

Format 3 adds to `jaxssm_model` the regressors as they were given, and how dates were spelt. For a
user's model it adds the tables of its paths and residuals, and a likelihood by which `load` knows
the model again. The group `std_error` has the bounds of every parameter as attributes.

Format 4 keeps a batch in arrays, as `models/batch/files.py` describes, and has labels that are
UUIDs, decimals or of several levels. The group `outliers` has the values that a fit set aside.
"""

import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled import encoding, files, frames, idata
from jaxssm.labelled.parse_dates import fits_nanoseconds

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 4
Groups: TypeAlias = dict[str, "xr.Dataset"]


def _can_xarray_encode(moments: np.ndarray) -> bool:
    """Returns whether xarray can write these dates as numbers.

    It counts nanoseconds from the first date, which overflows after 292 years.
    """
    years = moments[~np.isnat(moments)].astype("M8[Y]").astype(int)
    return fits_nanoseconds(moments) and (not len(years) or np.ptp(years) < 290)


def _prepare_for_file(group: "xr.Dataset") -> "xr.Dataset":
    """Escapes a group's names, and turns the dates that xarray cannot write into text."""
    group = idata.escape_names(group)
    for name, labels in group.coords.items():
        if labels.dtype.kind == "M" and not _can_xarray_encode(labels.values):
            text = labels.dims, labels.values.astype(str), {"jaxssm_dates": str(labels.dtype)}
            group = group.assign_coords({name: text})
    return group


def _restore_text_dates(group: "xr.Dataset") -> "xr.Dataset":
    """Turns the dates that were written as text back into dates."""
    for name, labels in group.coords.items():
        if dtype := labels.attrs.get("jaxssm_dates"):
            group = group.assign_coords({name: (labels.dims, labels.values.astype(dtype))})
    return group


def _repair_format_1_dates(groups: Groups, index: pd.Index) -> Groups:
    """Takes the times from the true index, which format 1 has too.

    That format let the dates that nanoseconds cannot hold overflow.
    """
    times = idata.to_coordinate(index)
    if times.dtype.kind != "M" or fits_nanoseconds(times):
        return groups
    repaired = dict(groups)
    for name, group in groups.items():
        if "time" in group.dims:
            repaired[name] = group.assign_coords(time=times[-group.sizes["time"] :])
    return repaired


def save(
    path: str | os.PathLike,
    groups: Groups,
    description: dict[str, Any],
    compress: bool = True,
) -> None:
    """Writes a result's groups to a file, with the description of its model and labels as JSON."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    arrays: encoding.SettingArrays = {}
    description_json = json.dumps(encoding.encode(description, arrays))
    attributes = {"jaxssm_format": FORMAT, "jaxssm_model": description_json}
    groups = groups | {"observed_data": groups["observed_data"].assign_attrs(attributes)}
    if arrays:
        groups["jaxssm_settings"] = idata.build_dataset(arrays, {}, {}, leading=())
    files.write(path, {name: _prepare_for_file(group) for name, group in groups.items()}, compress)


def load(path: str | os.PathLike) -> tuple[Groups, dict[str, Any]]:
    """Returns the groups and the description that `save` wrote, in any format up to this one."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    tree, has_checksum = files.read(path)
    groups = {name: _restore_text_dates(group) for name, group in idata.to_groups(tree).items()}
    attributes = groups["observed_data"].attrs if "observed_data" in groups else {}
    if "jaxssm_format" not in attributes:
        raise ValueError(f"{path} was not written by a jaxssm result's save. Open it with ArviZ.")
    version = attributes.pop("jaxssm_format")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxssm reads up to {FORMAT}. Upgrade jaxssm."
        )
    if version > 1 and not has_checksum:
        frames.warn(f"{path} has lost its checksum: it is damaged, or another program wrote to it.")
    settings: Mapping[Hashable, xr.DataArray] = groups.pop("jaxssm_settings", {})
    arrays = {str(name): array.values for name, array in settings.items()}
    description = encoding.decode(json.loads(attributes.pop("jaxssm_model")), arrays)
    if version == 1:
        groups = _repair_format_1_dates(groups, description["index"])
    return groups, description
