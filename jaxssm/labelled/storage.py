"""Results on disk: ArviZ netCDF, with what ArviZ cannot hold as JSON in attributes.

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
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxssm.labelled import encoding, files, frames, idata
from jaxssm.labelled.spelling import fits_nanoseconds

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 4
Groups = dict[str, "xr.Dataset"]


def _is_codable(moments: np.ndarray) -> bool:
    """xarray counts nanoseconds from the first date, which overflows after 292 years."""
    years = moments[~np.isnat(moments)].astype("M8[Y]").astype(int)
    return fits_nanoseconds(moments) and (not len(years) or np.ptp(years) < 290)


def _to_file(group: "xr.Dataset") -> "xr.Dataset":
    group = idata.with_plain_names(group)
    for name, labels in group.coords.items():
        if labels.dtype.kind == "M" and not _is_codable(labels.values):
            text = labels.dims, labels.values.astype(str), {"jaxssm_dates": str(labels.dtype)}
            group = group.assign_coords({name: text})
    return group


def _from_file(group: "xr.Dataset") -> "xr.Dataset":
    for name, labels in group.coords.items():
        if dtype := labels.attrs.get("jaxssm_dates"):
            group = group.assign_coords({name: (labels.dims, labels.values.astype(dtype))})
    return group


def save(
    path: str | os.PathLike, groups: Groups, description: dict[str, Any], compress: bool = True
) -> None:
    path = Path(path).expanduser()
    arrays: encoding.Arrays = {}
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    text = json.dumps(encoding.encode(description, arrays))
    attributes = {"jaxssm_format": FORMAT, "jaxssm_model": text}
    groups = groups | {"observed_data": groups["observed_data"].assign_attrs(attributes)}
    if arrays:
        groups["jaxssm_settings"] = idata.dataset(arrays, {}, {}, leading=())
    files.write(path, {name: _to_file(group) for name, group in groups.items()}, compress)


def load(path: str | os.PathLike) -> tuple[Groups, dict[str, Any]]:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    tree, vouched = files.read(path)
    groups = {name: _from_file(group) for name, group in idata.to_groups(tree).items()}
    attributes = groups["observed_data"].attrs if "observed_data" in groups else {}
    if "jaxssm_format" not in attributes:
        raise ValueError(f"{path} was not written by a jaxssm result's save. Open it with ArviZ.")
    if (version := attributes.pop("jaxssm_format")) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxssm reads up to {FORMAT}. Upgrade jaxssm."
        )
    if version > 1 and not vouched:
        frames.warn(f"{path} has lost its checksum: it is damaged, or another program wrote to it.")
    arrays = {str(k): array.values for k, array in groups.pop("jaxssm_settings", {}).items()}
    description = encoding.decode(json.loads(attributes.pop("jaxssm_model")), arrays)
    return (_redated(groups, description["index"]) if version == 1 else groups), description


def _redated(groups: Groups, index: Any) -> Groups:
    """Format 1 wrapped dates round that nanoseconds cannot hold, but has the true index too."""
    times = idata.coordinate(index)
    if times.dtype.kind != "M" or fits_nanoseconds(times):
        return groups
    return {
        name: group.assign_coords(time=times[-group.sizes["time"] :])
        if "time" in group.dims
        else group
        for name, group in groups.items()
    }
