"""Finds a factor that is no more than one series, and the "twin" series that has made it so.

A twin is a second series that is nearly the same. `factor/noise_prior.py` says why twins capture a
factor.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.aliases import Params
from jaxssm.models.dynamic_factor.layout import factor_names, residuals_without_factors

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

ADVISED_PRIOR = 0.25

_MIN_LEVERAGE = 0.9  # of a series with its twin: their share in what is known of a factor
_MAX_NOISE_SHARE = 0.1  # of the variance that the series' own past leaves unexplained
_MIN_TWIN_CORRELATION = 0.8
_MIN_SERIES = 5  # With fewer, a factor that follows one series is reported only if that has a twin.
_MAX_FINDINGS_SHOWN = 3


def _find_captured_factors(
    model: "DynamicFactor", frame: pd.DataFrame, params: Params
) -> list[str]:
    """Returns a phrase for each series that a factor follows, the most influential first."""
    residuals = residuals_without_factors(model, frame)
    has_little_noise = params["obs_var"] < _MAX_NOISE_SHARE * np.nanmean(residuals**2, axis=0)
    if not has_little_noise.any():
        return []
    weighted_loadings = params["loadings"] / np.sqrt(params["obs_var"])[:, None]
    leverages = np.sum(np.linalg.qr(weighted_loadings).Q ** 2, axis=1)
    suspects = sorted(np.flatnonzero(has_little_noise).tolist(), key=lambda i: -leverages[i])
    residual_table = pd.DataFrame(residuals)
    has_many_series = len(weighted_loadings) >= _MIN_SERIES
    findings = []
    reported_series: set[int] = set()
    for series in suspects:
        with np.errstate(all="ignore"):
            correlations = residual_table.corrwith(residual_table[series])
            correlations = correlations.abs().drop(series).fillna(0)
        twin = int(correlations.idxmax())
        has_twin = correlations.max() > _MIN_TWIN_CORRELATION
        leverage = leverages[series] + leverages[twin] if has_twin else leverages[series]
        is_followed = leverage > _MIN_LEVERAGE
        if series in reported_series or not is_followed or not (has_twin or has_many_series):
            continue
        reported_series.add(series)
        factor = factor_names(model)[np.argmax(np.abs(weighted_loadings[series]))]
        finding = f"{factor!r} follows {frame.columns[series]!r}"
        if has_twin:
            reported_series.add(twin)
            finding += (
                f", whose twin is {frame.columns[twin]!r} (correlation {correlations.max():.2f})"
            )
        findings.append(finding)
    return findings


def describe_captured_factors(
    model: "DynamicFactor", frame: pd.DataFrame, params: Params
) -> str | None:
    """Returns the warning that a factor follows one series, or None if none does.

    `params` are the estimates or the posterior means.
    """
    if "obs_var" not in params:
        return None
    findings = _find_captured_factors(model, frame, params)
    if not findings:
        return None
    listing = "; ".join(findings[:_MAX_FINDINGS_SHOWN])
    if len(findings) > _MAX_FINDINGS_SHOWN:
        listing += f"; and {len(findings) - _MAX_FINDINGS_SHOWN} others"
    weight = ADVISED_PRIOR if model.noise_prior < ADVISED_PRIOR else 2 * model.noise_prior
    return (
        f"A factor has become one series, so the others hardly move it: {listing}. Give the model "
        f"noise_prior={weight:g}, which keeps every series' noise away from zero; or call fit with "
        'method="two_step"; or drop one of two twins.'
    )
