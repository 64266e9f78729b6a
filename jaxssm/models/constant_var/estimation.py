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

from jaxssm.fit.convergence import Status
from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.fit.mle import maximise
from jaxssm.fit.objective import ProblemData
from jaxssm.fit.space import Space
from jaxssm.linalg.small import matmul
from jaxssm.models.common.fit import Estimate
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.specification import Problem
from jaxssm.var.gap_plan import interpolate_gaps
from jaxssm.var.regression import LeastSquares, build_lag_regression, least_squares

if TYPE_CHECKING:
    from jaxssm.models.constant_var.model import VAR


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
        error_root, regressor_root: Cholesky factors of the errors' covariance there, (n, n), and of
            the inverse of xᵀx, (k, k).
        cov_unit: a step in the coordinates of the covariance, 1 / √T.
    """

    problem: Problem
    space: Space
    start: np.ndarray
    error_root: np.ndarray
    regressor_root: np.ndarray
    cov_unit: float

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        (y,) = data
        n, k = self.start.shape
        steps = x[: n * k].reshape(n, k)
        coefficients = self.start + matmul(matmul(self.error_root, steps), self.regressor_root.T)
        square = jnp.zeros((n, n)).at[np.tril_indices(n)].set(self.cov_unit * x[n * k :])
        relative_root = jnp.tril(square, -1) + jnp.diag(jnp.exp(jnp.diagonal(square)))
        root = matmul(self.error_root, relative_root)
        cov = matmul(root, root.T)
        state_space = self.problem({"coefficients": coefficients, "obs_cov": cov})
        return -total_log_likelihood(state_space, y), jnp.append(coefficients, cov)


def _estimate_with_gaps(
    model: "VAR", inputs: Inputs, start: LeastSquares, max_iterations: int
) -> Estimate:
    """Maximises the exact likelihood of the values that are observed."""
    n, k = start.coefficients.shape
    shapes: dict[str, tuple[int, ...]] = {"coefficients": (n, k), "obs_cov": (n, n)}
    specification = model._specification(inputs, shapes, {})
    problem = specification.problem(specification.padded_length(specification.periods, None))
    num_params = n * k + n * (n + 1) // 2
    likelihood = _WhitenedLikelihood(
        problem=problem._replace(y=None),
        space=Space({"x": dist.constraints.real}, {"x": (num_params,)}),
        start=start.coefficients,
        error_root=np.linalg.cholesky(start.cov),
        regressor_root=np.linalg.cholesky(start.inverse_gram),
        cov_unit=specification.periods**-0.5,
    )
    outcome = maximise(likelihood, (problem.y,), np.zeros(num_params), max_iterations)
    reported = Space({}, shapes)
    return Estimate(
        values=reported.split_by_name(outcome.values),
        errors=reported.split_by_name(outcome.std_errors),
        log_likelihood=-float(outcome.end_state.loss),
        num_params=num_params,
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
