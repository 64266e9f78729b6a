"""Regressors that are zero but for rounding, such as sin(πt). Fitted as they are, their noise would
pass for a regressor in very small units."""

import numpy as np

_TINY = 1e-10  # above the rounding error of a sine, up to an argument of some 100,000
_FEW_BITS = 2**12


def is_rounding_error(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """From the range of each column, (…, columns). Being tiny is not enough, since units are free.
    It must be so beside another column too, or have the few bits that a cancelled sum leaves."""
    sizes = np.fmax(np.abs(least), np.abs(most))
    is_dwarfed = sizes < _TINY * np.fmax.reduce(sizes, axis=-1, keepdims=True)
    has_few_bits = np.all([np.frexp(x)[0] * _FEW_BITS % 1 == 0 for x in (least, most)], axis=0)
    return (sizes > 0) & (sizes < _TINY) & (is_dwarfed | has_few_bits)


def without_rounding_errors(x: np.ndarray) -> np.ndarray:
    """Regressors (T,) or (…, columns), with zeros in such columns."""
    if not isinstance(x, np.ndarray) or not x.size:  # It may be traced.
        return x
    columns = x.reshape(-1, x.shape[-1] if x.ndim > 1 else 1)
    is_error = is_rounding_error(np.fmin.reduce(columns), np.fmax.reduce(columns))
    return x * ~is_error if is_error.any() else x


def is_rounding_left(changes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether the differences of each column, (…, T, columns), are only the rounding errors of its
    levels. Those of float32 are as large as real ones can be, so they must be rough too."""
    sizes, ranges = np.abs(changes).max(axis=-2), np.ptp(levels, axis=-2)
    is_left = sizes <= 10 * _TINY * ranges + 1e-14 * np.abs(levels).max(axis=-2)
    if (is_small := ~is_left & (sizes <= 1e-4 * ranges)).any():
        is_single = (levels == levels.astype(np.float32)).all(axis=-2) & (levels % 1).any(axis=-2)
        squares = [np.sum(x**2, axis=-2) for x in (np.diff(changes, axis=-2), changes)]
        is_left |= is_small & is_single & (squares[0] > squares[1])
    return is_left
