"""The results of a `Structural`: its paths and forecasts."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.models.common import tables
from jaxssm.models.common.checking import Scores
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.common.state_programs import Parts
from jaxssm.models.structural import checks, paths, sources
from jaxssm.models.structural.form import Form, design_key

_OF_COMPONENTS = ("components", "effects")


class _Shared(Result):
    @property
    def _path_names(self) -> tuple[str, ...]:
        mean = [] if self.model.family == "gaussian" else ["mean"]
        return "components", *mean, "signal", "states", *(["effects"] if self._regressions else [])

    @property
    def _regressions(self) -> list[Any]:
        return sources.regressions(self.model.components)

    @property
    def _form(self) -> Form:
        return self.model._form(self.data.shape[1], self._fit.traces)

    def _variables(self, name: str, count: int) -> Sequence[Hashable]:
        if name not in _OF_COMPONENTS:
            return super()._variables(name, count)
        return [variable.name for variable in paths.variables(self._form, name, self.data.columns)]

    def _parts(self, name: str) -> Parts | str:
        if name not in _OF_COMPONENTS:
            return super()._parts(name)
        variables, states = (
            paths.variables(self._form, name, self.data.columns),
            range(len(self._form.state_names)),
        )
        masks = [np.isin(states, variable.states) for variable in variables]
        return Parts(np.array([variable.series for variable in variables]), np.array(masks))

    def _unknown(self, name: str) -> np.ndarray:
        if name == "mean":
            return super()._unknown(name)
        variables = paths.variables(self._form, name, self.data.columns)
        unknown = np.zeros((len(self.data), len(variables) or 1), bool)
        for part in self._regressions if name != "states" else ():
            is_affected = [variable.component == part.name for variable in variables] or [True]
            has_gap = np.isnan(self._known[design_key(part)]).any(axis=(1, 2))
            unknown |= np.logical_and.outer(has_gap, is_affected)
        return unknown

    def _plotted(self, name: str, prob: float, everything: bool) -> tuple[pd.DataFrame, Any]:
        table, columns = super()._plotted(name, prob, everything), self.data.columns
        if name != "components" or len(columns) > 3:
            return table
        owners = [variable.component for variable in paths.variables(self._form, name, columns)]
        apart = [] if everything else [part.name for part in self._regressions]
        shown = [own not in apart for own in owners] * len(tables.STATISTICS)
        fitted = self.paths(self._fitted_path, prob)
        parts = [
            table[0].loc[:, shown],
            *([self.paths("effects", prob)] if self._regressions else []),
        ]

        def labels(word: str) -> list[Any]:
            return [word] if len(columns) == 1 else [(word, label) for label in columns]

        names = [*labels("data"), *(own for part in parts for own in part["mean"])]
        if self.model._noise in ("diagonal", "full", "student_t"):
            mean, lower, upper = (
                self.data - fitted[k].to_numpy() for k in ("mean", "upper", "lower")
            )
            parts.append(
                tables.from_parts([mean, fitted["sd"], lower, upper, mean], self._times, columns)
            )
            names += labels("irregular")
        names = [f"{own} " if own in names[i + 1 :] else own for i, own in enumerate(names)]
        data = self.data.set_axis(pd.Index(names[: len(columns)], tupleize_cols=False), axis=1)
        return tables.side_by_side([fitted, *parts], names), data

    def _auxiliary(self) -> dict[tuple[str, Any], Scores]:
        scores = self._run(checks.shock_scores, self._problem(None))
        of_data, of_states = (np.asarray(rows)[:, : len(self.data)] for rows in scores)
        outliers = {
            ("outlier", k): Scores(*of_data[..., i]) for i, k in enumerate(self.data.columns)
        }
        places = paths.breaking_states(self._form)
        return outliers | {("break", k): Scores(*of_states[..., i]) for k, i in places.items()}


class StructuralDraws(_Shared):
    """A `Result` of `Structural.fit`."""

    def _leading_rows(self, prob: float) -> list[pd.DataFrame]:
        if not (places := paths.coefficient_states(self._form)):
            return []
        draws = self._draws(-1)["states"][..., list(places.values())]
        return [self._rows_of(draws, tables.labels("coefficients", [places]), prob)]


class StructuralEstimate(_Shared, LikelihoodResult):
    """A `LikelihoodResult` of `Structural.fit_mle`."""

    def _leading_rows(self, prob: float) -> list[pd.DataFrame]:
        if not (places := paths.coefficient_states(self._form)):
            return []
        mean, var = self._states(len(self.data) - 1, len(self.data)).path("states")
        index, labels = list(places.values()), tables.labels("coefficients", [places])
        return [self._estimates_of(mean[0, index], np.sqrt(var[0, index]), labels, prob)]

    @property
    def _criteria_kind(self) -> str:
        return super()._criteria_kind if self._is_discrete else "Structural"

    def _comparable(self) -> tuple[float, int]:
        (diffuse, count), coefficients = super()._comparable(), paths.coefficient_states(self._form)
        with self._computing():
            linear = self._form._replace(noise=None)(
                self._point(), self._specification.problem().regressors
            )
            equations = checks.Equations.of(linear)
            (value,), fitted = checks.comparable(
                equations._replace(
                    diffuse=np.setdiff1d(equations.diffuse, self._blind_spots.pinned)
                ),
                list(coefficients.values()),
                self._seen[None],
                np.array([diffuse]),
                lambda: self._states(0, 1).cov,
            )
        return float(value), count + fitted
