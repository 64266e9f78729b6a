"""Tests of standardised residuals (Durbin and Koopman 2012, section 2.12).

The residuals of one series are a vector (T,), in which NaN is left out.
"""

import numpy as np
import pandas as pd


def _lagged_products(x: np.ndarray, lags: int) -> np.ndarray:
    """Returns the sum over t of x[t] x[t − k], for k = 1, …, lags."""
    return np.array([x[k:] @ x[:-k] for k in range(1, lags + 1)])


def autocorrelations(residuals: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the autocorrelations at lags 1, 2, …, and the number of pairs behind each."""
    is_observed = ~np.isnan(residuals)
    centred = np.where(is_observed, residuals - residuals[is_observed].mean(), 0)
    correlations = _lagged_products(centred, lags) / (centred @ centred)
    return correlations, _lagged_products(1.0 * is_observed, lags)


def ljung_box(residuals: np.ndarray, lags: int, fitted_params: int = 0) -> tuple[float, float]:
    """Returns the Ljung–Box statistic and its p-value.

    The statistic is n (n + 2) Σ r[k]² / n[k], where n[k] counts the pairs at lag k. It is χ², with
    a degree of freedom for each lag that has pairs, less `fitted_params`.
    """
    from scipy.special import chdtrc  # It is slow to import.

    correlations, num_pairs = autocorrelations(residuals, lags)
    n = np.sum(~np.isnan(residuals))
    statistic = n * (n + 2) * np.sum(correlations**2 / np.maximum(num_pairs, 1))
    return statistic, chdtrc(np.count_nonzero(num_pairs) - fitted_params, statistic)


def default_lags(num_residuals: int, period: float) -> int:
    """Returns two seasons of lags, or ten if `period` is zero; but no more than a fifth of the
    number of residuals."""
    return max(1, min(2 * round(period) or 10, num_residuals // 5))


def _test_series(
    residuals: np.ndarray, lags: int | None, period: float, fitted_params: int
) -> dict[str, float]:
    """Returns one series' row of the table of tests. It is empty for fewer than three residuals."""
    from scipy.special import fdtr  # It is slow to import.

    observed = residuals[~np.isnan(residuals)]
    n = len(observed)
    if n < 3:
        return {}
    lags = lags or default_lags(n, period)
    ljung_box_statistic, ljung_box_p = ljung_box(residuals, lags, fitted_params)

    z = (observed - observed.mean()) / observed.std()
    skew = np.mean(z**3)
    kurtosis = np.mean(z**4)
    jarque_bera = n / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4)

    third = round(n / 3)
    variance_ratio = np.sum(observed[-third:] ** 2) / np.sum(observed[:third] ** 2)
    return {
        "lags": lags,
        "ljung_box": ljung_box_statistic,
        "ljung_box_p": ljung_box_p,
        "jarque_bera": jarque_bera,
        "jarque_bera_p": np.exp(-jarque_bera / 2),  # the tail of a χ² with two degrees of freedom
        "skew": skew,
        "kurtosis": kurtosis,
        "heteroskedasticity": variance_ratio,
        "heteroskedasticity_p": 2 * fdtr(third, third, min(variance_ratio, 1 / variance_ratio)),
    }


def tabulate_tests(
    residuals: pd.DataFrame, lags: int | None, period: float, fitted_params: int
) -> pd.DataFrame:
    """Returns the tests of serial correlation, normality and constant variance: a row for each
    series. `period` is the length of a season, or zero, and sets the default of `lags`."""
    rows = [_test_series(column, lags, period, fitted_params) for column in residuals.to_numpy().T]
    return pd.DataFrame(rows, residuals.columns)
