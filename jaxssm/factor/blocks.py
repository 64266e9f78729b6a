"""Which series load on which factors. The factors of a block are neighbours, and evolve apart from
the others (Bańbura and Modugno 2014)."""

import itertools
from typing import Any, NamedTuple

import numpy as np


class Blocks(NamedTuple):
    sizes: tuple[int, ...]
    loads: Any  # (N, r), whether a loading is free
    leaders: Any  # (r,), the series that identifies each factor
    shown: Any  # (N, r), whether it is free once they have

    @classmethod
    def of(cls, sizes: tuple[int, ...], members: np.ndarray) -> "Blocks":
        """`members` is (N, blocks)."""
        loads = np.repeat(members, sizes, axis=1)
        firsts = [np.flatnonzero(own)[:size] for own, size in zip(members.T, sizes, strict=True)]
        leaders = np.concatenate(firsts)
        return cls(sizes, loads, leaders, loads & (np.arange(len(loads))[:, None] >= leaders))

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *self.sizes]).tolist())]

    @property
    def linked(self) -> np.ndarray:
        """(r, r), whether two factors are of one block."""
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return owners[:, None] == owners


def only(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Matrices (…, k, k) in which the entries that are not `free`, (…, k), stand apart."""
    size = np.abs(information).max(axis=(-2, -1), keepdims=True, initial=0)
    return np.where(
        free[..., None] & free[..., None, :], information, size * np.eye(free.shape[-1])
    )
