"""A folder of finished pieces of a run, from which it resumes.

Format 1: each piece is a netCDF file of the arrays "0", "1", …, whose attribute `jaxssm_run` is a
digest of the run's program, data and settings, and `jaxssm_format` is 1. A piece
that is damaged, or lacks the checksum of `files.py`, is computed again.
"""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxssm.labelled import files, frames, idata
from jaxssm.labelled.digests import as_numpy, digest, is_key

_PIECE = re.compile(r"(series|chain-\d+-(warmup|draws))-\d+-\d+")


class Checkpoint:
    """With no folder, it stores nothing. `identity` gives the traced program, the arrays and the
    settings that make the run."""

    def __init__(self, folder: str | os.PathLike | None, identity: Callable[[], Any]) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._digest = digest(identity())
            for path in sorted(self._folder.glob("*.nc")):
                if _PIECE.fullmatch(path.stem) and self._read(path) is not None:
                    break

    def _read(self, path: Path) -> Any:
        """None if the piece cannot be trusted."""
        try:
            data, vouched = files.read(path)
        except files.Damaged:
            return None
        if data.attrs.get("jaxssm_run") != self._digest:
            raise ValueError(
                f"{self._folder} holds a checkpoint of a run with other data, settings or "
                "versions, so this run cannot resume from it. It is left as it is, and its files "
                "open with xarray. Choose another folder, or delete it."
            )
        return data if vouched else None

    def piece(self, name: str, like: Any, compute: Callable[[], Any]) -> Any:
        """The stored piece, or else the one computed, which has the structure and types of
        `like`."""
        if self._folder is None:
            return compute()
        path, (leaves, structure) = self._folder / f"{name}.nc", jax.tree.flatten(like)
        if (data := self._read(path) if path.exists() else None) is None:
            if path.exists():
                frames.warn(f"{path} is damaged, and is computed again.")
            result = compute()
            arrays = {str(i): as_numpy(leaf) for i, leaf in enumerate(jax.tree.leaves(result))}
            data = idata.dataset(arrays, {}, {}, leading=())
            files.write(path, {"": data.assign_attrs(jaxssm_run=self._digest, jaxssm_format=1)})
            return result
        values: Iterator[Any] = (data[str(i)].values for i in range(len(leaves)))
        pairs = zip(leaves, values, strict=True)
        return jax.tree.unflatten(
            structure, [jax.random.wrap_key_data(v) if is_key(own) else v for own, v in pairs]
        )
