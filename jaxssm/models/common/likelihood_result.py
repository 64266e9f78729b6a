"""The result of a model that was fitted by maximum likelihood."""

import functools
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.inference.states import smooth
from jaxssm.models.common import criteria, intervals, predictive, state_programs, tables
from jaxssm.models.common.forecasting import check_forecast
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.paths import covariance_root, stratified_normals
from jaxssm.models.common.result import Result
from jaxssm.models.common.state_programs import Moments
from jaxssm.models.common.tables import Columns

_COLUMNS = ["estimate", "std_error", "lower", "upper"]
_DRAWS = 20_000  # behind a quantile of a forecast that is not normal


class LikelihoodResult(Result):
    """A `Result` from maximum likelihood. Its bands take the parameters as known.

    `idata` has the groups `estimate` and `std_error` in place of a posterior.

    Attributes:
        model: the one that was fitted.
    """

    @property
    def _facts(self) -> dict[str, Any]:
        return self._contents("estimate")[1]

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, by name."""
        return {name: value.copy() for name, value in self._contents("estimate")[0].items()}

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """Their standard errors; NaN for an estimate that has none."""
        return {name: value.copy() for name, value in self._contents("std_error")[0].items()}

    @property
    def log_likelihood(self) -> float:
        """In the data's own units."""
        return float(self._facts["log_likelihood"])

    @property
    def converged(self) -> bool:
        """Whether the search ended at a local maximum."""
        return bool(self._facts["converged"])

    def _point(self) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(value, float) for name, value in self._contents("estimate")[0].items()
        }

    def _sample_size(self) -> int:
        return int(self.data.notna().to_numpy().any(axis=1).sum())

    @property
    def _criteria_kind(self) -> str:
        """What two results must share for their criteria to be compared."""
        return "a model of counts" if self._has_criteria_of_counts else "your own model"

    @property
    def _has_criteria_of_counts(self) -> bool:
        return self._is_discrete and not self._specification.layout.is_plate

    @property
    def _dispersion_name(self) -> str | None:
        return None

    @functools.cached_property
    def _as_in_a_glm(self) -> tuple[float, int]:
        value, first_values = criteria.as_in_a_glm(self, self._dispersion_name)
        return value, int(self._facts["num_params"]) + first_values

    def _comparable(self) -> tuple[float, int]:
        """The log-likelihood that the criteria use, and the number of parameters."""
        if self.model._knows_code and self._has_criteria_of_counts:
            return self._as_in_a_glm
        return self.log_likelihood, int(self._facts["num_params"])

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better. `compare` knows which models it can rank."""
        value, count = self._comparable()
        return 2 * count - 2 * value

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which asks more of a parameter than `aic` does."""
        value, count = self._comparable()
        return float(np.log(self._sample_size()) * count - 2 * value)

    def _estimates_of(
        self, value: Any, error: Any, labels: list[str], prob: float, bounds: Any = None
    ) -> pd.DataFrame:
        value, error = np.ravel(value), np.ravel(error)
        lower, upper = intervals.within(value, error, bounds or (-np.inf, np.inf), prob)
        return pd.DataFrame(dict(zip(_COLUMNS, (value, error, lower, upper), strict=True)), labels)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The regression coefficients and the parameters, with their standard errors.

        Args:
            prob: of the intervals. Where a parameter has a bound, they are normal in its log or
                its logit, and so stay inside.

        Returns:
            A row for each number. An estimate at its bound has no error and no interval.
        """
        parts, (errors, given) = self._leading_rows(prob), self._contents("std_error")
        for name, own in self._group("estimate").items():
            bounds = intervals.bounds_of(own, given)
            labels = tables.row_labels(own, 0)
            parts.append(self._estimates_of(own.values, errors[str(name)], labels, prob, bounds))
        return pd.concat(parts) if parts else pd.DataFrame(columns=_COLUMNS)

    def __str__(self) -> str:
        title, table = super().__str__().split("\n", 1)
        return f"{title}\nAIC {self.aic:.3f}, BIC {self.bic:.3f}\n{table}"

    def _saved_tables(self) -> dict[str, Any]:
        return super()._saved_tables() | {"criteria": self._comparable()}

    def _likelihood_of(self, inputs: Inputs) -> float:
        specification = self._build_specification(inputs, self._fit.traces)
        problem = specification.problem(specification.length(specification.periods))
        return float(self._run(state_programs.log_likelihood, problem))

    def _given(self, inputs: Inputs) -> Self:
        with self._computing():
            facts = self._facts | {"log_likelihood": self._likelihood_of(inputs)}
        estimate = self._fit.axes.group(inputs.frame, self.params, (), **facts)
        return self._with_groups(inputs, {"estimate": estimate})

    def _states(self, first: int, end: int, future: Future | None = None) -> Moments:
        """Given all the data, from one period up to another."""
        problem = self._problem(2 * len(self._specification.layout.state_names) ** 2, future)
        states = self._run(state_programs.smoothed, problem).rows(first, end)
        if np.isnan(states.mean).any() and not self._specification.layout.is_plate:
            with self._computing():
                problem = self._specification.problem(future=future)
                model: Any = problem(self._point())
                smooth(model, problem.y)  # raises, with the cause
        return states

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        periods = len(self._times)
        if filtered:
            problem = self._problem(4 * len(self._specification.layout.state_names) ** 2)
            states = self._run(state_programs.filtered, problem)[1].rows(0, periods)
        else:
            states = self._states(0, periods)
        if name == "mean":
            return self._expected_values(states, prob)
        mean, var = states.path(self._parts(name))
        return tables.from_moments(
            mean, var, self._times, self._variables(name, mean.shape[1]), prob
        )

    def _expected_values(self, states: Moments, prob: float) -> pd.DataFrame:
        """The path "mean" of a `NonGaussian`."""
        mean, var = self._data_moments(states, wanted="mean")
        if self._specification.layout.is_separable:  # The quantiles are those of the signal.
            signals = np.array([tables.normal_levels(*states.path("signal"), prob)])
            levels = list(self._observed("mean", signals, None, self._point())[0][0])
        else:
            signals = self._signals(states, stratified_normals(2000, self._signal_size(states)))
            levels = tables.levels_of(
                self._observed("mean", signals, None, self._point())[0][0], prob
            )
        return tables.from_parts([mean, np.sqrt(var), *levels], self._times, self.data.columns)

    def _numbers_per_step(self, states: int) -> int:
        return 2 * states**2 + 2 * _DRAWS * self.data.shape[1] * self._is_non_gaussian

    def _count_of_paths(self, num_samples: int | None) -> int:
        return as_count("num_samples", 1000 if num_samples is None else num_samples)

    def _last_states(self, future: Future, seed: int, count: int | None) -> tuple[dict, tuple]:
        mean, cov, _ = self._states(len(self._times) - 1, len(self._times), future).by_member()
        normals = np.random.default_rng(seed).normal(size=(count or 1, *mean.shape[1:], 1))
        states = mean + (covariance_root(cov) @ normals)[..., 0]
        return self._point(), ({}, states.reshape(1, len(states), -1))

    def _future_states(self, future: Future) -> Moments:
        return self._states(len(self._times), len(self._times) + future.steps, future)

    def _forecast_moments(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances of a normal forecast, (steps, series)."""
        states = self._future_states(future)
        mean, var = states.path("signal")
        return mean, check_forecast(np.where(states.noise >= 0, var + states.noise, np.nan))

    def _bands(self, future: Future, prob: float) -> Columns:
        if not self._is_non_gaussian:
            mean, var = map(np.asarray, self._forecast_moments(future))
            return tables.normal_bands(mean, var, prob)
        states = self._future_states(future)
        signals = self._signals(states, stratified_normals(_DRAWS, self._signal_size(states)))
        draws = check_forecast(self._observed("draw", signals, future, self._point())[0][0])
        mean, spread, noise = self._data_moments(states, future)
        parts = mean, np.sqrt(spread + noise), *tables.levels_of(draws, prob, self._is_discrete)
        return dict(zip(tables.STATISTICS, parts, strict=True))

    def _scored(self, future: Future, actual: np.ndarray, prob: float) -> Columns:
        bands = self._bands(future, prob)
        if not self._is_non_gaussian:
            mean, sd = bands["mean"], bands["sd"]
            logs = predictive.normal_mixture(actual, mean[None, None], sd**2)
            return bands | {"crps": predictive.crps_of_normal(actual, mean, sd), "log_score": logs}
        states, point = self._future_states(future), self._point()
        signals = self._signals(states, stratified_normals(_DRAWS // 5, self._signal_size(states)))
        logs = predictive.log_mean_exp(
            self._observed("density", signals, future, point, y=actual)[0]
        )
        draws = self._observed("draw", signals, future, point)[0]
        return bands | predictive.scores_of_draws(actual, draws, logs)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"{super().__repr__()}: log-likelihood {self.log_likelihood:.4f}, {state}"

    def forecast(self, steps: int, *, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Bands for the periods after the data, at the estimates.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            **options: the future `regressors`, `exposure` or `trials`.

        Returns:
            A table of bands.
        """
        future = self._future(steps, "forecast", **options)
        columns = self._forecast_columns(future, prob)
        self._warn_of_explosion(future, columns)
        return tables.from_parts(list(columns.values()), future.periods, self.data.columns)
