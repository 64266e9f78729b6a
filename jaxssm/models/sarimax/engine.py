"""The likelihood and the forecasts of a `SARIMAX`, by generalised least squares.

The ARMA filter turns each column of a `DifferencedSeries` into standardised errors of prediction.
Everything then follows from the Cholesky factor R of their cross products. With n values, less the
gaps, and the weights w = (the least-squares coefficients − β, 1),

    −2 log L = n log(2 π σ²) + log_det + |R' w|² / σ²

where R is cut to the regressors and y. Its block for the gaps, which are integrated out, is in
`log_det`.
"""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, Params
from jaxssm.fit.objective import ProblemData
from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.kalman import arma
from jaxssm.linalg import solving
from jaxssm.linalg.small import mm
from jaxssm.models.sarimax.series import DifferencedSeries
from jaxssm.native import axes
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.polynomials import differencing_polynomial, lag_polynomials

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX

# What a forecast takes: a series, and the design (steps, k) of the periods after it.
ForecastData: TypeAlias = tuple[DifferencedSeries, AnyArray]


class Orders(NamedTuple):
    """The settings that shape a program. The ARMA orders are in the shapes of the parameters."""

    differences: int
    seasonal_differences: int
    period: int
    num_coefficients: int  # of the regression, the constant or the drift included

    @classmethod
    def from_model(cls, model: "SARIMAX") -> "Orders":
        _, differences, _ = model.order
        _, seasonal_differences, _, period = model.seasonal_order
        return cls(differences, seasonal_differences, period, len(model._coefficient_names))

    def count_gaps(self, series: DifferencedSeries) -> int:
        """Returns the number of the series' columns that are for gaps, the spare ones included."""
        return series.columns.shape[1] - self.num_coefficients


class _SumsOfSquares(NamedTuple):
    """A series' sums of squares at some ARMA coefficients, for innovations of variance one."""

    root: Array  # R, the lower Cholesky factor of the standardised errors' products
    num_observations: Array  # less the gaps, and those that the differences use up
    log_det: Array  # of their covariance
    excess: Array  # as in `arma.ErrorSums`


class FilteredColumns(NamedTuple):
    """A series' errors of prediction at some ARMA coefficients, for innovations of variance one."""

    errors: Array  # (L, columns), standardised; zero after the end
    variances: Array  # (L,), of the errors before they were standardised
    root: Array  # R, the lower Cholesky factor of the standardised errors' products
    num_gaps: int
    predictor: arma.Predictor  # after the last row


def _expand_polynomials(
    orders: Orders, params: Params, series: DifferencedSeries
) -> tuple[Array, Array]:
    """Returns the AR and the MA coefficients, each with its seasonal factor multiplied in."""
    ar, ma = lag_polynomials(params, orders.period)
    return jnp.asarray(ar, series.y.dtype), jnp.asarray(ma, series.y.dtype)


def _factor_products(products: Array) -> tuple[Array, Array]:
    """Returns their Cholesky factor, and which columns are spare. Those get a pivot of one."""
    is_spare = jnp.diagonal(products) == 0
    return solving.cholesky(products + jnp.diag(is_spare)), is_spare


def _sum_squares(orders: Orders, params: Params, series: DifferencedSeries) -> _SumsOfSquares:
    num_gaps = orders.count_gaps(series)
    columns = jnp.concatenate([series.columns, series.y], axis=1)
    ar, ma = _expand_polynomials(orders, params, series)
    log_det, products, excess = arma.error_sums(ar, ma, columns)
    root, is_spare = _factor_products(products)
    log_det += 2 * jnp.sum(jnp.log(jnp.diagonal(root)[:num_gaps]))
    num_observations = jnp.sum(~jnp.isnan(series.y)) - jnp.sum(~is_spare[:num_gaps])
    return _SumsOfSquares(root, num_observations.astype(columns.dtype), log_det, excess)


def _filter_columns(orders: Orders, params: Params, series: DifferencedSeries) -> FilteredColumns:
    is_in_sample = ~jnp.isnan(series.y)
    columns = jnp.concatenate([series.columns, jnp.where(is_in_sample, series.y, 0)], axis=1)
    ar, ma = _expand_polynomials(orders, params, series)
    first_predictor = arma.first_predictor(ar, ma, columns.shape[1])
    errors, variances, predictor = arma.scan_filter(
        ar, first_predictor, columns, is_in_sample.sum()
    )
    errors, variances = arma.standardize_errors(errors, variances, is_in_sample[:, 0])
    root, _ = _factor_products(mm(errors.T, errors))
    return FilteredColumns(errors, variances, root, orders.count_gaps(series), predictor)


def _residual_weights(params: Params, series: DifferencedSeries, num_gaps: int) -> Array:
    """Returns w, (k + 1,): the weights of the regressors and y that give the ARMA's values."""
    coefficients = params.get("coefficients", np.zeros(0, series.y.dtype))
    return jnp.append(series.ols_coefficients[num_gaps:] - coefficients, 1)


def log_likelihood(orders: Orders, params: Params, series: DifferencedSeries) -> Array:
    """Returns the exact log-likelihood of the differences, by the formula at the top."""
    sums = _sum_squares(orders, params, series)
    num_gaps = orders.count_gaps(series)
    root = sums.root[num_gaps:, num_gaps:]
    squares = jnp.sum(mm(root.T, _residual_weights(params, series, num_gaps)) ** 2)
    normaliser = sums.num_observations * (LOG_TWO_PI + jnp.log(params["var"])) + sums.log_det
    return -0.5 * (normaliser + squares / params["var"])


class ProfileLoss(NamedTuple):
    """The search's `LossFunction`: minus the log-likelihood, with β and σ² at their best values.

    The likelihood often rises until an AR root is on the unit circle, where it cannot be computed.
    A penalty stops the search just short of that, and is zero elsewhere.

    It reports one vector: the log-likelihood, the ARMA coefficients, the best β and σ², and then
    the variances that the estimates of those two would have if the ARMA coefficients were known.
    """

    orders: Orders
    space: Space  # of the ARMA coefficients

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        series = DifferencedSeries(*data)
        params = self.space.constrain(x)
        root, num_observations, log_det, excess = _sum_squares(self.orders, params, series)
        var = root[-1, -1] ** 2 / num_observations
        loss = 0.5 * (num_observations * (LOG_TWO_PI + 1 + jnp.log(var)) + log_det)

        num_gaps = self.orders.count_gaps(series)
        coefficients = series.ols_coefficients[num_gaps:]
        coefficient_vars = x[:0]
        if self.orders.num_coefficients:
            regressors = slice(num_gaps, -1)
            inverse_root = solving.inverse(root[regressors, regressors]).T
            coefficients = coefficients + mm(inverse_root, root[-1, regressors])
            coefficient_vars = var * jnp.sum(inverse_root**2, axis=1)
        arma_coefficients = [flatten_parameters(params)] if params else []
        estimates = [-loss, *arma_coefficients, coefficients, var]
        report = jnp.hstack([*estimates, coefficient_vars, 2 * var**2 / num_observations])
        return loss + excess**3, report.astype(x.dtype)


def condition_on_data(
    orders: Orders, params: Params, series: DifferencedSeries
) -> tuple[FilteredColumns, Array]:
    """Returns the filtered columns, and weights (columns, 1 + gaps) that combine them.

    The first combination is the mean of the regression's errors given the data. The others are how
    those errors load on a standard normal for each gap.
    """
    filtered = _filter_columns(orders, params, series)
    num_gaps = filtered.num_gaps
    residual_weights = _residual_weights(params, series, num_gaps)
    regression_rows = jnp.pad(residual_weights[:, None], ((0, 0), (0, num_gaps)))
    if not num_gaps:
        return filtered, regression_rows
    inverse_root = solving.inverse(filtered.root[:num_gaps, :num_gaps]).T
    gap_means = -mm(inverse_root, mm(filtered.root[num_gaps:, :num_gaps].T, residual_weights))
    gap_rows = jnp.column_stack([gap_means, jnp.sqrt(params["var"]) * inverse_root])
    return filtered, jnp.vstack([gap_rows, regression_rows])


def _continue_levels(
    orders: Orders, ar: Array, predictor: arma.Predictor, last_levels: Array, shocks: Array
) -> Array:
    """Returns future paths (steps, paths) of the regression's errors, with the differences undone.

    The predictor's states, the `last_levels` and the `shocks` each have a column for each path.
    """
    changes = arma.continue_series(ar, predictor, shocks)
    lag_weights = differencing_polynomial(
        orders.differences, orders.seasonal_differences, orders.period
    )
    lag_weights = lag_weights.astype(shocks.dtype)
    if not len(lag_weights):
        return changes

    def step(past_levels: Array, change: Array) -> tuple[Array, Array]:
        level = change + jnp.sum(past_levels.T * lag_weights, axis=1)
        return jnp.vstack([level, past_levels[:-1]]), level

    _, levels = axes.scan(step, last_levels, changes)
    return levels


def _regression_effect(params: Params, x: AnyArray) -> Array:
    """Returns x β, (steps,). A model without β has no columns in x, so its empty row stands in."""
    return mm(x, params.get("coefficients", x[0]))


def forecast_moments(orders: Orders, params: Params, data: ForecastData) -> Array:
    """Returns the means and the variances of the forecasts, (2, steps).

    From one horizon to the next, the errors' covariance gains the square of the response to the
    first shock, and loses that of the response to the predictor's `cov_change_root`. So two paths
    give the variances, with one further path for each gap. The paths are in the order: the mean,
    the gaps, the first shock, that root.
    """
    series, x = data
    sd = jnp.sqrt(params["var"])
    filtered, weights = condition_on_data(orders, params, series)
    weights = jnp.pad(weights, ((0, 0), (0, 2)))
    predictor = filtered.predictor
    states = mm(predictor.states, weights)
    states = states.at[:, -1].set(sd * predictor.cov_change_root / jnp.sqrt(predictor.variance))
    shocks = jnp.zeros((len(x), weights.shape[1]), x.dtype).at[0, -2].set(sd)
    ar, _ = _expand_polynomials(orders, params, series)
    last_levels = mm(series.last_levels, weights)
    paths = _continue_levels(orders, ar, predictor._replace(states=states), last_levels, shocks)
    var_from_shocks = jnp.cumsum(paths[:, -2] ** 2 - jnp.pad(paths[:-1, -1], (1, 0)) ** 2)
    mean = paths[:, 0] + _regression_effect(params, x)
    var_from_gaps = jnp.sum(paths[:, 1:-2] ** 2, axis=1)
    return jnp.stack([mean, var_from_shocks + var_from_gaps])


def forecast_paths(orders: Orders, params: Params, data: ForecastData, normals: Array) -> Array:
    """Returns draws (steps, paths) of the future, from standard normals (gaps + steps, paths)."""
    series, x = data
    filtered, weights = condition_on_data(orders, params, series)
    path_weights = weights[:, :1] + mm(weights[:, 1:], normals[: filtered.num_gaps])
    predictor = filtered.predictor._replace(states=mm(filtered.predictor.states, path_weights))
    ar, _ = _expand_polynomials(orders, params, series)
    shocks = jnp.sqrt(params["var"]) * normals[filtered.num_gaps :]
    paths = _continue_levels(orders, ar, predictor, mm(series.last_levels, path_weights), shocks)
    return paths + _regression_effect(params, x)[:, None]
