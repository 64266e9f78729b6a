"""Writes and reads netCDF files, so that a failure loses nothing and damage is found.

A file ends with `_MARK` and the SHA-256 of all that comes before. HDF5 ignores such a tail.
"""

import hashlib
import io
import os
import secrets
import shutil
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxssm.labelled import idata

_MARK = b"jaxssm-sha256"
_TAIL = len(_MARK) + 32
_lock = threading.Lock()  # HDF5 serves one thread at a time.


class Damaged(ValueError):
    """The file is not what was written."""


class Contents(NamedTuple):
    tree: Any  # a DataTree in memory
    vouched: bool  # whether the file had a checksum


def _compression(group: Any) -> dict[str, Any]:
    """The lowest level gains nearly all that there is to gain in floats."""
    large = [k for k, own in group.items() if own.dtype.kind == "f" and own.size > 4096]
    return {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in large}


def _encoded(groups: Mapping[str, Any], compress: bool) -> memoryview:
    """`to_netcdf` would take a lock of the whole Dask cluster, if there is one."""
    import h5netcdf

    buffer = io.BytesIO()
    with _lock, h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            place = file.create_group(name) if name else file
            store = idata.xarray().backends.H5NetCDFStore(place, mode="w", lock=False)
            group.dump_to_store(store, encoding=_compression(group) if compress else None)
    return buffer.getbuffer()


def write(path: Path, groups: Mapping[str, Any], compress: bool = False) -> None:
    """Of Datasets by the names of their groups, of which "" is the root.

    HDF5 does not survive a failed write, so it writes to memory. The bytes go beside the target
    and are then renamed, which leaves an older file whole.
    """
    path = path.resolve()
    content, draft = (
        _encoded(groups, compress),
        path.with_name(f".jaxssm-{secrets.token_hex(8)}.part"),
    )
    try:
        with open(draft, "xb") as file:
            if path.is_file():
                shutil.copymode(path, draft)
            for part in content, _MARK, hashlib.sha256(content).digest():
                file.write(part)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> Contents:
    """Raises `Damaged`."""
    content = path.read_bytes()
    vouched = content[-_TAIL:-32] == _MARK
    if vouched and hashlib.sha256(memoryview(content)[:-_TAIL]).digest() != content[-32:]:
        raise Damaged(f"{path} is damaged: it does not match its checksum.")
    try:
        options: dict[str, Any] = {"engine": "h5netcdf", "decode_timedelta": True}
        with _lock, idata.xarray().open_datatree(io.BytesIO(content), **options) as tree:
            return Contents(tree.load(), vouched)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise Damaged(f"{path} is not a netCDF file, or is damaged: {error}") from None
