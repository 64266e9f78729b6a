"""The results of a `DynamicFactor`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from jax import Array

from jaxssm.factor import predict
from jaxssm.factor.dynamics import Params, stationary_cov
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior, factors_of
from jaxssm.inference.checks import as_count
from jaxssm.inference.likelihood import kalman_filter
from jaxssm.labelled import frames
from jaxssm.linalg.small import diagonal, matmul
from jaxssm.models import factor_arguments, tables
from jaxssm.models.likelihood_result import LikelihoodResult
from jaxssm.models.result import Result


@jax.jit
def effects(panel: Panel, params: Params) -> tuple[Array, Params, Params, Array]:
    """The log-likelihood; the effects and their root mean squared errors; the matrix of β's."""
    posterior = FactorPosterior(panel, params)
    mse = posterior.coefficient_cov()
    means, spreads = {"coefficients": posterior.mean.coefficients}, {"coefficients": diagonal(mse)}
    if panel.intercept:
        means["intercept"] = panel.centre + posterior.mean.intercept
        spreads["intercept"] = posterior.variances(lambda unknowns: unknowns.intercept)
    return posterior.log_likelihood, means, jax.tree.map(jnp.sqrt, spreads), mse


@jax.jit
def _factors(panel: Panel, params: Params) -> tuple[Array, Array]:
    posterior = FactorPosterior(panel, params)
    return factors_of(params, posterior.mean.path), diagonal(posterior.factor_cov())


@functools.partial(jax.jit, static_argnames="rows")
def _last_moments(panel: Panel, params: Params, rows: int) -> tuple[Array, Array]:
    return predict.last_moments(FactorPosterior(panel, params), rows)


class _Shared(Result):
    model: Any

    @property
    def _regressors(self) -> np.ndarray | None:
        return (
            self._group("constant_data")["regressors"].values
            if "constant_data" in self._groups
            else None
        )

    def _params_in(self, values: dict[str, Any]) -> Params:
        """The parameters among some values, with those that have no entries."""
        shapes = self.model._shapes(self.data.shape[1])
        return {name: values.get(name, np.zeros(shape)) for name, shape in shapes.items()}

    def _ragged(self) -> int:
        """How many of the last periods come after the end of some series."""
        return int(self.data.notna().to_numpy()[::-1].argmax(axis=0).max())

    def _ahead(self, steps: int, regressors: Any) -> tuple[Panel, int]:
        """The panel with future periods, and how many of its last rows a prediction needs."""
        x, n = self._regressors, self.data.shape[1]
        if steps and (x is None) != (regressors is None):
            raise ValueError("A forecast takes regressors= if, and only if, the model has them.")
        if steps and x is not None:
            x = np.concatenate([x, factor_arguments.as_regressors(regressors, steps, n)])
        y = np.pad(self.data.to_numpy(), ((0, steps), (0, 0)), constant_values=np.nan)
        return self.model._panel(y, x), steps + self._ragged() + self.model.idiosyncratic_lags


class FactorDraws(_Shared):
    """A `Result` of `DynamicFactor.fit_mcmc`, with nowcasts."""

    def _last(self, steps: int, seed: int, regressors: Any) -> np.ndarray:
        with jax.enable_x64(True):
            panel, rows = self._ahead(steps, regressors)
        return self._map(
            lambda key, draw: predict.sample_last(
                key, FactorPosterior(panel, self._params_in(draw)), max(rows, 1)
            ),
            seed,
        )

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
        with jax.enable_x64(True):
            own = jax.vmap(
                lambda a, v: stationary_cov(a[:, None, None], v[None, None], len(a) + 1)[0, 0]
            )
            total = np.sum(params["loadings"] ** 2, axis=1) + np.asarray(own(ar, variances))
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

    def paths(self, name: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Bands of the factors."""
        self._path_name(name)
        with jax.enable_x64(True):
            mean, var = _factors(self._ahead(0, None)[0], self._params_in(self.params))
        return tables.from_moments(mean, var, self.data.index, self.loadings.columns, prob)

    def _moments(self, steps: int, regressors: Any, last: int) -> tuple[Array, Array]:
        with jax.enable_x64(True):
            panel, rows = self._ahead(steps, regressors)
            mean, var = _last_moments(panel, self._params_in(self.params), max(rows, 1))
            return mean[-last:], var[-last:]

    def _forecast_moments(self, steps: int, regressors: Any = None) -> tuple[Array, Array]:  # type: ignore[override]
        return self._moments(steps, regressors, steps)

    def _forecast_draws(  # type: ignore[override]
        self, steps: int, seed: int, regressors: Any = None, num_samples: int = 1000
    ) -> np.ndarray:
        panel, rows = self._ahead(steps, regressors)

        @jax.jit
        def paths(panel: Panel, params: Params, keys: Array) -> Array:
            posterior = FactorPosterior(panel, params)
            return jax.lax.map(lambda key: predict.sample_last(key, posterior, rows)[-steps:], keys)

        keys = jax.random.split(jax.random.key(seed), num_samples)
        return np.asarray(paths(panel, self._params_in(self.params), keys))[None]

    def nowcast(self, prob: float = 0.9) -> pd.DataFrame:
        """Bands for the last periods, from where the first series ends. A known value has none."""
        rows = max(self._ragged(), 1)
        return tables.from_moments(
            *self._moments(0, None, rows), self.data.index[-rows:], self.data.columns, prob
        )

    @functools.cached_property
    def standardized_residuals(self) -> pd.DataFrame:
        """Each value's error of prediction from the periods before, over its standard deviation,
        with the intercepts and coefficients at their estimates."""
        with jax.enable_x64(True):
            model = self.model.build(self.params, self.data, regressors=self._regressors)
            states, design = kalman_filter(model, self.data), model.design
            mean = model.obs_intercept + matmul(design, states.predicted_mean[..., None])[..., 0]
            noise = diagonal(model.obs_cov) if model.obs_var is None else model.obs_var
            var = noise + jnp.sum(matmul(design, states.predicted_cov) * design, axis=-1)
        return (self.data - np.asarray(mean)) / np.asarray(var) ** 0.5

    def ljung_box(self, lags: int = 5) -> pd.DataFrame:
        """Each series' test of serial correlation in `standardized_residuals`, with `lags` degrees
        of freedom. Pairs with a gap are left out."""
        errors = self.standardized_residuals - self.standardized_residuals.mean()
        count, total = errors.count(), 0
        for lag in range(1, as_count("lags", lags) + 1):
            products = errors * errors.shift(lag)
            total += (products.sum() / (errors**2).sum()) ** 2 / products.count()
        statistic = count * (count + 2) * total
        return pd.DataFrame(
            {"statistic": statistic, "p_value": scipy.stats.chi2.sf(statistic, lags)}
        )

    def update(self, data: Any, *, regressors: Any = None) -> "FactorResult":
        """The result with new rows, at the same parameters. This one stays as it is.

        Args:
            data: later periods, or revisions of earlier ones: where it has a value, that is used.
                The rows of an array follow the last period.
            regressors: their rows for the periods added.
        """
        frame, x = frames.combined(self.data, data), self._regressors
        added = len(frame) - len(self.data)
        if added and (x is None) != (regressors is None):
            raise ValueError("New rows take regressors= if, and only if, the model has them.")
        if added and x is not None:
            x = np.concatenate(
                [x, factor_arguments.as_regressors(regressors, added, frame.shape[1])]
            )
        facts = {
            k: self._group("estimate").attrs[k] for k in ("converged", "num_params", "em_steps")
        }
        search = {"search": self._group("search")}
        return self.model._estimated(
            frame, x, self._params_in(self.params), self.std_errors, facts, search
        )
