"""A VAR's data as one dense normal vector. It shares no code with the library."""

import numpy as np


def joint_moments(first_rows, first_variances, intercepts, slopes, covs):
    """The mean and covariance of all rows, flattened, from independent first rows (lags, n).

    The intercepts are (T, n), the slopes (T, n, n lags) and the errors' covariances (T, n, n).
    """
    lags, n = first_rows.shape
    size = (lags + len(intercepts)) * n
    operator, noise = np.eye(size), np.zeros((size, size))
    noise[: lags * n, : lags * n] = np.diag(np.ravel(first_variances))
    for t in range(len(intercepts)):
        rows = slice((lags + t) * n, (lags + t + 1) * n)
        noise[rows, rows] = covs[t]
        for lag in range(1, lags + 1):
            columns = slice(rows.start - lag * n, rows.stop - lag * n)
            operator[rows, columns] = -slopes[t][:, (lag - 1) * n : lag * n]
    inverse = np.linalg.inv(operator)
    return inverse @ np.append(first_rows, intercepts), inverse @ noise @ inverse.T


def observation_rows(y, lags, weights=None):
    """The matrix that gives the values of y after its first rows from all rows, and the values."""
    rows, values = [], []
    for t, i in np.argwhere(~np.isnan(y)):
        month_weights = (weights or {}).get(i, [1.0])
        if t >= max(lags, len(month_weights) - 1):
            row = np.zeros(y.shape)
            row[t - np.arange(len(month_weights)), i] = month_weights
            rows.append(row.ravel())
            values.append(y[t, i])
    return np.array(rows), np.array(values)


def condition(mean, cov, rows, values):
    """The mean and covariance given rows @ vector = values, and the log-density of those values."""
    observed_cov = rows @ cov @ rows.T
    surprises = values - rows @ mean
    gain = np.linalg.solve(observed_cov, rows @ cov).T
    squares = surprises @ np.linalg.solve(observed_cov, surprises)
    log_density = -0.5 * (np.linalg.slogdet(2 * np.pi * observed_cov)[1] + squares)
    return mean + gain @ surprises, cov - gain @ rows @ cov, log_density
