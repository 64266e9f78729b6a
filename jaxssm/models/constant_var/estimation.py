"""Least squares for a `VAR`, and maximum likelihood where its data have gaps.

The covariance that is reported is corrected for degrees of freedom, as statsmodels' is: for T
periods and k regressors it is T / (T − k) times that of maximum likelihood. The standard errors
follow it. The log-likelihood is the maximum.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import ArrayT
from jaxssm.fit.convergence import Status
from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.fit.mle import maximise
from jaxssm.fit.objective import ProblemData
from jaxssm.fit.search import SearchResult
from jaxssm.fit.space import Space
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.mcmc.variances import invert_bartlett_factor
from jaxssm.models.common.fit import Estimate
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.paths import covariance_root
from jaxssm.models.common.specification import Problem
from jaxssm.programs.trees import array_namespace
from jaxssm.var.equations import unit_triangle
from jaxssm.var.gap_plan import interpolate_gaps
from jaxssm.var.regression import LeastSquares, build_lag_regression, least_squares

if TYPE_CHECKING:
    from jaxssm.models.constant_var.model import VAR

# The search that measures the curvature starts at the estimates, and so needs few steps.
_MAX_ITERATIONS_FROM_ESTIMATES = 500


def _filled_regression(model: "VAR", inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    frame = inputs.frame
    filled = interpolate_gaps(frame.to_numpy(), model.lags, model._aggregation(frame.columns))
    return build_lag_regression(filled, model.lags, model._exogenous(inputs))


def regress_filled_data(model: "VAR", inputs: Inputs) -> LeastSquares:
    """Returns least squares on the data, with any gaps interpolated."""
    return least_squares(*_filled_regression(model, inputs))


def _check_determined(model: "VAR", inputs: Inputs) -> None:
    """Raises unless least squares has one solution, and leaves errors of full rank."""
    frame = inputs.frame
    y, x = _filled_regression(model, inputs)
    columns = np.column_stack([x, y])
    counts = frame.iloc[model.lags :].count()
    if counts.min() < columns.shape[1]:
        raise ValueError(
            f"Least squares needs {columns.shape[1]} values of each series after the first "
            f"{model.lags} rows, and {counts.idxmin()!r} has {counts.min()}. Take fewer lags or "
            "series, or use fit, whose prior makes up for it."
        )
    unit_columns = columns / np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
    new_parts = np.abs(np.diag(np.linalg.qr(unit_columns, mode="r")))
    is_collinear = new_parts < 100 * len(y) * np.finfo(float).eps
    if is_collinear.any():
        name = [*model._regressor_names(frame), *frame.columns][is_collinear.argmax()]
        raise ValueError(
            f"{name!r} is an exact combination of other series, lags and regressors, so least "
            "squares has no single solution. Drop that series or regressor."
        )


def _estimate_complete(regression: LeastSquares, periods: int) -> Estimate:
    """Returns the estimates of maximum likelihood for data without gaps, in closed form."""
    coefficients, cov, inverse_gram = regression
    n = len(cov)
    variances = np.diag(cov)
    errors = {
        "coefficients": np.sqrt(np.outer(variances, np.diag(inverse_gram))),
        "obs_cov": np.sqrt((np.outer(variances, variances) + cov**2) / periods),
    }
    log_likelihood = -periods * (np.linalg.slogdet(2 * np.pi * cov).logabsdet + n) / 2
    values = {"coefficients": coefficients, "obs_cov": cov}
    num_params = coefficients.size + n * (n + 1) // 2
    return Estimate(values, errors, float(log_likelihood), num_params, Status.CONVERGED)


class _WhitenedLikelihood(NamedTuple):
    """The negative log-likelihood, as a `LossFunction`, in coordinates that would be independent
    and of about unit variance if the interpolated gaps were data.

    Attributes:
        start: the coefficients at the origin, (n, k).
        error_root, regressor_root: square roots of the errors' covariance there, (n, n), and of
            the inverse of xᵀx, (k, k).
        cov_unit: a step in the coordinates of the covariance, 1 / √T.
    """

    problem: Problem
    space: Space
    start: np.ndarray
    error_root: np.ndarray
    regressor_root: np.ndarray
    cov_unit: float

    def to_parameters(self, x: ArrayT) -> tuple[ArrayT, ArrayT]:
        """Returns the coefficients and the covariance at coordinates (…, size)."""
        xp = array_namespace(x)
        n, k = self.start.shape
        steps = x[..., : n * k].reshape(*x.shape[:-1], n, k)
        coefficients = xp.add(self.start, self.error_root @ steps @ self.regressor_root.T)
        # The covariance is L A D² Aᵀ Lᵀ for a unit triangle A and a diagonal D.
        log_sds, entries = xp.split(self.cov_unit * x[..., n * k :], [n], axis=-1)
        root = self.error_root @ unit_triangle(entries, n) * xp.exp(log_sds)[..., None, :]
        return coefficients, root @ root.mT

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        (y,) = data
        coefficients, cov = self.to_parameters(x)
        state_space = self.problem({"coefficients": coefficients, "obs_cov": cov})
        return -total_log_likelihood(state_space, y), jnp.append(coefficients, cov)


def _search_with_gaps(
    model: "VAR", inputs: Inputs, start: LeastSquares, max_iterations: int
) -> tuple[_WhitenedLikelihood, SearchResult]:
    """Maximises the exact likelihood of the values that are observed."""
    n, k = start.coefficients.shape
    specification = model._specification(inputs, {"coefficients": (n, k), "obs_cov": (n, n)}, {})
    problem = specification.problem(specification.padded_length(specification.periods, None))
    size = n * k + n * (n + 1) // 2
    likelihood = _WhitenedLikelihood(
        problem=problem._replace(y=None),
        space=Space({"x": dist.constraints.real}, {"x": (size,)}),
        start=start.coefficients,
        error_root=np.linalg.cholesky(start.cov),
        regressor_root=covariance_root(start.inverse_gram),
        cov_unit=specification.periods**-0.5,
    )
    return likelihood, maximise(likelihood, (problem.y,), np.zeros(size), max_iterations)


def _estimate_with_gaps(
    model: "VAR", inputs: Inputs, start: LeastSquares, max_iterations: int
) -> Estimate:
    """Returns the estimates of maximum likelihood for data with gaps."""
    _, outcome = _search_with_gaps(model, inputs, start, max_iterations)
    reported = Space({}, {"coefficients": start.coefficients.shape, "obs_cov": start.cov.shape})
    return Estimate(
        values=reported.split_by_name(outcome.values),
        errors=reported.split_by_name(outcome.std_errors),
        log_likelihood=-float(outcome.end_state.loss),
        num_params=len(outcome.end_state.x),
        status=Status(int(outcome.status)),
    )


def estimate(model: "VAR", inputs: Inputs, max_iterations: int) -> Estimate:
    """Returns the estimates, with the correction for degrees of freedom."""
    _check_determined(model, inputs)
    regression = regress_filled_data(model, inputs)
    periods = len(inputs.frame) - model.lags
    if model._has_gaps(inputs.frame):
        maximum = _estimate_with_gaps(model, inputs, regression, max_iterations)
    else:
        maximum = _estimate_complete(regression, periods)
    correction = periods / (periods - regression.coefficients.shape[1])
    errors = {
        "coefficients": maximum.errors["coefficients"] * correction**0.5,
        "obs_cov": maximum.errors["obs_cov"] * correction,
    }
    values = maximum.values | {"obs_cov": maximum.values["obs_cov"] * correction}
    return maximum._replace(values=values, errors=errors)


def sample_estimates(
    model: "VAR", inputs: Inputs, estimates: LeastSquares, degrees: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns draws of the coefficients, (count, n, k), and of the covariance, (count, n, n), that
    reflect the errors of the estimates. The seed is fixed.

    Without gaps they are the posterior's under a flat prior. With gaps they are normal in the
    search's coordinates, with the inverse of the likelihood's curvature as their covariance.

    Args:
        estimates: with the corrected covariance.
        degrees: the periods less the regressors.
    """
    rng = np.random.default_rng(0)
    n, k = estimates.coefficients.shape
    if model._has_gaps(inputs.frame):
        likelihood, outcome = _search_with_gaps(
            model, inputs, estimates, _MAX_ITERATIONS_FROM_ESTIMATES
        )
        if outcome.status != Status.CONVERGED:
            raise ValueError(
                "The likelihood of these data has no clear maximum, so the estimates have no "
                "bands. Use fit, whose prior makes up for it."
            )
        root = covariance_root(outcome.cov) * np.sqrt((degrees + k) / degrees)
        return likelihood.to_parameters(rng.standard_normal((count, len(root))) @ root.T)
    chi_squares = rng.chisquare(degrees - np.arange(n), (count, n))
    bartlett = invert_bartlett_factor(chi_squares, rng.standard_normal((count, n, n)))
    roots = np.linalg.cholesky(degrees * estimates.cov) @ bartlett
    regressor_root = covariance_root(estimates.inverse_gram)
    coefficients = rng.standard_normal((count, n, k))
    for chunk in split_into_chunks(count, n * k):
        deviations = roots[chunk] @ coefficients[chunk] @ regressor_root.T
        coefficients[chunk] = estimates.coefficients + deviations
    return coefficients, roots @ roots.mT
