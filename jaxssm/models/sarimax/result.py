"""The results of a `SARIMAX`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.fit.lanes import take
from jaxssm.kalman import arma
from jaxssm.kalman.moments import recursive_residuals
from jaxssm.linalg.small import mm
from jaxssm.models.common import tables
from jaxssm.models.common.checking import Scores
from jaxssm.models.common.forecasting import check_forecast
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.predictive import normal_mixture
from jaxssm.models.common.ready_made import OwnEngine
from jaxssm.models.sarimax import boundary, engine
from jaxssm.models.sarimax.engine import Orders
from jaxssm.models.sarimax.series import (
    Series,
    design,
    differenced,
    free_gaps,
    observed_rows,
    series_of,
)
from jaxssm.native import random
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import padded, shared_count
from jaxssm.spec.polynomials import lag_polynomials

_CANDIDATES = 256  # for an outlier or a break, that are weighed at once


def _one_step(orders: Orders, values: dict, series: Series) -> tuple[Array, Array]:
    """The standardised errors of prediction, and their standard deviations."""
    own, weights = engine.given_data(orders, values, series)
    rows = jnp.column_stack([own.errors[:, : own.gaps], mm(own.errors, weights[:, 0])])
    errors, inflation = recursive_residuals(rows)
    return errors / values["var"] ** 0.5, jnp.sqrt(values["var"] * own.variances) * inflation


def _scores(orders: Orders, values: dict, series: Series, candidates: Array) -> Array:
    """The slope and the curvature of the log-likelihood in each further regressor."""
    own, weights = engine.given_data(orders, values, series)
    ar, ma = map(jnp.asarray, lag_polynomials(values, orders.period))
    white = arma.filtered(ar, ma, candidates)[0] / jnp.sqrt(own.variances)[:, None]
    white, known = jnp.where(jnp.isnan(series.y), 0, white), own.errors[:, :-1]
    if known.size:
        half = jax.scipy.linalg.solve_triangular(own.root[:-1, :-1], known.T, lower=True)
        white -= mm(half.T, mm(half, white))
    return (
        jnp.stack([mm(white.T, mm(own.errors, weights[:, 0])), jnp.sum(white**2, 0)])
        / values["var"]
    )


def _gaps(orders: Orders, values: dict, series: Series) -> Array:
    """(gaps, 1 + gaps): the means of the data there, and their loadings."""
    own, weights = engine.given_data(orders, values, series)
    return weights[: own.gaps].at[:, 0].add(-series.origin[: own.gaps])


def _gaps_of_draw(orders: Orders, series: Series, key: Array, draw: dict) -> Array:
    own = _gaps(orders, draw, series)
    return mm(own, jnp.append(1, random.normal(key, (len(own),), own.dtype)))


def _path_of_draw(orders: Orders, data: tuple, key: Array, draw: dict) -> Array:
    size = data[0].others.shape[1] - orders.coefficients + len(data[1])
    return engine.forecast_paths(orders, draw, data, random.normal(key, (size, 1), data[1].dtype))


def _deviances_of_draw(orders: Orders, series: Series, key: Array, draw: dict) -> Array:
    errors, spreads = _one_step(orders, draw, series)
    return jnp.where(jnp.isnan(errors), 0, errors**2 + 2 * jnp.log(spreads))


def _moments_of_draw(orders: Orders, data: tuple, key: Array, draw: dict) -> Array:
    return engine.forecast_moments(orders, draw, data)


class _Shared(OwnEngine):
    @property
    def _path_names(self) -> tuple[str, ...]:
        return "signal", "components"

    @property
    def _orders(self) -> Orders:
        return Orders.of(self.model)

    def _series(self, rows: slice = slice(None)) -> Series:
        return series_of(self.model, self._inputs, rows)

    def _design(self) -> np.ndarray:
        return design(self.model, self._known.get("regressors"), 0, len(self.data))

    def _with_future_design(self, future: Future) -> tuple[Series, np.ndarray]:
        steps, x = future.steps, future.known.get("regressors")
        x = design(self.model, None if x is None else x[-steps:], len(self.data), steps)
        rows = slice(observed_rows(self._inputs).start, None)
        return self._series(rows), padded(x, shared_count(steps))

    def _path_values(
        self, name: str, coefficients: Any, gaps: np.ndarray
    ) -> tuple[np.ndarray, list]:
        """A path's values (…, T, k), from the coefficients and the values in the gaps."""
        y, names = self.data.to_numpy()[:, 0], self.model._coefficient_names
        effects = self._design() * np.asarray(coefficients)[..., None, :]
        filled = np.broadcast_to(y, (*gaps.shape[:-1], len(y))).copy()
        is_gap = free_gaps(self.model, y)
        filled[..., is_gap] = gaps[..., : is_gap.sum()]
        errors = filled - effects.sum(axis=-1)
        if (x := self._known.get("regressors")) is not None:
            effects[..., len(names) - x.shape[1] :] += 0 * x
        if name == "signal":
            return (errors + effects.sum(axis=-1))[..., None], list(self.data.columns)
        return np.concatenate([effects, errors[..., None]], axis=-1), [*names, "arima"]

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        rows = observed_rows(self._inputs)
        series, found = self._series(rows), np.full((2, len(self.data), 1), np.nan)
        with self._computing():
            own = np.asarray(run(_one_step, self._orders, self._point(), series))
        first = rows.start + len(series.last)
        found[:, first : rows.stop, 0] = own[:, : rows.stop - first]
        return self.data.to_numpy() - found[0] * found[1], found[0] + 0 * self.data.to_numpy()

    def _auxiliary(self) -> dict[tuple[str, Any], Scores]:
        rows, found = observed_rows(self._inputs), {}
        series, periods, values = self._series(rows), np.arange(len(self.data)), self._point()
        for kind, shape in ("outlier", np.equal), ("break", np.greater_equal):
            parts = []
            for first in range(0, len(periods), _CANDIDATES):
                pulses = shape(periods[rows, None], first + np.arange(_CANDIDATES)).astype(float)
                pulses = padded(differenced(self.model, pulses), len(series.y), 0)
                with self._computing():
                    parts.append(run(_scores, self._orders, values, series, pulses))
            found[kind, self.data.columns[0]] = Scores(*np.hstack(parts)[:, : len(periods)])
        return found


class SARIMAXDraws(_Shared):
    """A `Result` of `SARIMAX.fit`."""

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        draws = self._draws(-1)
        gaps = self._map(_gaps_of_draw, (self._orders, self._series()), draws)
        paths, names = self._path_values(name, draws.get("coefficients", gaps[..., :0]), gaps)
        return tables.from_draws(paths, self._times, names, prob)

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        shared = self._orders, self._with_future_design(future)
        return self._map(_path_of_draw, shared, self._draws(-1), seed)[:, :, : future.steps]

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        shared = self._orders, self._with_future_design(future)
        moments = self._map(_moments_of_draw, shared, self._draws(-1))[..., : len(actual), None]
        return normal_mixture(actual, moments[:, :, 0], moments[:, :, 1])

    def _check_weighable(self) -> None:
        """It always is."""

    def _integrated(self, key: Array, values: dict[str, Any], paths: Any) -> Array:
        """With the constant of the diffuse likelihood, so that it compares with a `Structural`."""
        series = self._series(observed_rows(self._inputs))
        return (
            engine.log_likelihood(self._orders, values, series) - len(series.last) * LOG_TWO_PI / 2
        )

    def _terms(self, draws: dict[str, Any]) -> np.ndarray:
        rows, terms = observed_rows(self._inputs), np.zeros((*draws["var"].shape, len(self.data)))
        series = self._series(rows)
        first = rows.start + len(series.last)
        deviances = self._map(_deviances_of_draw, (self._orders, series), draws)
        terms[..., first : rows.stop] = deviances[..., : rows.stop - first]
        return -0.5 * (terms + LOG_TWO_PI)

    def _given(self, inputs: Inputs) -> Any:
        return self._with_groups(inputs, {})


class SARIMAXEstimate(_Shared, LikelihoodResult):
    """A `LikelihoodResult` of `SARIMAX.fit_mle`."""

    @property
    def _criteria_kind(self) -> str:
        return (
            f"SARIMAX with differences that use up {len(self.model.component._differences)} values"
        )

    def _notes(self) -> list[str]:
        return [*super()._notes(), *boundary.notes(take(self.params, None), 1)[0].splitlines()]

    def _sample_size(self) -> int:
        used = len(self.model.component._differences) - len(self._blind_spots.pinned)
        return super()._sample_size() - used

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        with self._computing():
            gaps = np.asarray(run(_gaps, self._orders, self._point(), self._series()))
        coefficients = self.params.get("coefficients", np.zeros(0))
        mean, names = self._path_values(name, coefficients, gaps[:, 0])
        var, missing = np.zeros_like(mean), free_gaps(self.model, self.data.to_numpy()[:, 0])
        var[missing, -1] = np.sum(gaps[:, 1:] ** 2, axis=1)[: missing.sum()]
        if name == "components" and len(coefficients):
            var[:, :-1] = (self._design() * self.std_errors["coefficients"]) ** 2
        return tables.from_moments(mean, var, self._times, names, prob)

    def _bands(self, future: Future, prob: float) -> tables.Columns:
        with self._computing():
            data = self._with_future_design(future)
            moments = run(engine.forecast_moments, self._orders, self._point(), data)
        mean, var = check_forecast(np.asarray(moments)[:, : future.steps, None])
        return tables.normal_bands(mean, var, prob)

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        (series, x), steps = self._with_future_design(future), future.steps
        size = series.others.shape[1] - self._orders.coefficients + len(x)
        normals = np.random.default_rng(seed).normal(size=(size, count or 1))
        paths = run(engine.forecast_paths, self._orders, self._point(), (series, x), normals)
        return np.asarray(paths).T[None, :, :steps, None]

    def _likelihood_of(self, inputs: Inputs) -> float:
        series = series_of(self.model, inputs, observed_rows(inputs))
        return float(run(engine.log_likelihood, self._orders, self._point(), series))
