"""The results of a `Structural`: its paths and forecasts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.inference.prediction import simulate
from jaxssm.inference.states import smooth
from jaxssm.labelled import frames
from jaxssm.models.common import tables
from jaxssm.models.common.fit import Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.structural import known
from jaxssm.models.structural.form import Form, is_alike_for_all
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import padded, shared_count, shared_length
from jaxssm.programs.trees import namespace
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import replace


def _weights(form: Form, design: Any, name: str) -> Any:
    """The rows that turn states into a path's variables, (T or 1, k, m)."""
    n, m = design.shape[-2:]
    design = design.reshape(-1, n, m)
    if name != "components":
        return design if name == "signal" else np.eye(m)[None]
    rows = [
        design[:, : 1 if is_alike_for_all(part) else n] * np.isin(range(m), range(m)[own])
        for part, own in zip(form.components, form.slices.values(), strict=True)
    ]
    return namespace(design).concatenate(rows, axis=1)


def _variables(form: Form, name: str, columns: pd.Index) -> list[Any]:
    if name != "components":
        return list(columns) if name == "signal" else form.state_names
    names: list[Any] = []
    for part in form.components:
        single = is_alike_for_all(part) or len(columns) == 1
        names += [part.name] if single else [(part.name, label) for label in columns]
    return names


def _path_of_draw(form: Form, name: str, key: Array, draw: dict[str, Array]) -> Array:
    return jnp.sum(
        _weights(form, form.linear(draw).design, name) * draw["states"][:, None], axis=-1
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


def _units(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))


class _Shared(Result):
    model: Any
    _path_names: tuple[str, ...] = ("components", "signal", "states")

    def _form(self, steps: int = 0, regressors: Any = None) -> Form:
        parts, rows = self.model.components, self._known
        if steps:
            inputs = Inputs(self.data, rows)
            rows = rows | known.extended(parts, inputs, regressors, self._future(steps))
        return known.form_of(parts, self.model._noise, Inputs(self.data, rows))

    def paths(self, name: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Bands of "components", "signal" or "states". What rests on a missing regressor is NaN."""
        table, name = super().paths(name, prob), self._path_name(name)
        for part in known.regressions(self.model.components):
            rows = self._known.get(known.key(part), part._design)
            if name != "states" and (unknown := np.isnan(rows).any(axis=(1, 2))).any():
                owners = [k[0] if isinstance(k, tuple) else k for _, k in table.columns]
                table.loc[unknown, [name != "components" or k == part.name for k in owners]] = (
                    np.nan
                )
        return table


class StructuralDraws(_Shared):
    """A `Result` of `Structural.fit`."""

    def _path_draws(self, name: str) -> np.ndarray:
        form, periods, draws = self._form().linear, len(self.data), self._draws(slice(None))
        if name == "states":
            return draws["states"]
        length = shared_length(periods, 256 * form.num_states)
        draws["states"] = padded(draws["states"], length, axis=2)
        return self._map(_path_of_draw, (form.over(length), name), draws)[:, :, :periods]

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        variables = _variables(self._form(), name, self.data.columns)
        return tables.from_draws(self._path_draws(name), self._times, variables, prob)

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
            params = {name: np.asarray(value, float) for name, value in self.params.items()}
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
        rows = _weights(form, design, name)
        return (rows @ mean[..., None])[..., 0], np.sum(rows @ cov * rows, axis=-1)

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        form = self._form()
        variables = _variables(form, name, self.data.columns)
        return tables.from_moments(*self._moments(form, name), self._times, variables, prob)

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
