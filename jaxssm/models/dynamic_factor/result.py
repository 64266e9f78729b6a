"""The results of a `DynamicFactor`."""

from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.factor import em, predict
from jaxssm.factor.dynamics import HostParams as Params
from jaxssm.factor.dynamics import stationary_cov
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior, factors_of
from jaxssm.fit.lanes import take
from jaxssm.kalman.moments import one_step
from jaxssm.labelled import idata
from jaxssm.linalg.small import diagonal
from jaxssm.models.common import tables
from jaxssm.models.common.fit import observed
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.dynamic_factor import arguments, twins
from jaxssm.models.dynamic_factor.layout import axes_of, panel_of, shapes_of
from jaxssm.models.dynamic_factor.nowcasting import Nowcasting
from jaxssm.native import random
from jaxssm.programs.cache import quick_to_compile, run
from jaxssm.programs.lengths import padded, shared_count
from jaxssm.spec.system import assemble

_MOST_SETS = 200  # of the draws, behind a mean that takes a solve for each


def estimate_groups(
    model: Any, inputs: Inputs, params: Params, errors: Params, facts: dict[str, Any]
) -> dict[str, Any]:
    """The result at these parameters, with the effects estimated from the frame."""
    frame, x = inputs.frame, arguments.regressors_in(inputs.known)
    params = {name: np.asarray(value, float) for name, value in params.items()}
    found = em.expect(panel_of(model, frame, x, centre=params.pop("intercept")), params)
    errors = {name: errors.get(name, np.full(own.shape, np.nan)) for name, own in params.items()}
    errors["coefficients"] = np.sqrt(np.diag(found.coefficient_cov))
    errors["intercept"] = np.sqrt(found.intercept_var) + (0 if model.intercept else np.nan)
    values, errors = (
        {
            k: v
            for k, v in own.items()
            if v.size and (model.intercept or model.standardize or k != "intercept")
        }
        for own in (params | found.effects, errors)
    )
    axes, facts = axes_of(model), facts | {"log_likelihood": float(found.log_likelihood)}
    groups = {
        "estimate": axes.group(frame, values, **facts),
        "std_error": axes.group(frame, errors),
    }
    groups |= observed(inputs, axes)
    if x is not None:
        groups["constant_data"].values["coefficient_mse"] = found.coefficient_cov
        groups["constant_data"] = groups["constant_data"]._replace(dims=axes.dims)
    return groups


@quick_to_compile
def _factors(panel: Panel, params: Params) -> tuple[Array, Array]:
    posterior = FactorPosterior(panel, params)
    return factors_of(params, posterior.mean.path), diagonal(posterior.factor_cov())


def _one_step(model: Any, y: Array) -> tuple[Array, Array]:
    return one_step(assemble(model, y))


def _last_draws(panel: Panel, params: Params, rows: int, key: Array, count: int) -> Array:
    posterior, keys = FactorPosterior(panel, params), jax.random.split(key, count)
    return jax.lax.map(lambda key: predict.sample(key, posterior)[-rows:], keys)


def _last_of_draw(panel: Panel, empty: Params, rows: int, key: Array, draw: Params) -> Array:
    return predict.sample(key, FactorPosterior(panel, empty | draw))[-rows:]


def _unknowns_of_draw(panel: Panel, empty: Params, key: Array, draw: Params) -> Params:
    found = FactorPosterior(panel, empty | draw).sample(key)
    factors, intercept = factors_of(empty | draw, found.path), panel.centre + found.intercept
    return {"factors": factors, "intercept": intercept, "coefficients": found.coefficients}


class _Shared(Nowcasting):
    @property
    def _path_names(self) -> tuple[str, ...]:
        return ("factors",)

    def _cautions(self) -> list[str]:
        note = twins.note(self.model, self.data, self._point())
        return [note] if note else []

    def _residuals_for_outliers(self) -> None:
        """A factor that outliers have captured hides them."""

    def _check_weighable(self) -> None:
        raise self._cannot_weigh()

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        y, values = self.data.to_numpy(), self._point()
        values.pop("factors", None)
        with self._computing():
            model = self.model.build(
                values, self.data if self.model._quarterly else y, regressors=self._regressors
            )
            return tuple(map(np.asarray, run(_one_step, model, y)))  # type: ignore[return-value]


class FactorDraws(_Shared):
    """A `Result` of `DynamicFactor.fit_mcmc`, with nowcasts."""

    def _free_draws(self) -> tuple[Params, Params]:
        """The parameters that have no entries, and the draws of the others."""
        draws, shapes = self._draws(-1), shapes_of(self.model, self.data.shape[1])
        empty = {name: np.zeros(shape) for name, shape in shapes.items() if name not in draws}
        return empty, {name: draws[name] for name in shapes if name in draws}

    def _parameter_sets(self) -> list[Params]:
        empty, draws = self._free_draws()
        flat = {name: own.reshape(-1, *own.shape[2:]) for name, own in draws.items()}
        count = len(flat["loadings"])
        return [empty | take(flat, i) for i in range(0, count, -(-count // _MOST_SETS))]

    def _last(self, steps: int, rows: int, x: Any, seed: int = 0) -> np.ndarray:
        (empty, draws), panel = self._free_draws(), self._panel(self._extended(steps), x)
        shared = panel, empty, min(shared_count(rows), len(panel.y))
        return self._map(_last_of_draw, shared, draws, seed)[:, :, -rows:]

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        return self._last(future.steps, future.steps, arguments.regressors_in(future.known), seed)

    def _log_scores(self, future: Future, actual: np.ndarray) -> None:
        return None

    def _last_table(self, steps: int, rows: int, prob: float, columns: Any) -> pd.DataFrame:
        draws, frame = self._last(steps, rows, self._regressors), self._extended(steps).iloc[-rows:]
        draws = np.where(frame.notna(), frame, draws)[..., frame.columns.get_indexer(columns)]
        return tables.from_draws(draws, frame.index, columns, prob)

    def _given(self, inputs: Inputs) -> Any:
        (empty, free), draws, frame = self._free_draws(), self._draws(-1), inputs.frame
        panel = self._panel(frame, arguments.regressors_in(inputs.known))
        found = self._map(_unknowns_of_draw, (panel, empty), free)
        found["factors"] = found["factors"][:, :, -len(frame) :]  # type: ignore[index]
        draws = {name: found.get(name, own) for name, own in draws.items()}  # type: ignore[attr-defined]
        posterior = axes_of(self.model).group(frame, draws, idata.DRAWS)
        return self._with_groups(inputs, {"posterior": posterior})


class FactorResult(_Shared, LikelihoodResult):
    """A `LikelihoodResult` of `DynamicFactor.fit`.

    Bands allow for the uncertainty of the intercepts and the coefficients, whose root mean squared
    errors are in `std_errors`. A forecast with regressors takes their future rows as `regressors=`.

    Attributes:
        model: the one that was fitted.
    """

    def _cautions(self) -> list[str]:
        return [] if self._facts.get("two_step") else super()._cautions()

    def _notes(self) -> list[str]:
        note = "These are two-step estimates, so the likelihood is not at its maximum."
        return [*super()._notes(), *[note] * int(self._facts.get("two_step", 0))]

    def _table(self, values: Any) -> pd.DataFrame:
        return pd.DataFrame(
            np.asarray(values), self.data.columns, self._group("estimate")["factor"].values
        )

    @property
    def loadings(self) -> pd.DataFrame:
        """Of each series on each factor."""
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
        """The log-likelihood at the start and after each step, by method. It has the log of any
        `noise_prior` added."""
        values, em = (
            self._group("search")["log_likelihood"].values,
            self._group("estimate").em_steps,
        )
        methods = ["start", *["EM"] * em, *["L-BFGS"] * (len(values) - em - 1)]
        return pd.Series(values, pd.Index(methods, name="method"), name="log_likelihood")

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        with self._computing():
            found = run(
                _factors, self._panel(self.data, self._regressors), self._params_in(self.params)
            )
        mean, var = (np.asarray(own)[-len(self.data) :] for own in found)
        return tables.from_moments(mean, var, self.data.index, self.loadings.columns, prob)

    def _parameter_sets(self) -> list[Params]:
        return [self._params_in(self._point())]

    def _moments(self, steps: int, rows: int, x: Any, columns: Any) -> tuple[Any, Any]:
        """Of the last rows. Each variance that is not zero takes a solve."""
        frame, n = self._extended(steps), self.data.shape[1]
        panel, last = self._panel(frame, x), frame.to_numpy()[-rows:]
        unknown = np.flatnonzero(np.isnan(last) & frame.columns.isin(columns))
        places = padded(
            (len(panel.y) - rows) * n + unknown, shared_count(max(len(unknown), 256)), 0
        )
        with self._computing():
            own = panel, self._parameter_sets()[0], places, np.int32(len(unknown))
            mean, variances = map(np.asarray, run(predict.moments, *own))
        var, chosen = np.zeros(last.shape), frame.columns.get_indexer(columns)
        var.flat[unknown] = variances[: len(unknown)]
        return np.where(np.isnan(last), mean[-rows:], last)[:, chosen], var[:, chosen]

    def _forecast_moments(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        x = arguments.regressors_in(future.known)
        return self._moments(future.steps, future.steps, x, self.data.columns)

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        steps = future.steps
        panel = self._panel(self._extended(steps), arguments.regressors_in(future.known))
        own = shared_count(steps), random.key(seed), count
        return np.asarray(run(_last_draws, panel, self._parameter_sets()[0], *own))[
            None, :, -steps:
        ]

    def _last_table(self, steps: int, rows: int, prob: float, columns: Any) -> pd.DataFrame:
        moments = self._moments(steps, rows, self._regressors, columns)
        return tables.from_moments(*moments, self._extended(steps).index[-rows:], columns, prob)

    @property
    def _criteria_kind(self) -> str:
        return f"DynamicFactor with intercept={self.model.intercept}"

    def _comparable(self) -> tuple[float, int]:
        """The coefficients count as parameters, so that their units do not matter."""
        value, count = super()._comparable()
        cov = self._contents("constant_data")[0]["coefficient_mse"] if self._known else np.eye(0)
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

    def _given(self, inputs: Inputs) -> Self:
        names = "converged", "num_params", "em_steps", "two_step"
        facts = {name: self._facts.get(name, 0) for name in names}
        params = self._params_in(self.params) | {"intercept": self._centre}
        with self._computing():
            groups = estimate_groups(self.model, inputs, params, self.std_errors, facts)
        return self._with_groups(inputs, groups)
