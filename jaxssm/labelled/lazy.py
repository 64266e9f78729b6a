"""An array that xarray asks for only when its values are read, as it does those in a file."""

from collections.abc import Callable

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._compute = compute
        self._values: np.ndarray | None = None

    def _read(self, key: tuple) -> np.ndarray:
        if self._values is None:
            self._values = self._compute()
        return self._values[key]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, memo: dict) -> "_Deferred":
        return self


def array(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> indexing.LazilyIndexedArray:
    return indexing.LazilyIndexedArray(_Deferred(compute, shape))
