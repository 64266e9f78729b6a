"""Finds regressors that are zero but for rounding, such as sin(πt).

Fitted as they are, their noise would pass for a regressor in very small units.
"""

from typing import TypeVar

import numpy as np

from jaxssm.aliases import AnyArray

_Array = TypeVar("_Array", bound=AnyArray)

_TINY = 1e-10  # This is above the rounding error of a sine, up to an argument of some 100,000.
_FEW_BITS = 12  # A sum whose terms cancel leaves a mantissa of at most so many bits.


def _has_few_bits(values: np.ndarray) -> np.ndarray:
    mantissas, _ = np.frexp(values)
    return mantissas * 2**_FEW_BITS % 1 == 0


def is_rounding_error(minima: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """Returns whether each column is only rounding error, from its range. All are (…, columns).

    Being tiny is not enough, since units are free. It must be so beside another column too, or have
    the few bits that a cancelled sum leaves.
    """
    sizes = np.fmax(np.abs(minima), np.abs(maxima))
    is_dwarfed = sizes < _TINY * np.fmax.reduce(sizes, axis=-1, keepdims=True)
    has_few_bits = _has_few_bits(minima) & _has_few_bits(maxima)
    return (sizes > 0) & (sizes < _TINY) & (is_dwarfed | has_few_bits)


def zero_rounding_errors(x: _Array) -> _Array | np.ndarray:
    """Returns regressors, (T,) or (…, columns), with zeros in columns of mere rounding error."""
    if not isinstance(x, np.ndarray) or not x.size:  # It may be traced.
        return x
    columns = x.reshape(-1, x.shape[-1] if x.ndim > 1 else 1)
    is_error = is_rounding_error(np.fmin.reduce(columns), np.fmax.reduce(columns))
    return x * ~is_error if is_error.any() else x


def are_differences_rounding_error(differences: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Returns whether the differences of each column are only the rounding errors of its levels.

    The errors of float32 are as large as real differences can be, so they must be rough too: their
    own differences must have a greater sum of squares than they have.

    Args:
        differences, levels: (…, periods, columns).

    Returns:
        A mask, (…, columns).
    """
    sizes = np.abs(differences).max(axis=-2)
    ranges = np.ptp(levels, axis=-2)
    is_error = sizes <= 10 * _TINY * ranges + 1e-14 * np.abs(levels).max(axis=-2)
    is_small = ~is_error & (sizes <= 1e-4 * ranges)
    if is_small.any():
        fits_float32 = (levels == levels.astype(np.float32)).all(axis=-2)
        has_fractions = (levels % 1).any(axis=-2)
        roughness = np.sum(np.diff(differences, axis=-2) ** 2, axis=-2)
        is_rough = roughness > np.sum(differences**2, axis=-2)
        is_error |= is_small & fits_float32 & has_fractions & is_rough
    return is_error
