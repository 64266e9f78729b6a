"""The results of a `Structural`: its paths and forecasts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.inference.prediction import sample_forecast, simulate
from jaxssm.inference.states import smooth
from jaxssm.labelled import frames
from jaxssm.models.common import tables
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.structural import known
from jaxssm.models.structural.form import Form, is_alike_for_all
from jaxssm.native import devices, random
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import padded, shared_count, shared_length
from jaxssm.programs.trees import namespace
from jaxssm.spec.initial import Initial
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
    return jnp.sum(_weights(form, form(draw).design, name) * draw["states"][:, None], axis=-1)


def _smoothed(form: Form, params: dict[str, Array], y: Array) -> tuple[Array, Array, Array]:
    model = form(params)
    mean, cov, _ = smooth(model, y)
    return mean, cov, model.design.reshape(-1, *model.design.shape[-2:])


def _forecast_of_draw(form: Form, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    """The form starts at the last period of the data."""
    model = replace(form(draw), initial=Initial(draw["states"]))
    return simulate(key, model, steps + 1)[1:]


class _Shared(Result):
    model: Any
    _path_names = ("components", "signal", "states")

    def _form(self, steps: int = 0, regressors: Any = None) -> Form:
        parts, rows = self.model.components, self._known
        if steps and (rows or regressors is not None or known.regressions(parts)):
            rows = known.extended(parts, rows, regressors, self.data.index, self._future(steps))
        return Form.of(known.with_rows(parts, rows), self.model.noise, self.data.shape[1])

    def paths(self, name: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Bands of "components", "signal" or "states". What rests on a missing regressor is NaN."""
        table, name = super().paths(name, prob), self._path_name(name)
        for part in known.regressions(self.model.components):
            rows = self._known.get(known.key(part), part._design)
            if name != "states" and (unknown := np.isnan(rows).any(axis=(1, 2))).any():
                owners = [k[0] if isinstance(k, tuple) else k for _, k in table.columns]
                table.loc[unknown, [name == "signal" or k == part.name for k in owners]] = np.nan
        return table


class StructuralDraws(_Shared):
    """A `Result` of `Structural.fit`."""

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        form, periods, draws = self._form(), len(self.data), self._draws(slice(None))
        if name == "states":
            paths = draws["states"]
        else:
            length = shared_length(periods, 256 * form.num_states)
            draws["states"] = padded(draws["states"], length, axis=2)
            paths = self._map(_path_of_draw, (form.over(length), name), draws)[:, :, :periods]
        return tables.from_draws(
            paths, self._times, _variables(form, name, self.data.columns), prob
        )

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

    def _moments(self, form: Form, name: str, steps: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A path's means and variances: over the data, or else so many periods after them."""
        first = len(self.data) if steps else 0
        periods, size = len(self.data) + steps, form.row_size + 2 * form.num_states**2
        with self._computing():
            length = shared_length(periods, size if devices.has_kernels() else None)
            y = padded(self.data.to_numpy(), length, np.nan)
            params = {name: np.asarray(value, float) for name, value in self.params.items()}
            found = run(_smoothed, form.over(length), params, y)
            mean, cov, design = (
                own[first:periods] if len(own) > 1 else own for own in map(np.asarray, found)
            )
            if np.isnan(mean).any():
                smooth(form(params), y[:periods])  # raises, with the cause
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
        horizon, key = shared_count(steps), random.key(seed)
        model = self._form(steps, regressors).over(len(self.data) + horizon)(self.params)
        paths = sample_forecast(
            key, model, self.data.to_numpy(), horizon, (1, as_count("num_samples", num_samples))
        )
        return jax.device_get(paths)[:, :, :steps]
