"""A dense Gaussian oracle in NumPy. It shares no code with the library, and has no recursion
but the one that writes down the joint distribution of all states and observations.

A model is a dict of the keywords of `LinearGaussian`, with `initial` a dict of those of `Initial`.
"""

from types import SimpleNamespace

import numpy as np
import scipy.linalg


def expand(spec, periods):
    """Every system array with a time axis, and the start."""

    def timed(value, rank):
        value = np.asarray(value, float)
        return np.broadcast_to(value, (periods, *value.shape[value.ndim - rank :]))

    def noise(prefix):
        if f"{prefix}_cov" in spec:
            return timed(spec[f"{prefix}_cov"], 2)
        return np.array([np.diag(row) for row in timed(spec[f"{prefix}_var"], 1)])

    Z, A = timed(spec["design"], 2), timed(spec["transition"], 2)
    n, m = Z.shape[1:]
    R = timed(spec.get("selection", np.eye(m)), 2)
    Q = R @ noise("state") @ R.mT
    d = timed(spec.get("obs_intercept", np.zeros(n)), 1)
    c = timed(spec.get("state_intercept", np.zeros(m)), 1)
    initial = spec["initial"]
    if isinstance(initial, str):
        initial = {initial: np.ones(m, bool)}
    diffuse = np.asarray(initial.get("diffuse", np.zeros(m)), bool)
    stationary = np.asarray(initial.get("stationary", np.zeros(m)), bool)
    known = ~diffuse & ~stationary
    mean = np.array(initial.get("mean", np.zeros(m)), float)
    cov = np.array(initial.get("cov", np.zeros((m, m))), float) * np.outer(known, known)
    if stationary.any():
        block = np.ix_(stationary, stationary)
        cov[block] = scipy.linalg.solve_discrete_lyapunov(A[0][block], Q[0][block])
        mean[stationary] = np.linalg.solve(np.eye(stationary.sum()) - A[0][block], c[0, stationary])
    return SimpleNamespace(
        Z=Z, A=A, H=noise("obs"), Q=Q, d=d, c=c, mean=mean, cov=cov, diffuse=diffuse
    )


def joint(spec, periods):
    """Stacked states and observations: their means, covariances and loadings on diffuse states."""
    s = expand(spec, periods)
    m = len(s.mean)
    spread = np.eye(periods * m)
    for t in range(1, periods):
        spread[t * m : (t + 1) * m, : t * m] = s.A[t - 1] @ spread[(t - 1) * m : t * m, : t * m]
    x_mean = spread @ np.concatenate([s.mean, *s.c[:-1]])
    x_cov = spread @ scipy.linalg.block_diag(s.cov, *s.Q[:-1]) @ spread.T
    x_loadings = spread[:, :m][:, s.diffuse]
    design = scipy.linalg.block_diag(*s.Z)
    return SimpleNamespace(
        x_mean=x_mean,
        x_cov=x_cov,
        x_loadings=x_loadings,
        y_mean=design @ x_mean + s.d.ravel(),
        y_cov=design @ x_cov @ design.T + scipy.linalg.block_diag(*s.H),
        y_loadings=design @ x_loadings,
        xy_cov=x_cov @ design.T,
    )


def _observed(spec, y):
    y = np.asarray(y, float).reshape(len(y), -1)
    g = joint(spec, len(y))
    seen = ~np.isnan(y.ravel())
    X = g.y_loadings[seen]
    # The bordered matrix is regular even if y has a singular covariance given the diffuse states.
    bordered = np.block([[g.y_cov[np.ix_(seen, seen)], X], [X.T, np.zeros((X.shape[1],) * 2)]])
    error = np.concatenate([y.ravel()[seen] - g.y_mean[seen], np.zeros(X.shape[1])])
    return g, seen, bordered, error


def log_likelihood(spec, y):
    _, seen, bordered, error = _observed(spec, y)
    if not seen.any():
        return 0.0
    quadratic = error @ np.linalg.solve(bordered, error)
    return -0.5 * (seen.sum() * np.log(2 * np.pi) + np.linalg.slogdet(bordered)[1] + quadratic)


def posterior(spec, y):
    """The mean (T, m) and covariance (T, m, T, m) of all states given y."""
    g, seen, bordered, error = _observed(spec, y)
    link = np.hstack([g.xy_cov[:, seen], g.x_loadings])
    weights = np.linalg.solve(bordered, link.T).T
    mean = (g.x_mean + weights @ error).reshape(len(y), -1)
    return mean, (g.x_cov - weights @ link.T).reshape(mean.shape * 2)


def disturbances(spec, y):
    """The means (T, k) and covariances (T, k, k), given y, of e[t] and of u[t].

    They are made into states of a larger model that has no observation noise.
    """
    periods = len(y)
    s = expand(spec, periods)
    n, m = s.Z.shape[1:]
    R = np.broadcast_to(
        spec.get("selection", np.eye(m)), (periods, m, np.shape(spec.get("selection", s.Q))[-1])
    )
    r = R.shape[-1]
    Q = (
        spec["state_cov"]
        if "state_cov" in spec
        else np.asarray(spec["state_var"])[..., None] * np.eye(r)
    )
    Q = np.broadcast_to(Q, (periods, r, r))
    noises = [scipy.linalg.block_diag(np.zeros((m, m)), s.H[t], Q[t]) for t in range(periods)]
    larger = {
        "design": [np.hstack([Z, np.eye(n), np.zeros((n, r))]) for Z in s.Z],
        "transition": [
            np.pad(np.hstack([A, np.zeros((m, n)), each]), ((0, n + r), (0, 0)))
            for A, each in zip(s.A, R, strict=True)
        ],
        "obs_var": np.zeros(n),
        "state_cov": np.roll(noises, -1, axis=0),
        "obs_intercept": s.d,
        "state_intercept": np.pad(s.c, ((0, 0), (0, n + r))),
        "initial": {
            "mean": np.pad(s.mean, (0, n + r)),
            "cov": noises[0] + np.pad(s.cov, (0, n + r)),
            "diffuse": np.pad(s.diffuse, (0, n + r)),
        },
    }
    mean, cov = posterior(larger, y)
    cov = cov[np.arange(periods), :, np.arange(periods)]
    return [(mean[:, part], cov[:, part, part]) for part in (slice(m, m + n), slice(m + n, None))]
