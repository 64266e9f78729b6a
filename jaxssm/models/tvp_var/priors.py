"""The default priors of `TVPVAR`. Log-volatilities are logs of variances."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.linalg.small import block_diagonal
from jaxssm.mcmc.context import bare
from jaxssm.models.common import var
from jaxssm.models.common.priors import Prior
from jaxssm.models.tvp_var.shrinkage import shrinkage_priors

Priors = dict[str, Prior]
# The degrees of freedom of the prior of Q, and its scale as a multiple of the training variance.
TRAINED = {"primiceri": (40.0, 0.004), "alternative": (4.0, 0.01)}
DRIFTS = ("state_", "contemporaneous_")  # how the names of their variances start


def _wishart(degrees: float, scale: np.ndarray) -> Prior:
    return Prior(dist.InverseWishart, (float(degrees), scale), scale.shape)


def _normal(mean: np.ndarray, cov: np.ndarray) -> Prior:
    return Prior(dist.MultivariateNormal, (mean, cov), mean.shape)


def site_names(stochastic: bool, trained: bool) -> list[str]:
    """Those whose priors can be set."""
    kind = "cov" if trained else "var"
    if not stochastic:
        return ["initial", f"state_{kind}", "obs_cov"]
    own = ["initial_volatility", f"volatility_{kind}", "initial_contemporaneous"]
    return ["initial", f"state_{kind}", *own, *["contemporaneous_var"] * (not trained)]


def _plain_priors(n: int, m: int) -> Priors:
    """Chan and Jeliazkov's, which suit series in percent, and ours for the volatilities."""
    pairs = n * (n - 1) // 2
    return {
        "initial": Prior(dist.Normal, (0.0, 5**0.5), (m,)),
        "state_var": Prior(dist.InverseGamma, (3.0, 0.005), (m,)),
        "obs_cov": _wishart(n + 3, np.eye(n)),
        "initial_volatility": Prior(dist.Normal, (0.0, 10**0.5), (n,)),
        "volatility_var": Prior(dist.InverseGamma, (5.0, 0.04), (n,)),
        "initial_contemporaneous": Prior(dist.Normal, (0.0, 10**0.5), (pairs,)),
        "contemporaneous_var": Prior(dist.InverseGamma, (5.0, 0.004), (pairs,)),
    }


def misfit_of_plain_priors(model: Any, frame: pd.DataFrame) -> str | None:
    """How Chan and Jeliazkov's priors, whose sizes are fixed, contradict the constant VAR."""
    if model.prior != "chan-jeliazkov":
        return None
    (y, x), replaced = var.lagged(frame.to_numpy(), model.lags), model._given_priors()
    fitted, priors = var.least_squares(y, x), _plain_priors(y.shape[1], 1)
    variances, (shape, rate) = np.diag(fitted.cov), priors["state_var"].arguments
    drift = rate / (shape + 1) * np.median(np.sum(x**2, axis=1))  # at the prior's mode
    spreads = np.sqrt(priors["initial"].arguments[1] ** 2 + variances * fitted.inverse_gram[0, 0])
    measures = {  # each with the size from which it matters
        "state_var": (drift / variances, 0.1, "lets the drift add {:.0%} to the error variance of"),
        "obs_cov": (1 / (len(y) * variances), 0.25, "adds {:.0%} to the error variance of"),
        "initial": (
            np.abs(fitted.coefficients[:, 0]) / spreads,
            3,
            "is {:.0f} sd from the intercept of",
        ),
    }
    unused = {
        "state_var": model.coefficients == "constant",
        "obs_cov": model.volatility != "constant",
    }
    for name, (sizes, limit, finding) in measures.items():
        if name not in replaced and not unused.get(name) and sizes.max() > limit:
            remedy = f"Give priors= one for {name}"
            if not (model.lower_bound or model.restriction) and model.sampler == "auto":
                remedy = 'Pass prior="shrinkage", which scales with the data'
            return (
                f"Chan and Jeliazkov's prior does not suit these data: it "
                f"{finding.format(sizes.max())} {frame.columns[sizes.argmax()]!r}, so paths and "
                f"forecasts may be far off. {remedy}."
            )
    return None


def check_proper(priors: Priors) -> None:
    """As the drift grows, a truncated step tends to a uniform one, and the likelihood to a positive
    limit. So a prior with infinite mass out there leaves a restricted model no posterior."""
    if (prior := priors.get("state_cov")) and prior.is_a(dist.InverseWishart):
        first, size = prior.arguments[0], prior.shape[0]
        degrees = float(first if prior.family else bare(first).concentration)
        if degrees <= size - 1:
            raise ValueError(
                f"With {degrees:g} degrees of freedom for {size} coefficients, the prior of "
                "state_cov is improper, and so is the posterior of the stable model. Fit with "
                f"drift_degrees={size + 1} or more."
            )


def _trained_priors(y: np.ndarray, x: np.ndarray, degrees: float, drift_scale: float) -> Priors:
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
        "initial": _normal(fitted.coefficients.ravel(), 4 * spread),
        # It may be improper, which harms only a restricted model.
        "state_cov": _wishart(degrees, drift_scale * spread),
        "obs_cov": _wishart(n + 2, fitted.cov),
        "initial_volatility": Prior(dist.Normal, (np.log(variances), 2.0), (n,)),
        "volatility_cov": _wishart(n + 1, 4e-4 * (n + 1) * np.eye(n)),
    }
    if rows:
        mean = np.concatenate([row.coefficients[0] for row in rows])
        priors["initial_contemporaneous"] = _normal(mean, 4 * block_diagonal(blocks))
    for i, block in enumerate(blocks, 1):
        priors[f"contemporaneous_cov_{i}"] = _wishart(i + 1, 0.01 * (i + 1) * block)
    return priors


def priors_of(model: Any, frame: pd.DataFrame) -> Priors:
    """Of a `TVPVAR`. Those of the volatilities are in the order of the columns."""
    y, x = var.lagged(frame.to_numpy(), model.lags)
    size = y.shape[1] * x.shape[1]
    if model.prior in TRAINED:
        degrees, scale = TRAINED[model.prior]
        degrees = model.drift_degrees or (max(degrees, size + 1) if model.restriction else degrees)
        rows = slice(model.training)
        defaults = _trained_priors(y[rows], x[rows], degrees, model.drift_scale or scale)
    elif model.prior == "shrinkage":
        defaults = shrinkage_priors(y, x)
    else:
        defaults = _plain_priors(y.shape[1], size)
    if model.coefficients == "constant":
        defaults = {name: own for name, own in defaults.items() if not name.startswith(DRIFTS)}
    return {name: own.unless(model.priors.get(name)) for name, own in defaults.items()}
