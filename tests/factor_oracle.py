"""A factor model in its big-state form, for the dense oracle: every term is a state."""

import numpy as np
import scipy.linalg

import oracle
from cases import covariance


def companion(blocks, order):
    size = blocks.shape[1]
    matrix = np.eye(order * size, k=-size)
    for j, block in enumerate(blocks):
        matrix[:size, j * size : (j + 1) * size] = block
    return matrix


def big_state(params, periods, intercept, x=None):
    """The states are lags of z, then lags of e, then the intercepts and the coefficients."""
    (n, r), noise_ar = params["loadings"].shape, params["idiosyncratic_ar"]
    order, lags = (
        max(len(params["factor_ar"]), len(params["factor_ma"]) + 1),
        max(noise_ar.shape[1], 1),
    )
    weights = np.hstack([np.eye(r), *params["factor_ma"], np.zeros((r, order * r))])[:, : order * r]
    effects = np.broadcast_to(np.eye(n)[:, : n * intercept], (periods, n, n * intercept))
    effects = effects if x is None else np.concatenate([effects, x], axis=2)
    fixed = np.hstack([params["loadings"] @ weights, np.eye(n, n * lags)])
    noise = params["obs_cov"] if "obs_cov" in params else np.diag(params["obs_var"])
    diffuse = np.arange(fixed.shape[1] + effects.shape[2]) >= fixed.shape[1]
    spec = {
        "design": np.concatenate(
            [np.broadcast_to(fixed, (periods, *fixed.shape)), effects], axis=2
        ),
        "transition": scipy.linalg.block_diag(
            companion(params["factor_ar"], order),
            companion(noise_ar.T[:, None] * np.eye(n), lags),
            np.eye(effects.shape[2]),
        ),
        "state_cov": scipy.linalg.block_diag(
            np.pad(params["state_cov"], (0, (order - 1) * r)),
            np.pad(noise, (0, (lags - 1) * n + effects.shape[2])),
        ),
        "obs_var": np.zeros(n),
        "initial": {"diffuse": diffuse, "stationary": ~diffuse},
    }
    return spec, weights


def random_params(rng, model, n):
    r = model.factors
    params = {
        "loadings": rng.normal(size=(n, r)),
        "factor_ar": rng.uniform(-0.8, 0.8, (model.factor_lags, r, r))
        / r
        / max(model.factor_lags, 1),
        "factor_ma": rng.normal(size=(model.factor_ma_lags, r, r)) / 2,
        "state_cov": covariance(rng, r),
        "idiosyncratic_ar": rng.uniform(-0.9, 0.9, (n, model.idiosyncratic_lags))
        / max(model.idiosyncratic_lags, 1),
    }
    return params | (
        {"obs_cov": covariance(rng, n)}
        if model.noise == "full"
        else {"obs_var": rng.uniform(0.3, 1, n)}
    )


class Aggregated:
    """All the values of a panel as one Gaussian vector. `weights` are by series, last month
    first."""

    def __init__(self, params, periods, intercept, weights):
        n = len(params["loadings"])
        whole = oracle.joint(big_state(params, periods + 4, intercept)[0], periods + 4)
        sums = np.zeros((periods, n, periods + 4, n))
        for i in range(n):
            for lag, weight in enumerate(weights.get(i, [1.0])):
                sums[range(periods), i, 4 - lag + np.arange(periods), i] = weight
        sums = sums.reshape(periods * n, -1)
        self.cov, self.effects = sums @ whole.y_cov @ sums.T, sums @ whole.y_loadings

    def _bordered(self, y):
        seen, count = ~np.isnan(y).ravel(), self.effects.shape[1]
        x = self.effects[seen]
        matrix = np.block([[self.cov[seen][:, seen], x], [x.T, np.zeros((count, count))]])
        return seen, matrix, np.pad(y.ravel()[seen], (0, count))

    def log_likelihood(self, y):
        seen, matrix, values = self._bordered(y)
        deviance = np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)
        return -0.5 * (seen.sum() * np.log(2 * np.pi) + deviance)

    def given(self, y):
        """The means, shaped like y, and the covariance of them all."""
        seen, matrix, values = self._bordered(y)
        link = np.hstack([self.cov[:, seen], self.effects])
        weights = np.linalg.solve(matrix, link.T).T
        return (weights @ values).reshape(y.shape), self.cov - weights @ link.T
