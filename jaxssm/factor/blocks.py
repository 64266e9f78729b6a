"""Which series load on which factors.

The factors of a block are adjacent, and evolve independently of the other blocks' factors (Bańbura
and Modugno 2014). A model without blocks has one block that holds every series.
"""

import itertools
from typing import NamedTuple

import numpy as np


class FactorBlocks(NamedTuple):
    """The pattern of zeros that blocks impose on the parameters."""

    sizes: tuple[int, ...]  # the number of factors in each block
    is_free_loading: np.ndarray  # (N, r), whether a loading is free
    leading_series: np.ndarray  # (r,), the series that identifies each factor
    is_identified_loading: np.ndarray  # (N, r), whether a loading is free after identification

    @classmethod
    def from_members(cls, sizes: tuple[int, ...], is_member: np.ndarray) -> "FactorBlocks":
        """Returns the blocks whose series are marked in the columns of `is_member`, (N, blocks)."""
        is_free = np.repeat(is_member, sizes, axis=1)
        first_members = [
            np.flatnonzero(is_in_block)[:size]
            for is_in_block, size in zip(is_member.T, sizes, strict=True)
        ]
        leading_series = np.concatenate(first_members)
        is_from_leader_on = np.arange(len(is_free))[:, None] >= leading_series
        return cls(sizes, is_free, leading_series, is_free & is_from_leader_on)

    @property
    def spans(self) -> list[slice]:
        """The positions of each block's factors."""
        edges = np.cumsum([0, *self.sizes]).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    @property
    def is_same_block(self) -> np.ndarray:
        """Whether two factors belong to the same block, (r, r)."""
        block_of_factor = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return block_of_factor[:, None] == block_of_factor


def decouple_fixed(information: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Returns information matrices (…, k, k) that are diagonal in the fixed coordinates.

    A solve with them moves the coordinates marked in `is_free`, (…, k), as if the others did not
    exist. The new diagonal is the largest element of its matrix, which keeps it well conditioned.
    """
    largest = np.abs(information).max(axis=(-2, -1), keepdims=True, initial=0)
    are_both_free = is_free[..., None] & is_free[..., None, :]
    return np.where(are_both_free, information, largest * np.eye(is_free.shape[-1]))
