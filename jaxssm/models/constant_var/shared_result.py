"""What the results of a `VAR` share, whether they hold draws or estimates.

Both are read through `_var_draws`. An estimate is there a single draw.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.aliases import Params
from jaxssm.kalman.moments import predict_one_step
from jaxssm.linalg.small import diagonal
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.quarterly import MixedFrequencyResult
from jaxssm.models.common.specification import Problem
from jaxssm.models.common.var_gaps import GapMethods
from jaxssm.models.constant_var import simulation
from jaxssm.models.constant_var.simulation import ForecastModel, ForecastWindow
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import pad_to_length
from jaxssm.spec.kinds import linear_system
from jaxssm.var import gap_plan
from jaxssm.var.equations import factor_errors, unit_triangle
from jaxssm.var.regression import build_lag_regression

if TYPE_CHECKING:
    from jaxssm.models.constant_var.model import VAR

# The printed table of coefficients has at most so many rows and columns.
_MAX_PRINTED_ROWS = 40
_MAX_PRINTED_COLUMNS = 7


def _filter_one_step(problem: Problem, params: Params) -> tuple[Array, Array]:
    return predict_one_step(linear_system(problem(params), problem.y))


class VARResultBase(GapMethods, MixedFrequencyResult):
    """The parameters of a `VAR` as arrays, its residuals, and the steps of its forecasts."""

    model: "VAR"

    def _var_draws(self) -> dict[str, np.ndarray]:
        """Returns the draws that have paths, (chains, draws, …), by their names in `idata`."""
        raise NotImplementedError

    def _factored_errors(self, periods: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Returns draws of the unit lower triangle A, (chains, draws, n, n), and of the variances
        of the independent shocks A e, (chains, draws, periods, n).

        The periods count from the first after the lags. Constant variances have one period, and
        Student-t shocks have their squared scales.
        """
        draws = self._var_draws()
        if "obs_cov" in draws:
            triangle, variances = factor_errors(draws["obs_cov"])
            return triangle, variances[:, :, None]
        log_variances = draws["log_volatility"][:, :, periods]
        entries = draws.get("contemporaneous", np.zeros((*log_variances.shape[:2], 0)))
        return unit_triangle(entries, self.data.shape[1]), np.exp(log_variances)

    @property
    def _exogenous(self) -> np.ndarray:
        """The regressors, (all rows, m)."""
        return self.model._exogenous(self._inputs)

    # The print.

    def _format_coefficients(self, centres: np.ndarray, spreads: np.ndarray) -> str:
        """Returns a table with a column for each equation, from arrays (n, k). Of a large VAR it
        has the first equations and lags."""
        names = self.model._regressor_names(self.data)
        n, k = centres.shape
        end_of_lags = 1 + n * self.model.lags
        rows = [*range(min(end_of_lags, _MAX_PRINTED_ROWS)), *range(end_of_lags, k)]
        cells: dict[Hashable, list[str]] = {}
        for column, label in enumerate(self.data.columns[:_MAX_PRINTED_COLUMNS]):
            pairs = zip(centres[column, rows], spreads[column, rows], strict=True)
            cells[label] = [f"{centre:.3g} ({spread:.2g})" for centre, spread in pairs]
        table = pd.DataFrame(cells, [names[row] for row in rows])
        if table.shape == (k, n):
            return table.to_string()
        return f"{table.to_string()}\nThis shows {table.size:,} of the {n * k:,} in .coefficients."

    def _notes(self) -> list[str]:
        notes = super()._notes()
        unaggregated = self.data.drop(columns=list(self.model._quarterly_series))
        num_missing = unaggregated.isna().to_numpy().sum()
        if num_missing:
            notes.append(f'Missing values: {num_missing:,}. paths("data") has their bands.')
        for label, method in self.model._quarterly_series.items():
            notes.append(f"{label!r} is quarterly, with aggregation={method!r}.")
        return notes

    # Residuals.

    def _error_covariances(self) -> np.ndarray:
        """Returns a point estimate of the errors' covariance, (n, n) or (periods, n, n)."""
        draws = self._var_draws()
        if "obs_cov" in draws:
            return draws["obs_cov"].mean(axis=(0, 1))
        triangle, variances = self._factored_errors()
        inverse = np.linalg.inv(triangle.mean(axis=(0, 1)))
        return inverse * variances.mean(axis=(0, 1))[:, None] @ inverse.T

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        coefficients = self._var_draws()["coefficients"].mean(axis=(0, 1))
        cov = self._error_covariances()
        if not self._is_unknown.any():
            y, x = build_lag_regression(self.data.to_numpy(), self.model.lags, self._exogenous)
            fitted = x @ coefficients.T
            return fitted, (y - fitted) / np.sqrt(diagonal(cov))
        problem = self._problem(None)._replace(names=("coefficients", "obs_cov"))
        if cov.ndim == 3:
            cov = pad_to_length(cov, len(problem.y))
        with self._use_float64():
            params = {"coefficients": coefficients, "obs_cov": cov}
            fitted, residuals = map(np.asarray, run(_filter_one_step, problem, params))
        periods = len(self._state_periods)
        return fitted[:periods], residuals[:periods]

    def _residuals_for_outliers(self) -> np.ndarray | None:
        return None if self._is_unknown.any() else super()._residuals_for_outliers()

    # Forecasts.

    def _check_conditioning(self) -> None:
        """Does nothing, since every `VAR` takes conditions."""

    def _future_exogenous(self, future: Future) -> np.ndarray:
        """Returns the regressors of the data's rows and then of the forecast's."""
        return future.regressors.get("regressors", np.zeros((len(self.data) + future.steps, 0)))

    def _build_window(self, future: Future, first_row: int | None = None) -> ForecastWindow:
        """Returns the data from a row on, with a forecast's periods. By default they start at the
        last known lags, since nothing earlier is linked to the forecast."""
        lags = self.model.lags
        y = self.data.to_numpy()
        if first_row is None:
            first_row = gap_plan.find_last_anchor(y, lags, self._aggregation)
        free_rows = np.full((future.steps, y.shape[1]), np.nan)
        rows = np.vstack([y[first_row:], free_rows if future.given is None else future.given])
        plan = gap_plan.plan_gaps(rows, lags, self._aggregation)
        exogenous = self._future_exogenous(future)[first_row + lags :]
        return ForecastWindow(plan, exogenous, self._aggregation, future.steps)

    def _iterate_from_data(
        self, model: ForecastModel, future: Future, normals: np.ndarray
    ) -> np.ndarray:
        """Returns the paths, (chains, draws, steps, n), that standardised shocks of that shape give
        from each draw's last rows of data."""
        span = max([self.model.lags, *map(len, self._aggregation.values())])
        errors = normals * np.sqrt(model.shock_variances) @ np.linalg.inv(model.triangle).mT
        exogenous = self._future_exogenous(future)[len(self.data) :]
        past = self._completed_data(-span)
        paths = simulation.iterate_draws(model.coefficients, past, exogenous, errors)
        return gap_plan.aggregate_months(paths, self._aggregation)[:, :, span:]
