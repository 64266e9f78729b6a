"""Stacks pytrees of one structure, so that one program serves them all."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.aliases import AnyArray, PyTree
from jaxssm.programs.trees import ArrayLeaf, Static, Structure, join_arrays, split_arrays


class Template(NamedTuple):
    """What the pytrees of a stack have in common.

    Attributes:
        structure: everything in them but their arrays.
        shared: their arrays, with None for those in which they differ.
    """

    structure: Static[Structure]
    shared: list[ArrayLeaf | None]

    def rebuild(self, differing: Sequence[AnyArray]) -> PyTree:
        """Rebuilds one of the pytrees, from the arrays in which it differs from the others."""
        remaining = iter(differing)
        arrays = (next(remaining) if array is None else array for array in self.shared)
        return join_arrays(self.structure.value, arrays)


class Stack(NamedTuple):
    """Some pytrees of one structure.

    Attributes:
        indices: their positions among all the pytrees that were stacked.
        template: what they have in common.
        differing: the arrays that the template lacks, each with a row for each pytree.
    """

    indices: np.ndarray
    template: Template
    differing: list[np.ndarray]


def _stack_if_different(arrays: Sequence[ArrayLeaf]) -> np.ndarray | None:
    """Returns the arrays stacked along a new first axis, or None if they are all equal."""
    if all(array is arrays[0] for array in arrays):
        return None
    rows = np.stack(arrays)
    return None if np.array_equal(rows[1:], rows[:-1], equal_nan=True) else rows


def stack_by_structure(
    trees: Sequence[object], group_keys: Sequence[Hashable] | None = None
) -> list[Stack]:
    """Returns a stack for each structure and set of shapes among the pytrees.

    Args:
        trees: the pytrees.
        group_keys: one for each pytree. Pytrees whose keys differ go into different stacks.
    """
    groups: dict[tuple, dict[int, list[ArrayLeaf]]] = {}
    for index, tree in enumerate(trees):
        arrays, structure = split_arrays(tree)
        shapes = tuple(map(np.shape, arrays))
        group_key = group_keys[index] if group_keys else None
        groups.setdefault((structure, shapes, group_key), {})[index] = arrays
    stacks = []
    for (structure, _, _), arrays_by_index in groups.items():
        shared: list[ArrayLeaf | None] = []
        differing = []
        for leaf_of_each_tree in zip(*arrays_by_index.values(), strict=True):
            rows = _stack_if_different(leaf_of_each_tree)
            if rows is None:
                shared.append(leaf_of_each_tree[0])
            else:
                shared.append(None)
                differing.append(rows)
        template = Template(Static(structure, structure), shared)
        stacks.append(Stack(np.array(list(arrays_by_index)), template, differing))
    return stacks
