"""The default priors of `TVPVAR`. Log-volatilities are logs of variances."""

import numpy as np
import numpyro.distributions as dist
import scipy.linalg

from jaxssm.mcmc.context import bare
from jaxssm.models import var

Priors = dict[str, dist.Distribution]


def site_names(stochastic: bool, trained: bool) -> list[str]:
    """Those whose priors can be set."""
    kind = "cov" if trained else "var"
    if not stochastic:
        return ["initial", f"state_{kind}", "obs_cov"]
    own = ["initial_volatility", f"volatility_{kind}", "initial_contemporaneous"]
    return ["initial", f"state_{kind}", *own, *["contemporaneous_var"] * (not trained)]


def plain_priors(n: int, m: int) -> Priors:
    """Chan and Jeliazkov's, which suit series in percent, and ours for the volatilities."""
    pairs = n * (n - 1) // 2
    return {
        "initial": dist.Normal(np.zeros(m), 5**0.5),
        "state_var": dist.InverseGamma(np.full(m, 3.0), 0.005),
        "obs_cov": dist.InverseWishart(n + 3.0, np.eye(n)),
        "initial_volatility": dist.Normal(np.zeros(n), 10**0.5),
        "volatility_var": dist.InverseGamma(np.full(n, 5.0), 0.04),
        "initial_contemporaneous": dist.Normal(np.zeros(pairs), 10**0.5),
        "contemporaneous_var": dist.InverseGamma(np.full(pairs, 5.0), 0.004),
    }


def check_proper(priors: Priors) -> None:
    """As the drift grows, a truncated step tends to a uniform one, and the likelihood to a positive
    limit. So a prior with infinite mass out there leaves a restricted model no posterior."""
    prior = bare(priors["state_cov"]) if "state_cov" in priors else None
    if isinstance(prior, dist.InverseWishart):
        degrees, size = float(prior.concentration), prior.event_shape[0]
        if degrees <= size - 1:
            raise ValueError(
                f"With {degrees:g} degrees of freedom for {size} coefficients, the prior of "
                "state_cov is improper, and so is the posterior of the stable model. Fit with "
                f"drift_degrees={size + 1} or more."
            )


def trained_priors(y: np.ndarray, x: np.ndarray, degrees: float, drift_scale: float) -> Priors:
    """Primiceri's, from least squares on a training sample. Each equation's contemporaneous
    coefficients drift with a covariance of their own."""
    fitted, n = var.least_squares(y, x), y.shape[1]
    spread, errors = np.kron(fitted.cov, fitted.inverse_gram), y - x @ fitted.coefficients.T
    if (
        np.linalg.matrix_rank(
            np.column_stack([x, y]) / np.linalg.norm(np.column_stack([x, y]), axis=0).clip(1e-300)
        )
        < x.shape[1] + n
    ):
        raise ValueError(
            "The training sample is too short, or a series is constant or collinear in it."
        )
    rows = [var.least_squares(errors[:, i : i + 1], -errors[:, :i]) for i in range(1, n)]
    blocks = [row.cov[0, 0] * row.inverse_gram for row in rows]
    variances = np.array([fitted.cov[0, 0], *(row.cov[0, 0] for row in rows)])
    priors = {
        "initial": dist.MultivariateNormal(fitted.coefficients.ravel(), 4 * spread),
        # It may be improper, which harms only a restricted model.
        "state_cov": dist.InverseWishart(degrees, drift_scale * spread, validate_args=False),
        "obs_cov": dist.InverseWishart(n + 2.0, fitted.cov),
        "initial_volatility": dist.Normal(np.log(variances), 2.0),
        "volatility_cov": dist.InverseWishart(n + 1.0, 4e-4 * (n + 1) * np.eye(n)),
    }
    if rows:
        mean = np.concatenate([row.coefficients[0] for row in rows])
        priors["initial_contemporaneous"] = dist.MultivariateNormal(
            mean, 4 * scipy.linalg.block_diag(*blocks)
        )
    for i, block in enumerate(blocks, 1):
        priors[f"contemporaneous_cov_{i}"] = dist.InverseWishart(i + 1.0, 0.01 * (i + 1) * block)
    return priors
