"""The normal density of a seasonal ARMA in extended precision, which holds near unit roots."""

import numpy as np

WIDE = np.longdouble


def polynomial(plain, seasonal, period, sign):
    spread = np.zeros(period * len(seasonal) + 1, WIDE)
    spread[0], spread[period::period] = 1, sign * np.asarray(seasonal, WIDE)
    return np.convolve(np.r_[WIDE(1), sign * np.asarray(plain, WIDE)], spread)


def solve(matrix, right):
    table = np.column_stack([matrix, right])
    for i in range(len(table)):
        pivot = i + np.argmax(abs(table[i:, i]))
        table[[i, pivot]] = table[[pivot, i]]
        table[i] /= table[i, i]
        table -= np.where(np.arange(len(table)) == i, 0, table[:, i])[:, None] * table[i]
    return table[:, -1]


def autocovariances(left, right, count):
    p, q = len(left) - 1, len(right) - 1
    responses, moments = right.copy(), np.zeros(count + p + q + 1, WIDE)
    for j in range(1, q + 1):
        responses[j] -= left[1 : j + 1] @ responses[j - 1 :: -1][:p]
    moments[: q + 1] = np.correlate(right, responses, "full")[q:]
    equations = np.zeros((p + 1, p + 1), WIDE)
    for k in range(p + 1):
        np.add.at(equations[k], abs(k - np.arange(p + 1)), left)
    moments[: p + 1] = solve(equations, moments[: p + 1])
    for k in range(p + 1, count):
        moments[k] -= left[1:] @ moments[k - 1 :: -1][:p]
    return moments[:count]


def log_likelihood(changes, params, period):
    """Of a series of mean zero without gaps, by Durbin and Levinson's recursion."""
    left = polynomial(params.get("ar", []), params.get("seasonal_ar", []), period, -1)
    right = polynomial(params.get("ma", []), params.get("seasonal_ma", []), period, 1)
    covariances = autocovariances(left, right, len(changes) + 1) * WIDE(params["var"])
    weights, variance, total = np.zeros(0, WIDE), covariances[0], 0
    for t, value in enumerate(changes):
        error = value - weights @ changes[:t][::-1]
        total -= 0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
        partial = (covariances[t + 1] - weights @ covariances[1 : t + 1][::-1]) / variance
        weights = np.append(weights - partial * weights[::-1], partial)
        variance = variance * (1 - partial**2)
    return float(total)
