"""The results of a `Structural`: its components' paths and plots, its coefficients and criteria."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.components import Regression
from jaxssm.models.common import tables
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.common.result_checks import ShockScores
from jaxssm.models.common.state_programs import StateParts
from jaxssm.models.structural import checks, paths, sources
from jaxssm.models.structural.form import Form, design_key
from jaxssm.spec.linear_gaussian import LinearGaussian

if TYPE_CHECKING:
    from jaxssm.models.structural.model import Structural

# The paths whose variables are what single components, or single regressors, add to the series.
_COMPONENT_PATHS = ("components", "effects")
# With more series than this, a plot of the components leaves out the data and the irregular.
_MAX_DECOMPOSED_SERIES = 3


def _label_by_series(word: str, columns: pd.Index) -> list[Hashable]:
    """Returns the title of each series' panel."""
    return [word] if len(columns) == 1 else [(word, column) for column in columns]


def _make_distinct(titles: list[Hashable]) -> list[Hashable]:
    """Adds a space to each title that occurs again later, as panels are found by their titles."""
    return [f"{title} " if title in titles[i + 1 :] else title for i, title in enumerate(titles)]


class _StructuralBase(Result):
    """What the results of `fit` and of `fit_mle` share."""

    model: "Structural"

    @property
    def _path_names(self) -> tuple[str, ...]:
        mean = [] if self.model.family == "gaussian" else ["mean"]
        effects = ["effects"] if self._regressions else []
        return "components", *mean, "signal", "states", *effects

    @property
    def _regressions(self) -> list[Regression]:
        return sources.find_regressions(self.model.components)

    @property
    def _form(self) -> Form:
        return self.model._get_form(self.data.shape[1], self._fit.traces)

    def _component_variables(self, path: str) -> list[paths.PathVariable]:
        return paths.list_variables(self._form, path, self.data.columns)

    def _variable_names(self, name: str, count: int) -> Sequence[Hashable]:
        if name not in _COMPONENT_PATHS:
            return super()._variable_names(name, count)
        return [variable.name for variable in self._component_variables(name)]

    def _path_parts(self, name: str) -> StateParts | str:
        if name not in _COMPONENT_PATHS:
            return super()._path_parts(name)
        variables = self._component_variables(name)
        all_states = range(len(self._form.state_names))
        masks = [np.isin(all_states, variable.states) for variable in variables]
        return StateParts(np.array([variable.series for variable in variables]), np.array(masks))

    def _mark_unknown(self, name: str) -> np.ndarray:
        """Returns where a path rests on a regressor that is missing, (T, 1 or variables)."""
        if name == "mean":
            return super()._mark_unknown(name)
        variables = self._component_variables(name)
        is_unknown = np.zeros((len(self.data), len(variables) or 1), bool)
        if name == "states":
            return is_unknown
        for part in self._regressions:
            # The signal has no such variables, and every regression affects all of it.
            is_affected = [variable.component == part.name for variable in variables] or [True]
            has_gap = np.isnan(self._regressor_arrays[design_key(part)]).any(axis=(1, 2))
            is_unknown |= np.logical_and.outer(has_gap, is_affected)
        return is_unknown

    def _irregular_table(self, fitted: pd.DataFrame) -> pd.DataFrame:
        """Returns the bands of the data less their fitted path, whose limits change places."""
        mean = self.data - fitted["mean"].to_numpy()
        lower = self.data - fitted["upper"].to_numpy()
        upper = self.data - fitted["lower"].to_numpy()
        statistics = [mean, fitted["sd"], lower, upper, mean]
        return tables.from_statistics(statistics, self._state_periods, self.data.columns)

    def _plot_contents(
        self, name: str, prob: float, all_variables: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Returns the table of a plot, and its data. That of "components" is a decomposition: the
        fitted path over the data, the components, each regressor's effect, and the irregular."""
        table, data = super()._plot_contents(name, prob, all_variables)
        columns = self.data.columns
        if name != "components" or len(columns) > _MAX_DECOMPOSED_SERIES:
            return table, data
        # A regression is shown by its effects. Its total is kept only for a user who picks panels.
        hidden = [] if all_variables else [part.name for part in self._regressions]
        is_shown = [
            variable.component not in hidden for variable in self._component_variables(name)
        ]
        fitted = self.paths(self._fitted_path, prob)
        decomposition = [table.loc[:, is_shown * len(tables.STATISTICS)]]
        if self._regressions:
            decomposition.append(self.paths("effects", prob))
        titles = _label_by_series("data", columns)
        for bands in decomposition:
            titles += list(bands["mean"])
        if self.model._noise_kind in ("diagonal", "full", "student_t"):
            decomposition.append(self._irregular_table(fitted))
            titles += _label_by_series("irregular", columns)
        titles = _make_distinct(titles)
        data_titles = pd.Index(titles[: len(columns)], tupleize_cols=False)
        retitled_data = self.data.set_axis(data_titles, axis=1)
        return tables.side_by_side([fitted, *decomposition], titles), retitled_data

    def _shock_scores(self) -> dict[tuple[str, Hashable], ShockScores]:
        padded_scores = self._run_at_estimate(checks.shock_scores, self._problem(None))
        obs_scores, state_scores = (np.asarray(rows)[:, : len(self.data)] for rows in padded_scores)
        scores: dict[tuple[str, Hashable], ShockScores] = {}
        for index, column in enumerate(self.data.columns):
            scores["outlier", column] = ShockScores(*obs_scores[..., index])
        for state_name, index in paths.level_and_slope_states(self._form).items():
            scores["break", state_name] = ShockScores(*state_scores[..., index])
        return scores


class StructuralDraws(_StructuralBase):
    """A `Result` of `Structural.fit`."""

    def _summarise_state_coefficients(self, prob: float) -> list[pd.DataFrame]:
        """Returns the summary of the regressions' coefficients in the last period."""
        states = paths.coefficient_states(self._form)
        if not states:
            return []
        draws = self._draws(-1)["states"][..., list(states.values())]
        return [
            self._summarise_draws(
                draws, tables.label_elements("coefficients", [list(states)]), prob
            )
        ]


class StructuralEstimate(_StructuralBase, LikelihoodResult):
    """A `LikelihoodResult` of `Structural.fit_mle`."""

    def _summarise_state_coefficients(self, prob: float) -> list[pd.DataFrame]:
        """Returns the summary of the regressions' coefficients in the last period."""
        states = paths.coefficient_states(self._form)
        if not states:
            return []
        last_period = self._smooth_states(len(self.data) - 1, len(self.data))
        means, variances = last_period.path("states")
        indices = list(states.values())
        labels = tables.label_elements("coefficients", [list(states)])
        return [
            self._summarise_estimates(
                means[0, indices], np.sqrt(variances[0, indices]), labels, prob
            )
        ]

    @property
    def _criteria_kind(self) -> str:
        return super()._criteria_kind if self._is_discrete else "Structural"

    def _criteria_terms(self) -> tuple[float, int]:
        diffuse_likelihood, num_params = super()._criteria_terms()
        coefficient_states = paths.coefficient_states(self._form)
        with self._use_float64():
            # Without its noise or its family, the form builds the linear model of the signal.
            build_signal = self._form._replace(noise=None)
            signal_model = build_signal(
                self._point_estimate(), self._specification.problem().regressors
            )
            assert isinstance(signal_model, LinearGaussian)
            equations = checks.Equations.from_model(signal_model)
            unpinned_states = np.setdiff1d(equations.diffuse, self._blind_spots.pinned)
            (log_likelihood,), num_coefficients = checks.comparable_likelihood(
                equations._replace(diffuse=unpinned_states),
                list(coefficient_states.values()),
                self._is_in_likelihood[None],
                np.array([diffuse_likelihood]),
                lambda: self._smooth_states(0, 1).cov,
            )
        return float(log_likelihood), num_params + num_coefficients
