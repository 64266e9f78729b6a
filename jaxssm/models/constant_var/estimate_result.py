"""The result of a `VAR`'s `fit_mle`: least squares."""

import functools
from typing import Self

import numpy as np
import pandas as pd

from jaxssm.models.common import tables
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.constant_var import estimation, simulation
from jaxssm.models.constant_var.simulation import ForecastModel
from jaxssm.models.constant_var.structure import VARStructure
from jaxssm.programs.cache import run
from jaxssm.var.propagation import ReducedForm

# The bands of the responses rest on so many draws.
_NUM_BAND_DRAWS = 1000


class VAREstimate(VARStructure, LikelihoodResult):
    """A `LikelihoodResult` of a `VAR`. Its "obs_cov" is corrected for degrees of freedom."""

    def _var_draws(self) -> dict[str, np.ndarray]:
        estimates = self._group_arrays("estimate")
        return {name: estimate[None, None] for name, estimate in estimates.items()}

    @property
    def _fitted_periods(self) -> int:
        """The number of periods behind the estimates, which an update does not change."""
        return int(self._estimate_attributes.get("periods", len(self._state_periods)))

    def _point_estimate(self) -> dict[str, np.ndarray]:
        """Returns the parameters at which the likelihood is highest, without the correction."""
        estimates = super()._point_estimate()
        share = 1 - estimates["coefficients"].shape[1] / self._fitted_periods
        return estimates | {"obs_cov": share * estimates["obs_cov"]}

    @functools.cached_property
    def _estimate_and_band_draws(self) -> ReducedForm:
        """The estimates as a first draw, and then the draws behind the bands of the responses."""
        coefficients, cov = self.params["coefficients"], self.params["obs_cov"]
        regression = estimation.regress_filled_data(self.model, self._inputs)
        estimates = regression._replace(coefficients=coefficients, cov=cov)
        degrees = self._fitted_periods - coefficients.shape[1]
        with self._use_float64():
            coefficient_draws, cov_draws = estimation.sample_estimates(
                self.model, self._inputs, estimates, degrees, _NUM_BAND_DRAWS
            )
        roots = np.linalg.cholesky(np.concatenate([cov[None], cov_draws]))
        all_coefficients = np.concatenate([coefficients[None], coefficient_draws])
        return ReducedForm(all_coefficients, roots, self.model.lags, has_estimate=True)

    def _reduced_form(self, period: int) -> ReducedForm:
        return self._estimate_and_band_draws

    def __str__(self) -> str:
        lines = [
            repr(self),
            "Coefficients, a column for each equation: estimate (standard error)",
            self._format_coefficients(self.params["coefficients"], self.std_errors["coefficients"]),
            f"AIC {self.aic:.3f}, BIC {self.bic:.3f}",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _sample_size(self) -> int:
        return int(self._is_in_likelihood.any(axis=1).sum())

    @property
    def _criteria_kind(self) -> str:
        return "VAR"

    def _condition_on(self, inputs: Inputs) -> Self:
        with self._use_float64():
            changes = {
                "log_likelihood": self._likelihood_of(inputs),
                "periods": self._fitted_periods,
            }
        attributes = self._estimate_attributes | changes
        estimate = self._fit.axes.make_group(inputs.frame, self.params, (), **attributes)
        return self._with_groups(inputs, {"estimate": estimate})

    # The data's gaps.

    @property
    def _path_names(self) -> tuple[str, ...]:
        return ("data",)

    def _smooth_data(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and the variance of every value given the data, (all rows, n)."""
        y = self.data.to_numpy()
        is_unknown = self._is_unknown
        if not is_unknown.any():
            return y, np.zeros(y.shape)
        window = self._build_window(Future(self.data.index[:0], self._regressor_arrays), 0)
        with self._use_float64():
            model = self._model_over(len(window.exogenous), ())
            mean, variances = run(simulation.smoothed_moments, window, model)
        return np.where(is_unknown, mean, y), np.where(is_unknown, variances, 0)

    def _gap_draws(self) -> np.ndarray:
        """Returns the means of the unknown values, as one draw."""
        mean, _ = self._smooth_data()
        return mean[self._is_unknown][None, None]

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        return tables.from_moments(*self._smooth_data(), self.data.index, self.data.columns, prob)

    # Forecasts.

    def _model_over(self, periods: int, leading_shape: tuple[int, ...] = (1, 1)) -> ForecastModel:
        """Returns the estimates as a model of so many periods, with these leading axes of one."""
        triangle, variances = self._factored_errors()
        arrays = self._var_draws()["coefficients"], triangle, np.repeat(variances, periods, axis=2)
        return ForecastModel(*(array.reshape(*leading_shape, *array.shape[2:]) for array in arrays))

    def _needs_band(self, future: Future) -> bool:
        """Returns whether a forecast has conditions, or starts from lags that are not all known."""
        return future.given is not None or bool(self._is_unknown[-self.model.lags :].any())

    def _mean_and_root(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        """Returns what `conditional_mean_and_root` does, at the estimates."""
        window = self._build_window(future)
        model = self._model_over(len(window.exogenous), ())
        with self._use_float64():
            mean, root = run(simulation.conditional_mean_and_root, window, model)
        return np.asarray(mean), np.asarray(root)

    def _numbers_per_step(self, num_states: int) -> int:
        return 4 * self.data.shape[1] ** 2

    def _forecast_moments(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        if self._needs_band(future):
            mean, root = self._mean_and_root(future)
            return mean, np.sum(root**2, axis=-1)
        model = self._model_over(future.steps)
        means = self._iterate_from_data(model, future, np.zeros(model.shock_variances.shape))
        return means[0, 0], simulation.forecast_variances(model, self.model.lags, {})[0, 0]

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        rng = np.random.default_rng(seed)
        count = num_paths or 1
        if self._needs_band(future):
            mean, root = self._mean_and_root(future)
            return mean + np.inner(rng.standard_normal((1, count, root.shape[-1])), root)
        normals = rng.standard_normal((1, count, future.steps, self.data.shape[1]))
        return self._iterate_from_data(self._model_over(future.steps), future, normals)
