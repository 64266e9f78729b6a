"""Puts pytrees of one structure side by side, so that one program serves them all."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxssm.programs.trees import Keyed, join, split


class Template(NamedTuple):
    """What some pytrees share.

    Attributes:
        shared: their arrays, with None for those in which they differ.
    """

    structure: Keyed
    shared: list[np.ndarray | None]

    def filled(self, differing: Sequence[np.ndarray]) -> Any:
        """One of the pytrees, from its other arrays."""
        rest = iter(differing)
        arrays = (next(rest) if array is None else array for array in self.shared)
        return join(self.structure.value, arrays)


class Stack(NamedTuple):
    """Some pytrees of one structure.

    Attributes:
        places: of its pytrees, among all.
        differing: the arrays that the template lacks, each with a row for each pytree.
    """

    places: np.ndarray
    template: Template
    differing: list[np.ndarray]


def stacks_of(trees: Sequence[object], kinds: Sequence[Hashable] | None = None) -> list[Stack]:
    """One for each structure and set of shapes, and for each of the trees' `kinds`."""
    groups: dict[tuple, dict[int, list]] = {}
    for place, tree in enumerate(trees):
        arrays, structure = split(tree)
        key = structure, tuple(map(np.shape, arrays)), kinds and kinds[place]
        groups.setdefault(key, {})[place] = arrays
    stacks = []
    for (structure, *_), members in groups.items():
        shared, differing = [], []
        for column in zip(*members.values(), strict=True):
            rows = None if all(array is column[0] for array in column) else np.stack(column)
            if rows is None or np.array_equal(rows[1:], rows[:-1], equal_nan=True):
                shared.append(column[0])
            else:
                shared.append(None)
                differing.append(rows)
        template = Template(Keyed(structure, structure), shared)
        stacks.append(Stack(np.array(list(members)), template, differing))
    return stacks
