"""Writes and reads netCDF files, so that a failure loses nothing and damage is found.

A file ends with `_CHECKSUM_MARK` and the SHA-256 of all that comes before that mark. HDF5 ignores
such a tail.
"""

import hashlib
import io
import os
import secrets
import shutil
import threading
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxssm.labelled import idata

if TYPE_CHECKING:
    import xarray as xr

_CHECKSUM_MARK = b"jaxssm-sha256"
_CHECKSUM_SIZE = 32
_TAIL_SIZE = len(_CHECKSUM_MARK) + _CHECKSUM_SIZE
_hdf5_lock = threading.Lock()  # HDF5 serves one thread at a time.


class Damaged(ValueError):
    """The file is not what was written."""


class FileContents(NamedTuple):
    """A file's groups, loaded into memory, and whether the file had a checksum."""

    tree: "xr.DataTree"
    has_checksum: bool


def _choose_compression(group: "xr.Dataset") -> dict[Hashable, dict[str, int]]:
    """Returns the netCDF encoding that compresses a group's large arrays of floats.

    The lowest level gains nearly all that there is to gain in floats.
    """
    return {
        name: {"zlib": True, "complevel": 1, "shuffle": True}
        for name, array in group.items()
        if array.dtype.kind == "f" and array.size > 4096
    }


def _encode_netcdf(groups: Mapping[str, "xr.Dataset"], compress: bool) -> memoryview:
    """Returns the bytes of a netCDF file.

    This avoids xarray's `to_netcdf`, which would take a lock of the whole Dask cluster, if there is
    one.
    """
    import h5netcdf

    buffer = io.BytesIO()
    with _hdf5_lock, h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            file_group = file.create_group(name) if name else file
            store = idata.import_xarray().backends.H5NetCDFStore(file_group, mode="w", lock=False)
            group.dump_to_store(store, encoding=_choose_compression(group) if compress else None)
    return buffer.getbuffer()


def write(path: Path, groups: Mapping[str, "xr.Dataset"], compress: bool = False) -> None:
    """Writes Datasets to a file, by the names of their groups, of which "" is the root.

    HDF5 does not survive a failed write, so it writes to memory. The bytes go beside the target
    and are then renamed, so that a failure leaves an older file whole.
    """
    path = path.resolve()
    content = _encode_netcdf(groups, compress)
    draft = path.with_name(f".jaxssm-{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            if path.is_file():
                shutil.copymode(path, draft)
            for part in content, _CHECKSUM_MARK, hashlib.sha256(content).digest():
                file.write(part)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:  # The user should see the path that they gave, not the draft's.
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> FileContents:
    """Reads a whole netCDF file into memory, or raises `Damaged`."""
    content = path.read_bytes()
    has_checksum = content[-_TAIL_SIZE:-_CHECKSUM_SIZE] == _CHECKSUM_MARK
    if has_checksum:
        checksum = hashlib.sha256(memoryview(content)[:-_TAIL_SIZE]).digest()
        if checksum != content[-_CHECKSUM_SIZE:]:
            raise Damaged(
                f"{path} is damaged: it does not match its checksum. Copy or save it again."
            )
    try:
        with (
            _hdf5_lock,
            idata.import_xarray().open_datatree(
                io.BytesIO(content), engine="h5netcdf", decode_timedelta=True
            ) as tree,
        ):
            return FileContents(tree.load(), has_checksum)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise Damaged(f"{path} is not a netCDF file, or is damaged: {error}") from None
