"""The likelihood and the forecasts of a `SARIMAX`, by generalised least squares on its `Series`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.objective import Data
from jaxssm.fit.space import Params, Space, joined
from jaxssm.kalman import arma
from jaxssm.linalg import solving
from jaxssm.linalg.small import mm
from jaxssm.models.sarimax.series import Series
from jaxssm.native import axes
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.polynomials import differencing, lag_polynomials


class Orders(NamedTuple):
    """What is structure."""

    differences: int
    seasonal_differences: int
    period: int
    coefficients: int

    @classmethod
    def of(cls, model: Any) -> "Orders":
        _, seasonal, _, period = model.seasonal_order
        return cls(model.order[1], seasonal, period, len(model._coefficient_names))


class Regression(NamedTuple):
    """The sums of squares of a `Series` at some ARMA coefficients, for innovations of variance
    one."""

    root: Array  # the lower Cholesky factor of the standardised errors' products
    gaps: int
    size: Array  # the number of the observations, less those that differences use up
    log_det: Array  # of their covariance
    excess: Array  # as in `arma.ErrorSums`


class Whitened(NamedTuple):
    """The same with each period's errors."""

    errors: Array  # (L, columns), standardised; zero after the end
    variances: Array  # (L,), of those before that
    root: Array
    gaps: int
    predictor: arma.Predictor  # after the last row


def _polynomials(orders: Orders, values: Params, series: Series) -> tuple[Array, Array]:
    ar, ma = lag_polynomials(values, orders.period)
    return jnp.asarray(ar, series.y.dtype), jnp.asarray(ma, series.y.dtype)


def _root(products: Array) -> tuple[Array, Array]:
    """Their Cholesky factor, in which a column of zeros has a one; and which columns those are."""
    is_spare = jnp.diagonal(products) == 0
    return solving.cholesky(products + jnp.diag(is_spare)), is_spare


def regression(orders: Orders, values: Params, series: Series) -> Regression:
    gaps = series.others.shape[1] - orders.coefficients
    columns = jnp.concatenate([series.others, series.y], axis=1)
    log_det, products, excess = arma.error_sums(*_polynomials(orders, values, series), columns)
    root, is_spare = _root(products)
    log_det += 2 * jnp.sum(jnp.log(jnp.diagonal(root)[:gaps]))
    count = jnp.sum(~jnp.isnan(series.y)) - jnp.sum(~is_spare[:gaps])
    return Regression(root, gaps, count.astype(columns.dtype), log_det, excess)


def whitened(orders: Orders, values: Params, series: Series) -> Whitened:
    seen, gaps = ~jnp.isnan(series.y), series.others.shape[1] - orders.coefficients
    columns = jnp.concatenate([series.others, jnp.where(seen, series.y, 0)], axis=1)
    ar, ma = _polynomials(orders, values, series)
    first = arma.first_predictor(ar, ma, columns.shape[1])
    errors, variances, last = arma.scanned(ar, first, columns, seen.sum())
    errors, variances = arma.standardized(errors, variances, seen[:, 0])
    return Whitened(errors, variances, _root(mm(errors.T, errors))[0], gaps, last)


def _weights(values: Params, series: Series, gaps: int) -> Array:
    """Of the regressors and y, for what is left of y."""
    coefficients = values.get("coefficients", np.zeros(0, series.y.dtype))
    return jnp.append(series.origin[gaps:] - coefficients, 1)


def log_likelihood(orders: Orders, values: Params, series: Series) -> Array:
    root, gaps, count, log_det, _ = regression(orders, values, series)
    squares = jnp.sum(mm(root[gaps:, gaps:].T, _weights(values, series, gaps)) ** 2)
    return -0.5 * (
        count * (LOG_TWO_PI + jnp.log(values["var"])) + log_det + squares / values["var"]
    )


class Profile(NamedTuple):
    """The loss in the ARMA coefficients alone, as a `Target`.

    The likelihood often rises until an AR root is on the unit circle, where it cannot be computed.
    A penalty stops the search just short of that, and is zero elsewhere.

    It reports the log-likelihood, the ARMA coefficients, the best regression coefficients and
    variance, and then the variances that those two would have if the ARMA coefficients were known.
    """

    orders: Orders
    space: Space

    def __call__(self, x: Array, data: Data) -> tuple[Array, Array]:
        series, values = Series(*data), self.space.constrain(x)
        root, gaps, count, log_det, excess = regression(self.orders, values, series)
        var = root[-1, -1] ** 2 / count
        loss = 0.5 * (count * (LOG_TWO_PI + 1 + jnp.log(var)) + log_det)
        best, spread = series.origin[gaps:], x[:0]
        if self.orders.coefficients:
            inverse = solving.inverse(root[gaps:-1, gaps:-1]).T
            best, spread = best + mm(inverse, root[-1, gaps:-1]), var * jnp.sum(inverse**2, axis=1)
        parts = [joined(values)] if values else []
        report = jnp.hstack([-loss, *parts, best, var, spread, 2 * var**2 / count])
        return loss + excess**3, report.astype(x.dtype)


def given_data(orders: Orders, values: Params, series: Series) -> tuple[Whitened, Array]:
    """With weights (columns, 1 + gaps) of the columns: for the mean of the regression's errors, and
    for how they load on a standard normal for each gap."""
    past = whitened(orders, values, series)
    gaps, weights = past.gaps, _weights(values, series, past.gaps)
    rest = jnp.pad(weights[:, None], ((0, 0), (0, gaps)))
    if not gaps:
        return past, rest
    inverse = solving.inverse(past.root[:gaps, :gaps]).T
    sizes = -mm(inverse, mm(past.root[gaps:, :gaps].T, weights))
    return past, jnp.vstack([jnp.column_stack([sizes, jnp.sqrt(values["var"]) * inverse]), rest])


def _levels_ahead(
    orders: Orders, ar: Array, predictor: arma.Predictor, last: Array, shocks: Array
) -> Array:
    """Paths (steps, k) of the regression's errors, from k columns of states and of last rows."""
    paths = arma.continued(ar, predictor, shocks)
    if not len(lags := differencing(*orders[:3]).astype(shocks.dtype)):
        return paths

    def step(past: Array, change: Array) -> tuple[Array, Array]:
        level = change + jnp.sum(past.T * lags, axis=1)
        return jnp.vstack([level, past[:-1]]), level

    return axes.scan(step, last, paths)[1]


def forecast_moments(orders: Orders, values: Params, data: tuple[Series, Array]) -> Array:
    """The means and the variances, (2, steps), from a series and its future design.

    From one horizon to the next, the errors' covariance gains the square of the response to the
    first shock, and loses that of the response to the predictor's `change`. So two paths give the
    variances, and one more for each gap.
    """
    (series, x), sd = data, jnp.sqrt(values["var"])
    past, weights = given_data(orders, values, series)
    predictor, weights = past.predictor, jnp.pad(weights, ((0, 0), (0, 2)))
    states = mm(predictor.states, weights)
    states = states.at[:, -1].set(sd * predictor.change / jnp.sqrt(predictor.variance))
    shocks = jnp.zeros((len(x), weights.shape[1]), x.dtype).at[0, -2].set(sd)
    ar, last = _polynomials(orders, values, series)[0], mm(series.last, weights)
    paths = _levels_ahead(orders, ar, predictor._replace(states=states), last, shocks)
    of_shocks = jnp.cumsum(paths[:, -2] ** 2 - jnp.pad(paths[:-1, -1], (1, 0)) ** 2)
    mean = paths[:, 0] + mm(x, values.get("coefficients", x[0]))
    return jnp.stack([mean, of_shocks + jnp.sum(paths[:, 1:-2] ** 2, axis=1)])


def forecast_paths(
    orders: Orders, values: Params, data: tuple[Series, Array], normals: Array
) -> Array:
    """(steps, k), from standard normals (gaps + steps, k)."""
    series, x = data
    past, weights = given_data(orders, values, series)
    weights = weights[:, :1] + mm(weights[:, 1:], normals[: past.gaps])
    predictor = past.predictor._replace(states=mm(past.predictor.states, weights))
    ar = _polynomials(orders, values, series)[0]
    shocks = jnp.sqrt(values["var"]) * normals[past.gaps :]
    paths = _levels_ahead(orders, ar, predictor, mm(series.last, weights), shocks)
    return paths + mm(x, values.get("coefficients", x[0]))[:, None]
