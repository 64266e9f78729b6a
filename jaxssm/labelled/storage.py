"""Results on disk: ArviZ netCDF, with what ArviZ cannot hold as JSON in attributes.

Format 1 has the groups of the result's `idata`. Their `observed_data` has these attributes:

- `jaxssm_format`: 1.
- `jaxssm_model`: the model's class name, its settings and the data's labels, as JSON. An array
  among the settings is `{"array": name}`, and is stored in the group `jaxssm_settings`.
"""

import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm.labelled import idata

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
Groups = dict[str, "xr.Dataset"]


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, dict):
        return {"items": [[_encode(part, arrays) for part in item] for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, pd.Index):
        return {"index": _encode(_describe(value), arrays)}
    if hasattr(value, "__array__") and np.ndim(value):
        arrays[name := f"setting_{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    value = value.item() if hasattr(value, "item") else value
    return value if value is None or isinstance(value, bool | int | float) else str(value)


def _decode(value: Any, arrays: "xr.Dataset") -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content].values
    readers: dict[str, Any] = {"items": dict, "tuple": tuple, "index": _rebuild}
    return readers[kind](_decode(content, arrays))


def _describe(index: pd.Index) -> dict[str, Any]:
    description: dict[str, Any] = {"name": index.name, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freqstr if index.freq is not None and "<" not in index.freqstr else None
        return description | {"ticks": index.asi8.tolist(), "unit": index.unit, "freq": frequency}
    return description | {"labels": list(index)}


def _rebuild(description: dict[str, Any]) -> pd.Index:
    dtype, name = description["dtype"], description["name"]
    if "ticks" in description:
        index = pd.DatetimeIndex(np.array(description["ticks"], f"M8[{description['unit']}]"))
        zone = getattr(pd.api.types.pandas_dtype(dtype), "tz", None)
        index = index.tz_localize("UTC").tz_convert(zone) if zone else index
        return pd.DatetimeIndex(index, freq=description["freq"], name=name)
    typed = dtype.startswith(("period", "timedelta"))
    return pd.Index(description["labels"], dtype if typed else None, name=name, tupleize_cols=False)


def write_whole(path: Path, data: "xr.Dataset | xr.DataTree") -> None:
    """Writes beside the target and then renames, so that a failure leaves an older file whole."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        draft = Path(folder, "draft.nc")
        data.to_netcdf(draft, engine="h5netcdf")
        os.replace(draft, path)


def save(path: str | os.PathLike, groups: Groups, description: dict[str, Any]) -> None:
    path = Path(path).expanduser()
    arrays: dict[str, np.ndarray] = {}
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    attributes = {"jaxssm_format": FORMAT, "jaxssm_model": json.dumps(_encode(description, arrays))}
    groups = groups | {"observed_data": groups["observed_data"].assign_attrs(attributes)}
    if arrays:
        groups["jaxssm_settings"] = idata.dataset(arrays, {}, {}, leading=())
    write_whole(path, idata.xarray().DataTree.from_dict(groups))


def load(path: str | os.PathLike) -> tuple[Groups, dict[str, Any]]:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with idata.xarray().open_datatree(path, engine="h5netcdf") as tree:
            groups = idata.to_groups(tree.load())
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a netCDF file, or is damaged: {error}") from None
    attributes = groups["observed_data"].attrs if "observed_data" in groups else {}
    if "jaxssm_format" not in attributes:
        raise ValueError(f"{path} was not written by a jaxssm result's save. Open it with ArviZ.")
    if (version := attributes.pop("jaxssm_format")) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxssm reads up to {FORMAT}. Upgrade jaxssm."
        )
    arrays = groups.pop("jaxssm_settings", idata.xarray().Dataset())
    return groups, _decode(json.loads(attributes.pop("jaxssm_model")), arrays)
