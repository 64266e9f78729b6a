"""The result of a model that was fitted by maximum likelihood."""

import functools
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, Params
from jaxssm.inference.checks import as_count
from jaxssm.inference.states import smooth
from jaxssm.labelled.conditions import GivenInput
from jaxssm.models.common import (
    condition_programs,
    criteria,
    forecast_scores,
    intervals,
    state_programs,
    tables,
)
from jaxssm.models.common.conditioning import make_conflict_error
from jaxssm.models.common.fit import ModelDescription
from jaxssm.models.common.forecasting import check_forecast
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.paths import covariance_root, stratified_normals
from jaxssm.models.common.result import Result
from jaxssm.models.common.state_programs import Moments
from jaxssm.models.common.tables import BandColumns
from jaxssm.native import random
from jaxssm.programs.cache import run
from jaxssm.spec.restricted import Restricted

_SUMMARY_COLUMNS = ["estimate", "std_error", "lower", "upper"]

# The draws behind a quantile of a forecast that is not normal.
_NUM_DRAWS = 20_000


class LikelihoodResult(Result):
    """A `Result` from maximum likelihood. Its bands take the parameters as known.

    `idata` has the groups `estimate` and `std_error` in place of a posterior.

    Attributes:
        model: the model that was fitted.
    """

    @property
    def _estimate_attributes(self) -> dict[str, Any]:
        """The attributes of the group "estimate": "log_likelihood", "num_params", "converged"."""
        _, attributes = self._group_contents("estimate")
        return attributes

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, by name."""
        return {name: estimate.copy() for name, estimate in self._group_arrays("estimate").items()}

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """The estimates' standard errors, by name; NaN for an estimate that has none."""
        return {name: error.copy() for name, error in self._group_arrays("std_error").items()}

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates, for the data in their own units."""
        return float(self._estimate_attributes["log_likelihood"])

    @property
    def converged(self) -> bool:
        """Whether the search ended at a local maximum."""
        return bool(self._estimate_attributes["converged"])

    def _point_estimate(self) -> dict[str, np.ndarray]:
        estimates = self._group_arrays("estimate")
        return {name: np.asarray(estimate, float) for name, estimate in estimates.items()}

    # AIC and BIC.

    def _sample_size(self) -> int:
        """Returns the sample size for BIC: the number of periods that have any data."""
        return int(self.data.notna().to_numpy().any(axis=1).sum())

    @property
    def _criteria_kind(self) -> str:
        """A phrase for the sort of model, which two results must share to compare criteria."""
        return "a model of counts" if self._has_criteria_of_counts else "your own model"

    @property
    def _has_criteria_of_counts(self) -> bool:
        """Whether the criteria use the profile likelihood of `criteria.py`."""
        return self._is_discrete and not self._specification.layout.is_plate

    @property
    def _dispersion_name(self) -> str | None:
        """The name of a parameter that the profile likelihood maximises over again, if any."""
        return None

    @functools.cached_property
    def _profile_criteria_terms(self) -> tuple[float, int]:
        """The profile log-likelihood, and the number of parameters with the first values of the
        diffuse states counted among them."""
        profile, num_first_values = criteria.maximise_over_first_values(self, self._dispersion_name)
        return profile, int(self._estimate_attributes["num_params"]) + num_first_values

    def _criteria_terms(self) -> tuple[float, int]:
        """Returns the log-likelihood that the criteria use, and the number of parameters."""
        if self.model._has_code and self._has_criteria_of_counts:
            return self._profile_criteria_terms
        return self.log_likelihood, int(self._estimate_attributes["num_params"])

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better. `compare` knows which models it can rank."""
        log_likelihood, num_params = self._criteria_terms()
        return 2 * num_params - 2 * log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which asks more of a parameter than `aic` does."""
        log_likelihood, num_params = self._criteria_terms()
        return float(np.log(self._sample_size()) * num_params - 2 * log_likelihood)

    # The summary.

    def _summarise_estimates(
        self,
        estimate: AnyArray,
        std_error: AnyArray,
        labels: list[str],
        prob: float,
        bounds: intervals.ParameterBounds = (-np.inf, np.inf),
    ) -> pd.DataFrame:
        """Returns rows of the summary, one for each element of an estimate."""
        estimates = np.ravel(estimate)
        errors = np.ravel(std_error)
        lower, upper = intervals.bounded_interval(estimates, errors, bounds, prob)
        columns = dict(zip(_SUMMARY_COLUMNS, (estimates, errors, lower, upper), strict=True))
        return pd.DataFrame(columns, labels)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Lists the regression coefficients and the parameters, with their standard errors.

        Args:
            prob: the probability of the intervals. Where a parameter has a bound, they are normal
                in its log or its logit, and so stay inside.

        Returns:
            A row for each number. An estimate at its bound has no error and no interval.
        """
        parts = self._summarise_state_coefficients(prob)
        std_errors, stored_bounds = self._group_contents("std_error")
        for name, estimate in self._group("estimate").items():
            bounds = intervals.read_bounds(estimate, stored_bounds)
            labels = tables.row_labels(estimate, 0)
            std_error = std_errors[str(name)]
            parts.append(
                self._summarise_estimates(estimate.values, std_error, labels, prob, bounds)
            )
        return pd.concat(parts) if parts else pd.DataFrame(columns=_SUMMARY_COLUMNS)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        return f"{super().__repr__()}: log-likelihood {self.log_likelihood:.4f}, {status}"

    def __str__(self) -> str:
        title, table = super().__str__().split("\n", 1)
        return f"{title}\nAIC {self.aic:.3f}, BIC {self.bic:.3f}\n{table}"

    def _saved_tables(self) -> ModelDescription:
        return super()._saved_tables() | {"criteria": self._criteria_terms()}

    # Other data.

    def _likelihood_of(self, inputs: Inputs) -> float:
        """Returns the log-likelihood of other inputs at these estimates."""
        specification = self._build_specification(inputs, self._fit.traces)
        problem = specification.problem(specification.padded_length(specification.periods))
        return float(self._run_at_estimate(state_programs.log_likelihood, problem))

    def _condition_on(self, inputs: Inputs) -> Self:
        with self._use_float64():
            attributes = self._estimate_attributes | {"log_likelihood": self._likelihood_of(inputs)}
        estimate = self._fit.axes.make_group(inputs.frame, self.params, (), **attributes)
        return self._with_groups(inputs, {"estimate": estimate})

    # Paths.

    def _smooth_states(self, first: int, end: int, future: Future | None = None) -> Moments:
        """Returns the moments of the states given all the data, from period `first` up to `end`."""
        problem = self._problem(2 * len(self._specification.layout.state_names) ** 2, future)
        states = self._run_at_estimate(state_programs.smoothed_moments, problem).rows(first, end)
        if np.isnan(states.mean).any() and not self._specification.layout.is_plate:
            with self._use_float64():
                unpadded_problem = self._specification.problem(future=future)
                model = unpadded_problem(self._point_estimate())
                assert not isinstance(model, Restricted)  # It has no likelihood to maximise.
                smooth(model, unpadded_problem.y)  # Outside a program it raises, with the cause.
        return states

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        periods = len(self._state_periods)
        if filtered:
            problem = self._problem(4 * len(self._specification.layout.state_names) ** 2)
            _, filtered_states, _ = self._run_at_estimate(state_programs.filtered_moments, problem)
            states = filtered_states.rows(0, periods)
        else:
            states = self._smooth_states(0, periods)
        if name == "mean":
            return self._mean_path(states, prob)
        mean, var = states.path(self._path_parts(name))
        variables = self._variable_names(name, mean.shape[1])
        return tables.from_moments(mean, var, self._state_periods, variables, prob)

    def _mean_path(self, states: Moments, prob: float) -> pd.DataFrame:
        """Returns the bands of the path "mean" of a `NonGaussian`: the data's expected value."""
        mean, var = self._data_moments(states, wanted="mean")
        if self._specification.layout.is_separable:
            # The mean rises with the signal, so its quantiles are its values at the signal's.
            signals = np.array([tables.normal_quantiles(*states.path("signal"), prob)])
            (means,) = self._observe_signals("mean", signals, None, self._point_estimate())
            quantiles = list(means[0])
        else:
            signals = self._sample_signals(states, 2000)
            (means,) = self._observe_signals("mean", signals, None, self._point_estimate())
            quantiles = tables.band_quantiles(means[0], prob)
        return tables.from_statistics(
            [mean, np.sqrt(var), *quantiles], self._state_periods, self.data.columns
        )

    def _sample_signals(self, states: Moments, num_draws: int) -> np.ndarray:
        """Returns stratified draws of each period's signal, (1, draws, periods, k)."""
        normals = stratified_normals(num_draws, self._num_signal_normals(states))
        return self._signals_at(states, normals)

    # Forecasts.

    def _numbers_per_step(self, num_states: int) -> int:
        num_numbers = 2 * num_states**2
        if self._is_non_gaussian:
            num_numbers += 2 * _NUM_DRAWS * self.data.shape[1]
        return num_numbers

    def _read_num_paths(self, num_samples: int | None) -> int:
        return as_count("num_samples", 1000 if num_samples is None else num_samples)

    def _forecast_starts(
        self, future: Future, seed: int, num_paths: int | None
    ) -> tuple[Params, tuple[Params, np.ndarray]]:
        periods = len(self._state_periods)
        mean, cov, _ = self._smooth_states(periods - 1, periods, future).split_by_member()
        normals = np.random.default_rng(seed).normal(size=(num_paths or 1, *mean.shape[1:], 1))
        last_states = mean + (covariance_root(cov) @ normals)[..., 0]
        return self._point_estimate(), ({}, last_states.reshape(1, len(last_states), -1))

    def _future_states(self, future: Future) -> Moments:
        """Returns the moments of the states in the periods of a forecast."""
        return self._smooth_states(
            len(self._state_periods), len(self._state_periods) + future.steps, future
        )

    def _conditional_moments(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        """Returns the means and the variances of the cells that `future.given` leaves free."""
        num_states = len(self._specification.layout.state_names)
        arguments = self._conditional_arguments(future, 2 * num_states**2)
        with self._use_float64():
            moments = run(
                condition_programs.conditional_moments, *arguments, self._point_estimate()
            )
        mean, var = (np.asarray(moment)[: future.steps] for moment in moments)
        if np.isnan(mean + var).any():
            self._smooth_states(0, 1, future)  # It raises if the conditions are not the cause.
            raise make_conflict_error()
        return mean, var

    def _conditional_draws(self, future: Future, seed: int, num_paths: int | None) -> np.ndarray:
        # Only a pass over the data and the conditions together can tell a variance from rounding.
        self._conditional_moments(future)
        num_states = len(self._specification.layout.state_names)
        arguments = self._conditional_arguments(future, 2 * num_states**2)
        program = condition_programs.draw_with_future_states
        if self._specify_with_conditions(future):  # The data alone leave some states undetermined.
            program = condition_programs.draw_with_all_states
        paths = run(program, *arguments, num_paths or 1, random.key(seed), self._point_estimate())
        return np.moveaxis(np.asarray(paths)[: future.steps], -1, 0)[None]

    def _forecast_moments(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        """Returns the means and the variances of a normal forecast, (steps, series)."""
        if future.given is not None:
            return self._conditional_moments(future)
        states = self._future_states(future)
        mean, signal_var = states.path("signal")
        var = np.where(states.noise >= 0, signal_var + states.noise, np.nan)
        return mean, check_forecast(var)

    def _bands(self, future: Future, prob: float) -> BandColumns:
        if not self._is_non_gaussian:
            mean, var = map(np.asarray, self._forecast_moments(future))
            return tables.normal_bands(mean, var, prob)
        # The quantiles come from draws, and the moments from quadrature.
        states = self._future_states(future)
        signals = self._sample_signals(states, _NUM_DRAWS)
        (draws,) = self._observe_signals("draw", signals, future, self._point_estimate())
        check_forecast(draws)
        mean, var_of_mean, noise_var = self._data_moments(states, future)
        sd = np.sqrt(var_of_mean + noise_var)
        quantiles = tables.band_quantiles(draws[0], prob, self._is_discrete)
        return dict(zip(tables.STATISTICS, (mean, sd, *quantiles), strict=True))

    def _bands_and_scores(self, future: Future, actual: np.ndarray, prob: float) -> BandColumns:
        bands = self._bands(future, prob)
        if not self._is_non_gaussian:
            mean = bands["mean"]
            sd = bands["sd"]
            log_scores = forecast_scores.normal_mixture_log_density(actual, mean[None, None], sd**2)
            crps = forecast_scores.crps_of_normal(actual, mean, sd)
            return bands | {"crps": crps, "log_score": log_scores}
        states = self._future_states(future)
        estimates = self._point_estimate()
        signals = self._sample_signals(states, _NUM_DRAWS // 5)
        (log_densities,) = self._observe_signals("density", signals, future, estimates, y=actual)
        log_scores = forecast_scores.log_mean_exp(log_densities)
        (draws,) = self._observe_signals("draw", signals, future, estimates)
        return bands | forecast_scores.scores_of_draws(actual, draws, log_scores)

    def forecast(
        self, steps: int, *, prob: float = 0.9, given: GivenInput | None = None, **options: object
    ) -> pd.DataFrame:
        """Returns bands for the periods after the data, at the estimates.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            given: future values on which to condition, by date and column: a frame, a named
                Series, a dict by column, in which a number holds for all steps, or an array
                (steps, series). NaN is free.
            **options: the future `regressors`, `exposure` or `trials`.

        Returns:
            A table of bands.
        """
        future = self._read_conditional_future(steps, given, "forecast", options)
        columns = self._forecast_columns(future, prob)
        self._warn_of_explosion(future, columns)
        return tables.from_statistics(list(columns.values()), future.periods, self.data.columns)
