"""Notes on ARMA estimates that have a root on the unit circle."""

from collections.abc import Mapping

import numpy as np

from jaxssm.spec.stationarity import to_partials

NEAR = 1e-4  # to one, for the size of a root that counts as on the circle

_NOTES = {
    "ar": "{ar} has a root on the unit circle. The data may need one more {kind}difference.",
    "ma": "{ma} has a root on the unit circle. The data may need one {kind}difference fewer.",
    "both": (
        "{ar} and {ma} have roots on the unit circle. Where they cancel, they stand for a fixed "
        "{kind}pattern."
    ),
}


def largest_root(ar: np.ndarray) -> float:
    """The size of the largest inverse root of one AR polynomial."""
    if not np.isfinite(ar).all():
        return np.nan
    return float(np.abs(np.roots(np.append(1, -ar))).max(initial=0))


def has_unit_root(ar: np.ndarray) -> np.ndarray:
    """For AR coefficients (…, p). With its roots moved out a little, it is not stationary."""
    with np.errstate(all="ignore"):
        moved = ar / (1 - NEAR) ** np.arange(1, ar.shape[-1] + 1)
        return (np.abs(to_partials(moved)) >= 1).any(axis=-1)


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
            texts[is_noted] += f"The maximum is on a boundary: {note}\n"
    return texts
