"""The results of a `Structural`: its paths and forecasts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.inference.prediction import simulate
from jaxssm.inference.states import smooth
from jaxssm.kalman.forecast import forecast
from jaxssm.labelled import frames, idata
from jaxssm.mcmc.completion import redrawn
from jaxssm.models.common import predictive, tables
from jaxssm.models.common.checking import Scores
from jaxssm.models.common.fit import Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.structural import checks, known, paths
from jaxssm.models.structural.form import Form
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import padded, shared_count, shared_length
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import replace
from jaxssm.spec.system import assemble


def _path_of_draw(form: Form, name: str, key: Array, draw: dict[str, Array]) -> Array:
    return jnp.sum(
        paths.weights(form, form.linear(draw).design, name) * draw["states"][:, None], axis=-1
    )


def _smoothed(form: Form, params: dict[str, Array], y: Array) -> tuple[Array, Array, Array]:
    model = form(params)
    mean, cov, _ = smooth(model, y)
    design = linear_part(model).design
    return mean, cov, design.reshape(-1, *design.shape[-2:])


def _forecast_of_draw(form: Form, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    """The form starts at the last period of the data."""
    model = replace(form.linear(draw), initial=Initial(draw["states"]))
    return simulate(key, model, steps + 1)[1:]


def _forecast_of_state(
    form: Form, steps: int, params: dict[str, Array], key: Array, draw: dict
) -> Array:
    return _forecast_of_draw(form, steps, key, params | draw)


def _moments_of_draw(form: Form, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    model = replace(form(draw), initial=Initial(draw["states"]))
    found = forecast(
        assemble(model, jnp.full((steps + 1, form.series), jnp.nan)), jnp.int32(1), steps
    )
    return jnp.stack([found.mean, found.var])


def _states_of_draw(form: Form, y: Array, key: Array, draw: dict[str, Array]) -> Array:
    return redrawn(key, form(draw), y)


def _log_likelihood(form: Form, params: dict[str, Array], y: Array) -> Array:
    return unchecked_log_likelihood(form(params), y, "auto")


def _units(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))


class _Shared(Result):
    model: Any

    @property
    def _path_names(self) -> tuple[str, ...]:  # type: ignore[override]
        own = ["mean"] * (self.model.family != "gaussian")
        return "components", *own, "signal", "states", *["effects"] * bool(self._regressions)

    @property
    def _regressions(self) -> list[Any]:
        return known.regressions(self.model.components)

    def _form(self, steps: int = 0, regressors: Any = None) -> Form:
        parts, rows = self.model.components, self._known
        if steps:
            inputs = Inputs(self.data, rows)
            rows = rows | known.extended(parts, inputs, regressors, self._future(steps))
        return known.form_of(parts, self.model._noise, Inputs(self.data, rows))

    def _known_after(self, new: pd.DataFrame, regressors: Any = None) -> dict[str, np.ndarray]:  # type: ignore[override]
        needed = new.notna().to_numpy().any(axis=1)
        return known.extended(self.model.components, self._inputs, regressors, new.index, needed)

    def _table_of(self, name: str, prob: float, names: list[Any]) -> pd.DataFrame:
        raise NotImplementedError

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        """What rests on a missing regressor is NaN."""
        owners, names = zip(*paths.variables(self._form(), name, self.data.columns), strict=True)
        table = self._table_of(name, prob, list(names))
        for part in self._regressions:
            rows = self._known.get(known.key(part), part._design)
            if name != "states" and (unknown := np.isnan(rows).any(axis=(1, 2))).any():
                own = [owner in (None, part.name) for owner in owners]
                table.loc[unknown, own * len(tables.STATISTICS)] = np.nan
        return table

    def _plotted(self, name: str, prob: float, everything: bool) -> tuple[pd.DataFrame, Any]:
        table, columns = super()._plotted(name, prob, everything), self.data.columns
        if name != "components" or len(columns) > 3:
            return table
        owners = [own for own, _ in paths.variables(self._form(), name, columns)]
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

    def _at_point(self, function: Any) -> list[np.ndarray]:
        """Arrays (…, T, k) of one of `checks`."""
        form, periods = self._form(), len(self.data)
        values = {name: own for name, own in self._point().items() if name != "states"}
        with self._computing():
            y = padded(self.data.to_numpy(), length := shared_length(periods), np.nan)
            found = run(function, form.over(length), values, y)
        return [np.asarray(own)[..., :periods, :] for own in found]

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        mean, _, residuals = self._at_point(checks.predictions)
        for part in self._regressions:
            mean = mean + 0 * self._known.get(known.key(part), part._design).sum(axis=2)
        return mean, residuals

    def _auxiliary(self) -> dict[tuple[str, Any], Scores]:
        of_data, of_states = self._at_point(checks.shock_scores)
        found = {("outlier", k): Scores(*of_data[..., i]) for i, k in enumerate(self.data.columns)}
        places = checks.breaking_states(self._form())
        return found | {("break", k): Scores(*of_states[..., i]) for k, i in places.items()}


class StructuralDraws(_Shared):
    """A `Result` of `Structural.fit`."""

    def _path_draws(self, name: str) -> np.ndarray:
        form, periods, draws = self._form().linear, len(self.data), self._draws(slice(None))
        if name == "states":
            return draws["states"]
        length = shared_length(periods, 256 * form.num_states)
        draws["states"] = padded(draws["states"], length, axis=2)
        return self._map(_path_of_draw, (form.over(length), name), draws)[:, :, :periods]

    def _table_of(self, name: str, prob: float, names: list[Any]) -> pd.DataFrame:
        return tables.from_draws(self._path_draws(name), self._times, names, prob)

    def _leading_rows(self, prob: float) -> list[pd.DataFrame]:
        if not (places := paths.coefficient_states(self._form())):
            return []
        draws = self._draws(-1)["states"][..., list(places.values())]
        return [self._rows_of(draws, tables.labels("coefficients", [places]), prob)]

    def _log_scores(self, actual: np.ndarray, **options: Any) -> np.ndarray:
        steps, horizon = len(actual), shared_count(len(actual))
        form = self._form(steps, **options).over(horizon + 1, len(self.data) - 1)
        moments = self._map(_moments_of_draw, (form, horizon), self._draws(-1))[:, :, :, :steps]
        return predictive.normal_mixture(actual, moments[:, :, 0], moments[:, :, 1])

    def _state_space(self, values: dict[str, Any]) -> tuple[Any, Any]:
        return self._form()(values), self.data.to_numpy()

    def _priors(self) -> dict[str, Any]:
        return {name: own.prior for name, own in self.model._free(self._inputs).items()}

    def _given(self, inputs: Inputs) -> Any:
        frame, draws = inputs.frame, self._draws(-1)
        form = known.form_of(self.model.components, self.model._noise, inputs)
        y = padded(frame.to_numpy(), length := shared_length(len(frame), steps=8), np.nan)
        draws["states"] = self._map(_states_of_draw, (form.over(length), y), draws)[
            :, :, : len(frame)
        ]
        posterior = self.model._axes(frame).group(frame, draws, idata.DRAWS)
        return self._with_groups(inputs, {"posterior": posterior})

    def _forecast_draws(  # type: ignore[override]
        self, steps: int, seed: int, regressors: Any = None, num_samples: int | None = None
    ) -> np.ndarray:
        if num_samples is not None:
            frames.warn("num_samples is not used: there is one path for each draw.")
        horizon = shared_count(steps)
        form = self._form(steps, regressors).over(horizon + 1, len(self.data) - 1)
        return self._map(_forecast_of_draw, (form, horizon), self._draws(-1), seed)[:, :, :steps]


class StructuralEstimate(_Shared, LikelihoodResult):
    """A `LikelihoodResult` of `Structural.fit_mle`."""

    def _states(self, form: Form, first: int, periods: int) -> tuple[np.ndarray, ...]:
        """The states' means and covariances, and the design, from one period up to another."""
        with self._computing():
            length = form.length_for(periods, 2 * form.num_states**2)
            y = padded(self.data.to_numpy(), length, np.nan)
            params = self._point()
            found = run(_smoothed, form.over(length), params, y)
            found = tuple(
                own[first:periods] if len(own) > 1 else own for own in map(np.asarray, found)
            )
            if np.isnan(found[0]).any():
                smooth(form.over(periods)(params), y[:periods])  # raises, with the cause
        return found

    def _moments(self, form: Form, name: str, steps: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A path's means and variances: over the data, or else so many periods after them."""
        mean, cov, design = self._states(
            form, len(self.data) if steps else 0, len(self.data) + steps
        )
        rows = paths.weights(form, design, name)
        return (rows @ mean[..., None])[..., 0], np.sum(rows @ cov * rows, axis=-1)

    def _table_of(self, name: str, prob: float, names: list[Any]) -> pd.DataFrame:
        return tables.from_moments(*self._moments(self._form(), name), self._times, names, prob)

    def _leading_rows(self, prob: float) -> list[pd.DataFrame]:
        if not (places := paths.coefficient_states(form := self._form())):
            return []
        mean, cov, _ = self._states(form, len(self.data) - 1, len(self.data))
        index, labels = list(places.values()), tables.labels("coefficients", [places])
        return [self._estimates_of(mean[0, index], cov[0, index, index] ** 0.5, labels, prob)]

    def _comparable(self) -> tuple[float, int]:
        form, (value, count) = self._form(), super()._comparable()
        seen, first_cov = self.data.notna().to_numpy(), lambda: self._states(form, 0, 1)[1][0]
        with self._computing():
            value, more = checks.comparable(form, self._point(), seen, value, first_cov)
        return value, count + more

    def _likelihood_of(self, inputs: Inputs) -> float:
        form = known.form_of(self.model.components, self.model._noise, inputs)
        y = padded(inputs.frame.to_numpy(), length := form.length_for(len(inputs.frame)), np.nan)
        return float(run(_log_likelihood, form.over(length), self._point(), y))

    def _forecast_moments(self, steps: int, regressors: Any = None) -> tuple[Any, Any]:  # type: ignore[override]
        mean, var = self._moments(self._form(steps, regressors), "signal", steps)
        params = self.params
        noise = np.diag(params["obs_cov"]) if "obs_cov" in params else params.get("obs_var", 0)
        return mean, var + noise

    def _forecast_draws(  # type: ignore[override]
        self, steps: int, seed: int, regressors: Any = None, num_samples: int = 1000
    ) -> np.ndarray:
        form, last, horizon = self._form(steps, regressors), len(self.data) - 1, shared_count(steps)
        mean, cov, _ = self._states(form, last, last + 1)
        values, vectors = np.linalg.eigh(cov[0] / np.outer(size := _units(cov[0]), size))
        normals = np.random.default_rng(seed).normal(
            size=(1, as_count("num_samples", num_samples), len(size))
        )
        states = mean[0] + (normals * np.sqrt(np.maximum(values, 0))) @ vectors.T * size
        shared = form.over(horizon + 1, last), horizon, self.params
        return self._map(_forecast_of_state, shared, {"states": states}, seed)[:, :, :steps]
