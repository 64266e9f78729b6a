"""The results of a `DynamicFactor`."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.factor import em, predict
from jaxssm.factor.dynamics import Params, stationary_cov
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior, factors_of
from jaxssm.inference.checks import as_count
from jaxssm.kalman.moments import one_step
from jaxssm.linalg.small import diagonal
from jaxssm.models.common import tables
from jaxssm.models.common.fit import Inputs, observed
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.dynamic_factor import arguments
from jaxssm.models.dynamic_factor.layout import axes_of, panel_of, shapes_of
from jaxssm.native import random
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.system import assemble


def estimate_groups(
    model: Any, frame: pd.DataFrame, x: Any, params: Params, errors: Params, facts: dict[str, Any]
) -> dict[str, Any]:
    """The result at these parameters, with the effects estimated from the frame."""
    params = {name: np.asarray(value, float) for name, value in params.items()}
    found = em.expect(panel_of(model, frame, x), params)
    errors = {name: errors.get(name, np.full(own.shape, np.nan)) for name, own in params.items()}
    errors["coefficients"] = np.sqrt(np.diag(found.coefficient_cov))
    errors["intercept"] = np.sqrt(found.intercept_var)
    values, errors = (
        {k: v for k, v in own.items() if v.size and (model.intercept or k != "intercept")}
        for own in (params | found.effects, errors)
    )
    axes, facts = axes_of(model), facts | {"log_likelihood": float(found.log_likelihood)}
    groups = {
        "estimate": axes.group(frame, values, **facts),
        "std_error": axes.group(frame, errors),
    }
    known = {} if x is None else {"regressors": x, "coefficient_mse": found.coefficient_cov}
    return groups | observed(Inputs(frame, known), axes)


def _factors(panel: Panel, params: Params) -> tuple[Array, Array]:
    posterior = FactorPosterior(panel, params)
    return factors_of(params, posterior.mean.path), diagonal(posterior.factor_cov())


def _one_step(model: Any, y: Array) -> tuple[Array, Array]:
    return one_step(assemble(model, y))


def _last_moments(panel: Panel, params: Params, rows: int) -> tuple[Array, Array]:
    return predict.last_moments(FactorPosterior(panel, params), rows)


def _last_draws(panel: Panel, params: Params, rows: int, key: Array, count: int) -> Array:
    posterior = FactorPosterior(panel, params)
    keys = jax.random.split(key, count)
    return jax.lax.map(lambda key: predict.sample_last(key, posterior, rows), keys)


def _last_of_draw(panel: Panel, empty: Params, rows: int, key: Array, draw: Params) -> Array:
    return predict.sample_last(key, FactorPosterior(panel, empty | draw), rows)


class _Shared(Result):
    model: Any
    _path_names = ("factors",)

    @property
    def _regressors(self) -> np.ndarray | None:
        return self._known.get("regressors")

    def _params_in(self, values: dict[str, Any]) -> Params:
        """The parameters among some values, with those that have no entries."""
        shapes = shapes_of(self.model, self.data.shape[1])
        return {name: values.get(name, np.zeros(shape)) for name, shape in shapes.items()}

    @property
    def _inputs(self) -> Inputs:
        return Inputs(self.data, {k: v for k, v in self._known.items() if k == "regressors"})

    def _known_after(self, new: pd.DataFrame, regressors: Any = None) -> dict[str, np.ndarray]:  # type: ignore[override]
        if ((x := self._regressors) is None) != (regressors is None):
            raise ValueError("New rows take regressors= if, and only if, the model has them.")
        if x is None:
            return {}
        return {
            "regressors": np.concatenate([x, arguments.ahead(regressors, self.data, new.index)])
        }

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        y, values = self.data.to_numpy(), self._point()
        values.pop("factors", None)
        with self._computing():
            model = self.model.build(values, y, regressors=self._regressors)
            return tuple(map(np.asarray, run(_one_step, model, y)))  # type: ignore[return-value]

    def _ragged(self) -> int:
        """How many of the last periods come after the end of some series."""
        return int(self.data.notna().to_numpy()[::-1].argmax(axis=0).max())

    def _ahead(self, steps: int, regressors: Any) -> tuple[Panel, int]:
        """The panel with future periods, and how many of its last rows a prediction needs."""
        x = self._regressors
        if steps and (x is None) != (regressors is None):
            raise ValueError("A forecast takes regressors= if, and only if, the model has them.")
        if steps and x is not None:
            x = np.concatenate([x, arguments.ahead(regressors, self.data, self._future(steps))])
        y = np.pad(self.data.to_numpy(), ((0, steps), (0, 0)), constant_values=np.nan)
        rows = max(1, steps + self._ragged() + self.model.idiosyncratic_lags)
        return panel_of(self.model, y, x), min(shared_count(rows), max(rows, len(y)))


class FactorDraws(_Shared):
    """A `Result` of `DynamicFactor.fit_mcmc`, with nowcasts."""

    def _last(self, steps: int, seed: int, regressors: Any) -> np.ndarray:
        with self._computing():
            panel, rows = self._ahead(steps, regressors)
        draws, shapes = self._draws(-1), shapes_of(self.model, self.data.shape[1])
        empty = {name: np.zeros(shape) for name, shape in shapes.items() if name not in draws}
        draws = {name: draws[name] for name in shapes if name in draws}
        return self._map(_last_of_draw, (panel, empty, rows), draws, seed)

    def _forecast_draws(self, steps: int, seed: int, regressors: Any = None) -> np.ndarray:  # type: ignore[override]
        return self._last(steps, seed, regressors)[:, :, -steps:]

    def nowcast(self, prob: float = 0.9) -> pd.DataFrame:
        """Bands for the last periods, from where the first series ends. A known value has none."""
        rows = max(self._ragged(), 1)
        return tables.from_draws(
            self._last(0, 0, None)[:, :, -rows:], self.data.index[-rows:], self.data.columns, prob
        )


class FactorResult(_Shared, LikelihoodResult):
    """A `LikelihoodResult` of `DynamicFactor.fit`.

    Bands allow for the uncertainty of the intercepts and the coefficients, whose root mean squared
    errors are in `std_errors`. A forecast with regressors takes their future rows as `regressors=`.
    """

    def _table(self, values: Any) -> pd.DataFrame:
        return pd.DataFrame(
            np.asarray(values), self.data.columns, self._group("estimate")["factor"].values
        )

    @property
    def loadings(self) -> pd.DataFrame:
        return self._table(self.params["loadings"])

    @property
    def factors(self) -> pd.DataFrame:
        """Their means given all the data. `paths()` has their bands."""
        return self.paths()["mean"].rename_axis(columns=None)

    @property
    def correlations(self) -> pd.DataFrame:
        """Of each series with each factor, as the model implies them."""
        params = self._params_in(self.params)
        ar, variances = params["idiosyncratic_ar"], params.get("obs_var")
        variances = np.diag(params["obs_cov"]) if variances is None else variances
        own = [
            stationary_cov(a[:, None, None], np.full((1, 1), v), len(a) + 1)[0, 0]
            for a, v in zip(ar, variances, strict=True)
        ]
        total = np.sum(params["loadings"] ** 2, axis=1) + own
        return self._table(params["loadings"] / total[:, None] ** 0.5)

    @property
    def history(self) -> pd.Series:
        """The log-likelihood at the start and after each step, by method."""
        values, em = (
            self._group("search")["log_likelihood"].values,
            self._group("estimate").em_steps,
        )
        methods = ["start", *["EM"] * em, *["L-BFGS"] * (len(values) - em - 1)]
        return pd.Series(values, pd.Index(methods, name="method"), name="log_likelihood")

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        with self._computing():
            found = run(_factors, self._ahead(0, None)[0], self._params_in(self.params))
        mean, var = (np.asarray(own)[-len(self.data) :] for own in found)
        return tables.from_moments(mean, var, self.data.index, self.loadings.columns, prob)

    def _moments(self, steps: int, regressors: Any, last: int) -> tuple[Any, Any]:
        with self._computing():
            panel, rows = self._ahead(steps, regressors)
            mean, var = run(_last_moments, panel, self._params_in(self.params), rows)
        return np.asarray(mean)[-last:], np.asarray(var)[-last:]

    def _forecast_moments(self, steps: int, regressors: Any = None) -> tuple[Array, Array]:  # type: ignore[override]
        return self._moments(steps, regressors, steps)

    def _forecast_draws(  # type: ignore[override]
        self, steps: int, seed: int, regressors: Any = None, num_samples: int = 1000
    ) -> np.ndarray:
        panel, rows = self._ahead(steps, regressors)
        params, count = self._params_in(self.params), as_count("num_samples", num_samples)
        paths = run(_last_draws, panel, params, rows, random.key(seed), count)
        return np.asarray(paths)[None, :, -steps:]

    def nowcast(self, prob: float = 0.9) -> pd.DataFrame:
        """Bands for the last periods, from where the first series ends. A known value has none."""
        rows = max(self._ragged(), 1)
        return tables.from_moments(
            *self._moments(0, None, rows), self.data.index[-rows:], self.data.columns, prob
        )

    @property
    def _criteria_kind(self) -> str:
        return f"DynamicFactor with intercept={self.model.intercept}"

    def _comparable(self) -> tuple[float, int]:
        """The coefficients count as parameters, so that their units do not matter."""
        (value, count), cov = super()._comparable(), self._known.get("coefficient_mse", np.eye(0))
        return value - np.linalg.slogdet(cov)[1] / 2, count + len(cov)

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """The same as `residuals()`. The intercepts and coefficients are at their estimates."""
        return self.residuals()

    def ljung_box(self, lags: int = 5) -> pd.DataFrame:
        """Each series' test of serial correlation in its residuals. Pairs with a gap are left out.

        Args:
            lags: how many, which are also its degrees of freedom.

        Returns:
            A row for each series, with its "statistic" and "p_value".
        """
        table = self.diagnostics(lags)[["ljung_box", "ljung_box_p"]]
        return table.set_axis(["statistic", "p_value"], axis=1)

    def _given(self, inputs: Inputs) -> "FactorResult":
        facts = {k: self._facts[k] for k in ("converged", "num_params", "em_steps")}
        frame, x, params = (
            inputs.frame,
            inputs.known.get("regressors"),
            self._params_in(self.params),
        )
        with self._computing():
            groups = estimate_groups(self.model, frame, x, params, self.std_errors, facts)
        groups["search"] = self._group("search")
        return FactorResult(self.model, self._fit._replace(data=frame, groups=groups))
