"""Says when a factor is no more than one series, and which other series has made it so."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.factor.dynamics import HostParams as Params
from jaxssm.factor.noise_prior import univariate_residuals
from jaxssm.models.dynamic_factor.layout import aggregates_of, axes_of

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

ADVISED_PRIOR = 0.25

_LEAST_LEVERAGE = 0.9  # of a series with its twin: their share in what is known of a factor
_MOST_NOISE = 0.1  # as a share of what the series' own past leaves of it
_LEAST_CORRELATION = 0.8  # with a twin
_LEAST_SERIES = 5  # among which a factor should not be one series, even if that has no twin
_MOST_NAMED = 3


def note(model: "DynamicFactor", frame: pd.DataFrame, params: Params) -> str | None:
    """At the estimates or the posterior means."""
    if "obs_var" not in params:
        return None
    errors = univariate_residuals(
        frame.to_numpy(), model.idiosyncratic_lags, aggregates_of(model, frame)
    )
    is_exact = params["obs_var"] < _MOST_NOISE * np.nanmean(errors**2, axis=0)
    if not is_exact.any():
        return None
    weighted = params["loadings"] / np.sqrt(params["obs_var"])[:, None]
    leverages = np.sum(np.linalg.qr(weighted)[0] ** 2, axis=1)
    table, findings, named = pd.DataFrame(errors), [], set[int]()
    for series in sorted(np.flatnonzero(is_exact).tolist(), key=lambda i: -leverages[i]):
        with np.errstate(all="ignore"):
            correlations = table.corrwith(table[series]).abs().drop(series).fillna(0)
        twin, has_twin = int(correlations.idxmax()), correlations.max() > _LEAST_CORRELATION
        is_followed = leverages[series] + has_twin * leverages[twin] > _LEAST_LEVERAGE
        if series in named or not is_followed or not (has_twin or len(weighted) >= _LEAST_SERIES):
            continue
        named |= {series, twin} if has_twin else {series}
        factor = axes_of(model).coords["factor"][np.argmax(np.abs(weighted[series]))]
        finding = f"{factor!r} follows {frame.columns[series]!r}"
        if has_twin:
            finding += (
                f", whose twin is {frame.columns[twin]!r} (correlation {correlations.max():.2f})"
            )
        findings.append(finding)
    if not findings:
        return None
    others = f"; and {len(findings) - _MOST_NAMED} others" * (len(findings) > _MOST_NAMED)
    weight = ADVISED_PRIOR if model.noise_prior < ADVISED_PRIOR else 2 * model.noise_prior
    return (
        "A factor has become one series, so the others hardly move it: "
        f"{'; '.join(findings[:_MOST_NAMED])}{others}. Give the model noise_prior={weight:g}, "
        "which keeps every series' noise away from zero; or call fit with "
        'method="two_step"; or drop one of two twins.'
    )
