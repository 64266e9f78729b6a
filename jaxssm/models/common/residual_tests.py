"""Tests of standardised residuals (Durbin and Koopman 2012, section 2.12). NaN is left out."""

import numpy as np
import pandas as pd


def autocorrelations(errors: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1, 2, …, with the number of pairs behind each."""
    seen = ~np.isnan(errors)
    centred = np.where(seen, errors - errors[seen].mean(), 0)
    sums, pairs = (
        np.array([own[k:] @ own[:-k] for k in range(1, lags + 1)]) for own in (centred, 1.0 * seen)
    )
    return sums / (centred @ centred), pairs


def ljung_box(errors: np.ndarray, lags: int, fitted: int = 0) -> tuple[float, float]:
    from scipy.special import chdtrc  # It is slow to import.

    (correlations, pairs), count = autocorrelations(errors, lags), np.sum(~np.isnan(errors))
    statistic = count * (count + 2) * np.sum(correlations**2 / np.maximum(pairs, 1))
    return statistic, chdtrc(np.count_nonzero(pairs) - fitted, statistic)


def usual_lags(count: int, period: float) -> int:
    """Two seasons, or ten; but no more than a fifth of the residuals."""
    return max(1, min(2 * round(period) or 10, count // 5))


def _of_series(errors: np.ndarray, lags: int | None, period: float, fitted: int) -> dict:
    from scipy.special import fdtr

    if len(seen := errors[~np.isnan(errors)]) < 3:
        return {}
    lags, third = lags or usual_lags(len(seen), period), round(len(seen) / 3)
    serial, units = ljung_box(errors, lags, fitted), (seen - seen.mean()) / seen.std()
    skew, kurtosis = np.mean(units**3), np.mean(units**4)
    normality = len(seen) / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4)
    ratio = np.sum(seen[-third:] ** 2) / np.sum(seen[:third] ** 2)
    return {
        "lags": lags,
        "ljung_box": serial[0],
        "ljung_box_p": serial[1],
        "jarque_bera": normality,
        "jarque_bera_p": np.exp(-normality / 2),
        "skew": skew,
        "kurtosis": kurtosis,
        "heteroskedasticity": ratio,
        "heteroskedasticity_p": 2 * fdtr(third, third, min(ratio, 1 / ratio)),
    }


def table(residuals: pd.DataFrame, lags: int | None, period: float, fitted: int) -> pd.DataFrame:
    rows = [_of_series(own, lags, period, fitted) for own in residuals.to_numpy().T]
    return pd.DataFrame(rows, residuals.columns)
