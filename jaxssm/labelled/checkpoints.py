"""Keeps the finished pieces of a run in a folder, from which the run resumes.

Format 1: each piece is a netCDF file of the arrays "0", "1", …, whose attribute `jaxssm_run` is a
digest of the run's program, data and settings, and `jaxssm_format` is 1. A piece that is damaged,
or lacks the checksum of `files.py`, is computed again.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jax

from jaxssm.labelled import files, frames, idata
from jaxssm.labelled.digests import as_numpy, digest, is_random_key

if TYPE_CHECKING:
    import xarray as xr

_Piece = TypeVar("_Piece")
_PIECE_NAME = re.compile(r"(series|chain-\d+-(warmup|draws))-\d+-\d+")


class Checkpoint:
    """The stored pieces of one run.

    Args:
        folder: where they are kept. With None, nothing is stored.
        describe_run: returns the traced program, the arrays and the settings that make the run.
    """

    def __init__(
        self, folder: str | os.PathLike | None, describe_run: Callable[[], object]
    ) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._digest = digest(describe_run())
            # Reading one sound piece refuses another run's folder before any work is done.
            for path in sorted(self._folder.glob("*.nc")):
                if _PIECE_NAME.fullmatch(path.stem) and self._read(path) is not None:
                    break

    def _read(self, path: Path) -> "xr.DataTree | None":
        """Returns a stored piece, or None if it cannot be trusted. Raises for another run's."""
        try:
            stored, has_checksum = files.read(path)
        except files.Damaged:
            return None
        if stored.attrs.get("jaxssm_run") != self._digest:
            raise ValueError(
                f"{self._folder} holds a checkpoint of a run with other data, settings or "
                "versions, so this run cannot resume from it. It is left as it is, and its files "
                "open with xarray. Choose another folder, or delete it."
            )
        return stored if has_checksum else None

    def _write(self, path: Path, piece: object) -> None:
        arrays = {str(i): as_numpy(leaf) for i, leaf in enumerate(jax.tree.leaves(piece))}
        dataset = idata.build_dataset(arrays, {}, {}, leading=())
        files.write(path, {"": dataset.assign_attrs(jaxssm_run=self._digest, jaxssm_format=1)})

    def load_or_compute(self, name: str, example: object, compute: Callable[[], _Piece]) -> _Piece:
        """Returns the stored piece of this name, or else computes and stores it.

        Args:
            example: a pytree with the structure and dtypes of the piece.
        """
        if self._folder is None:
            return compute()
        path = self._folder / f"{name}.nc"
        example_leaves, structure = jax.tree.flatten(example)
        stored = self._read(path) if path.exists() else None
        if stored is None:
            if path.exists():
                frames.warn(f"{path} is damaged, and is computed again.")
            piece = compute()
            self._write(path, piece)
            return piece
        leaves = []
        for i, example_leaf in enumerate(example_leaves):
            array = stored.dataset[str(i)].data
            leaves.append(jax.random.wrap_key_data(array) if is_random_key(example_leaf) else array)
        return jax.tree.unflatten(structure, leaves)
