"""The default priors of `TVPVAR`, and checks that they suit the model and its data.

There are n series, and each equation has k regressors. Log-volatilities are logs of variances.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import block_diagonal
from jaxssm.mcmc.context import unwrap_prior
from jaxssm.models.common.priors import PriorRecipe
from jaxssm.models.tvp_var.shrinkage import shrinkage_priors
from jaxssm.var.gap_plan import interpolate_gaps
from jaxssm.var.regression import build_lag_regression, least_squares

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# The priors that a training sample sets. Each has the degrees of freedom of `state_cov`, and its
# scale as a multiple of the coefficients' variance in that sample.
TRAINED_PRIORS = {"primiceri": (40.0, 0.004), "alternative": (4.0, 0.01)}
# The prefixes of the sites that a model with constant coefficients does not have.
DRIFT_PREFIXES = ("state_", "contemporaneous_")


def _inverse_wishart(degrees: float, scale: np.ndarray) -> PriorRecipe:
    return PriorRecipe(dist.InverseWishart, (float(degrees), scale), scale.shape)


def _multivariate_normal(mean: np.ndarray, cov: AnyArray) -> PriorRecipe:
    return PriorRecipe(dist.MultivariateNormal, (mean, cov), mean.shape)


def build_pilot_regression(
    frame: pd.DataFrame, lags: int, periods: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """Returns y and x for a constant VAR that sets priors or starting values.

    They are those of the `periods`, counted after the first lags, that touch no gap. Only if those
    are too few are the gaps interpolated, which makes the errors look smaller than they are.
    """
    values = frame.to_numpy()
    y, x = (rows[periods] for rows in build_lag_regression(values, lags))
    is_complete = ~np.isnan(np.hstack([y, x])).any(axis=1)
    if is_complete.all():
        return y, x
    if is_complete.sum() >= 2 * (y.shape[1] + x.shape[1]):
        return y[is_complete], x[is_complete]
    y, x = build_lag_regression(interpolate_gaps(values, lags, {}), lags)
    return y[periods], x[periods]


def settable_sites(stochastic: bool, trained: bool) -> list[str]:
    """Returns the names of the sites whose priors a user can set."""
    suffix = "cov" if trained else "var"
    names = ["initial", f"state_{suffix}"]
    if not stochastic:
        return [*names, "obs_cov"]
    names += ["initial_volatility", f"volatility_{suffix}", "initial_contemporaneous"]
    if not trained:
        names.append("contemporaneous_var")
    return names


def _chan_jeliazkov_priors(n: int, num_coefficients: int) -> dict[str, PriorRecipe]:
    """Returns Chan and Jeliazkov's priors, which suit series in percent.

    Those of the volatilities and the contemporaneous coefficients are ours.
    """
    num_pairs = n * (n - 1) // 2
    return {
        "initial": PriorRecipe(dist.Normal, (0.0, 5**0.5), (num_coefficients,)),
        "state_var": PriorRecipe(dist.InverseGamma, (3.0, 0.005), (num_coefficients,)),
        "obs_cov": _inverse_wishart(n + 3, np.eye(n)),
        "initial_volatility": PriorRecipe(dist.Normal, (0.0, 10**0.5), (n,)),
        "volatility_var": PriorRecipe(dist.InverseGamma, (5.0, 0.04), (n,)),
        "initial_contemporaneous": PriorRecipe(dist.Normal, (0.0, 10**0.5), (num_pairs,)),
        "contemporaneous_var": PriorRecipe(dist.InverseGamma, (5.0, 0.004), (num_pairs,)),
    }


class _Misfit(NamedTuple):
    """How far one site's prior is from the constant VAR.

    Attributes:
        sizes: one for each series.
        limit: the size from which it matters.
        finding: the words for it, with a place for the size.
    """

    sizes: np.ndarray
    limit: float
    finding: str


def _measure_misfits(model: "TVPVAR", frame: pd.DataFrame) -> dict[str, _Misfit]:
    """Returns the misfit of each of Chan and Jeliazkov's priors whose site the model has."""
    y, x = build_pilot_regression(frame, model.lags)
    constant_var = least_squares(y, x)
    error_variances = np.diag(constant_var.cov)
    priors = _chan_jeliazkov_priors(y.shape[1], 1)
    misfits = {}
    if model.coefficients != "constant":
        shape, rate = priors["state_var"].arguments
        modal_step_variance = rate / (shape + 1)
        drift_variance = modal_step_variance * np.median(np.sum(x**2, axis=1))
        misfits["state_var"] = _Misfit(
            drift_variance / error_variances,
            0.1,
            "lets the drift add {:.0%} to the error variance of",
        )
    if model.volatility == "constant":
        misfits["obs_cov"] = _Misfit(
            1 / (len(y) * error_variances), 0.25, "adds {:.0%} to the error variance of"
        )
    _, prior_sd = priors["initial"].arguments
    intercept_sds = np.sqrt(prior_sd**2 + error_variances * constant_var.inverse_gram[0, 0])
    intercepts = constant_var.coefficients[:, 0]
    misfits["initial"] = _Misfit(
        np.abs(intercepts) / intercept_sds, 3, "is {:.0f} sd from the intercept of"
    )
    return misfits


def describe_prior_misfit(model: "TVPVAR", frame: pd.DataFrame) -> str | None:
    """Returns a warning if Chan and Jeliazkov's priors, whose sizes are fixed, contradict the
    constant VAR of these data."""
    if model.prior != "chan-jeliazkov":
        return None
    replaced_sites = model._user_prior_names()
    for name, (sizes, limit, finding) in _measure_misfits(model, frame).items():
        if name not in replaced_sites and sizes.max() > limit:
            if model.lower_bound or model.restriction or model.sampler != "auto":
                remedy = f"Pass a prior for {name!r} in priors="
            else:
                remedy = 'Pass prior="shrinkage", which scales with the data'
            return (
                "Chan and Jeliazkov's prior does not suit these data: it "
                f"{finding.format(sizes.max())} {frame.columns[sizes.argmax()]!r}, so paths and "
                f"forecasts may be far off. {remedy}."
            )
    return None


def check_proper(priors: dict[str, PriorRecipe]) -> None:
    """Raises if the prior of `state_cov` is improper, which a restricted model cannot bear.

    As the drift grows, a truncated step tends to a uniform one, and the likelihood to a positive
    limit. So a prior with infinite mass out there leaves a restricted model no posterior.
    """
    prior = priors.get("state_cov")
    if prior is None or not prior.is_a(dist.InverseWishart):
        return
    num_coefficients = prior.shape[0]
    if prior.family:
        degrees = float(prior.arguments[0])
        remedy = f"Fit with drift_degrees={num_coefficients + 1} or more."
    else:  # The one argument is the user's distribution.
        degrees = float(unwrap_prior(prior.arguments[0]).concentration)
        remedy = f"Give that prior a concentration of {num_coefficients + 1} or more."
    if degrees <= num_coefficients - 1:
        raise ValueError(
            f"With {degrees:g} degrees of freedom for {num_coefficients} coefficients, the prior "
            f"of state_cov is improper, and so is the posterior of the stable model. {remedy}"
        )


def _check_training_sample(y: np.ndarray, x: np.ndarray) -> None:
    """Raises unless the regressors and the series are linearly independent."""
    columns = np.column_stack([x, y])
    unit_columns = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    if np.linalg.matrix_rank(unit_columns) < columns.shape[1]:
        raise ValueError(
            "The training sample is too short, or a series is constant or collinear in it. It has "
            f"{len(y)} rows, and needs at least {columns.shape[1]}. Raise training=, or drop that "
            "series."
        )


def _trained_priors(
    y: np.ndarray, x: np.ndarray, degrees: float, drift_scale: float
) -> dict[str, PriorRecipe]:
    """Returns Primiceri's priors, from least squares on a training sample y, (T, n), and x, (T, k).

    Each equation's contemporaneous coefficients drift with a covariance of their own.
    """
    n = y.shape[1]
    constant_var = least_squares(y, x)
    coefficient_cov = np.kron(constant_var.cov, constant_var.inverse_gram)
    errors = y - x @ constant_var.coefficients.T
    _check_training_sample(y, x)
    # Each error's regression on minus those before it estimates one row of the triangle.
    row_fits = [least_squares(errors[:, i : i + 1], -errors[:, :i]) for i in range(1, n)]
    row_covs = [fit.cov[0, 0] * fit.inverse_gram for fit in row_fits]
    shock_variances = np.array([constant_var.cov[0, 0], *(fit.cov[0, 0] for fit in row_fits)])
    priors = {
        "initial": _multivariate_normal(constant_var.coefficients.ravel(), 4 * coefficient_cov),
        # This prior may be improper, which harms only a restricted model.
        "state_cov": _inverse_wishart(degrees, drift_scale * coefficient_cov),
        "obs_cov": _inverse_wishart(n + 2, constant_var.cov),
        "initial_volatility": PriorRecipe(dist.Normal, (np.log(shock_variances), 2.0), (n,)),
        "volatility_cov": _inverse_wishart(n + 1, 4e-4 * (n + 1) * np.eye(n)),
    }
    if row_fits:
        mean = np.concatenate([fit.coefficients[0] for fit in row_fits])
        priors["initial_contemporaneous"] = _multivariate_normal(mean, 4 * block_diagonal(row_covs))
    for i, row_cov in enumerate(row_covs, 1):
        priors[f"contemporaneous_cov_{i}"] = _inverse_wishart(i + 1, 0.01 * (i + 1) * row_cov)
    return priors


def choose_priors(model: "TVPVAR", frame: pd.DataFrame) -> dict[str, PriorRecipe]:
    """Returns the prior of each site: the user's, or else the default for these data.

    Those of the volatilities are in the order of the columns.
    """
    periods = slice(model.training if model.prior in TRAINED_PRIORS else None)
    y, x = build_pilot_regression(frame, model.lags, periods)
    num_coefficients = y.shape[1] * x.shape[1]
    if model.prior in TRAINED_PRIORS:
        degrees, scale = TRAINED_PRIORS[model.prior]
        if model.drift_degrees:
            degrees = model.drift_degrees
        elif model.restriction:  # It needs a proper prior.
            degrees = max(degrees, num_coefficients + 1)
        defaults = _trained_priors(y, x, degrees, model.drift_scale or scale)
    elif model.prior == "shrinkage":
        defaults = shrinkage_priors(y, x)
    else:
        defaults = _chan_jeliazkov_priors(y.shape[1], num_coefficients)
    if model.coefficients == "constant":
        defaults = {
            name: prior for name, prior in defaults.items() if not name.startswith(DRIFT_PREFIXES)
        }
    return {name: prior.overridden_by(model.priors.get(name)) for name, prior in defaults.items()}
