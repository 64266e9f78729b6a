"""ARMA coefficients with a root on the unit circle: finding them, and telling the user."""

from collections.abc import Mapping

import numpy as np

from jaxssm.spec.stationarity import to_partials

_CIRCLE_TOLERANCE = 1e-3  # A root whose modulus is this near to one counts as on the circle.

_NOTES = {
    "ar": "{ar} has a root at the unit circle. The data may need one more {kind}difference.",
    "ma": "{ma} has a root at the unit circle. The data may need one {kind}difference fewer.",
    "both": (
        "{ar} and {ma} have roots at the unit circle. Where they cancel, they stand for a fixed "
        "{kind}pattern."
    ),
}


def shrink_from_unit_root(ar: np.ndarray) -> np.ndarray:
    """Returns AR coefficients (p,), made just stationary if they have a unit root.

    An estimate can have one, and a user may pass that estimate as a start.
    """
    largest_eigenvalue = np.abs(np.roots(np.append(1, -np.nan_to_num(ar)))).max(initial=0)
    if abs(largest_eigenvalue - 1) < _CIRCLE_TOLERANCE / 10:
        return ar * (1 - _CIRCLE_TOLERANCE / 5) ** np.arange(1, len(ar) + 1)
    return ar


def _has_unit_root(ar: np.ndarray) -> np.ndarray:
    """Returns whether each AR (…, p) stops being stationary if its eigenvalues grow a little."""
    with np.errstate(all="ignore"):
        inflated_ar = ar / (1 - _CIRCLE_TOLERANCE) ** np.arange(1, ar.shape[-1] + 1)
        return np.asarray((np.abs(to_partials(inflated_ar)) >= 1).any(axis=-1))


def describe_unit_roots(params: Mapping[str, np.ndarray], num_series: int) -> np.ndarray:
    """Returns a text for each series, with a line for each note; "" if it has no unit root.

    The parameters have a leading axis over the series.
    """
    texts = np.full(num_series, "", object)
    no_roots = np.zeros(num_series, bool)
    for prefix in "", "seasonal_":
        ar_name = f"{prefix}ar"
        ma_name = f"{prefix}ma"
        has_ar_root = _has_unit_root(params[ar_name]) if ar_name in params else no_roots
        has_ma_root = _has_unit_root(-params[ma_name]) if ma_name in params else no_roots
        cases = {
            "ar": has_ar_root & ~has_ma_root,
            "ma": has_ma_root & ~has_ar_root,
            "both": has_ar_root & has_ma_root,
        }
        for case, applies in cases.items():
            note = _NOTES[case].format(ar=ar_name, ma=ma_name, kind=prefix.replace("_", " "))
            texts[applies] += f"The maximum is on or next to a boundary: {note}\n"
    return texts
