"""An array that is computed only when xarray reads its values, as it would those in a file."""

from collections.abc import Callable

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class _DeferredArray(BackendArray):
    """Floats of a known shape, which are computed once, at the first read."""

    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._compute = compute
        self._values: np.ndarray | None = None

    def _read(self, key: tuple) -> np.ndarray:
        if self._values is None:
            self._values = self._compute()
        return self._values[key]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, memo: dict[int, object]) -> "_DeferredArray":
        return self


def defer_array(
    compute: Callable[[], np.ndarray], shape: tuple[int, ...]
) -> indexing.LazilyIndexedArray:
    """Returns floats for an xarray variable, which calls `compute` when they are first read."""
    return indexing.LazilyIndexedArray(_DeferredArray(compute, shape))
