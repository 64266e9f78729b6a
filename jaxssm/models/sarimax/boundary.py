"""Notes on ARMA estimates that have a root on the unit circle."""

from collections.abc import Mapping

import numpy as np

from jaxssm.spec.stationarity import to_partials

_NEAR = 1e-3  # to one, for the size of a root that counts as at the circle

_NOTES = {
    "ar": "{ar} has a root at the unit circle. The data may need one more {kind}difference.",
    "ma": "{ma} has a root at the unit circle. The data may need one {kind}difference fewer.",
    "both": (
        "{ar} and {ma} have roots at the unit circle. Where they cancel, they stand for a fixed "
        "{kind}pattern."
    ),
}


def moved_inside(ar: np.ndarray) -> np.ndarray:
    """The coefficients of one AR. If it has a unit root, as an estimate can, its roots move out."""
    largest = np.abs(np.roots(np.append(1, -np.nan_to_num(ar)))).max(initial=0)
    is_on_circle = abs(largest - 1) < _NEAR / 10
    return ar * (1 - _NEAR / 5) ** np.arange(1, len(ar) + 1) if is_on_circle else ar


def has_unit_root(ar: np.ndarray) -> np.ndarray:
    """For AR coefficients (…, p). With its roots moved out a little, it is not stationary."""
    with np.errstate(all="ignore"):
        moved = ar / (1 - _NEAR) ** np.arange(1, ar.shape[-1] + 1)
        return np.asarray((np.abs(to_partials(moved)) >= 1).any(axis=-1))


def notes(params: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """For `count` series, whose parameters have a leading axis: each one's notes, in lines."""
    texts = np.full(count, "", object)
    for prefix in "", "seasonal_":
        ar, ma = f"{prefix}ar", f"{prefix}ma"
        at_ar = has_unit_root(params[ar]) if ar in params else np.zeros(count, bool)
        at_ma = has_unit_root(-params[ma]) if ma in params else np.zeros(count, bool)
        cases = {"ar": at_ar & ~at_ma, "ma": at_ma & ~at_ar, "both": at_ar & at_ma}
        for case, is_noted in cases.items():
            note = _NOTES[case].format(ar=ar, ma=ma, kind=prefix.replace("_", " "))
            texts[is_noted] += f"The maximum is on or next to a boundary: {note}\n"
    return texts
