"""The results of a `DynamicFactor`: its estimates, its draws, and the programs behind them."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.factor import em, predict
from jaxssm.factor.dynamics import JaxParams, NumpyParams, stationary_cov
from jaxssm.factor.panel import FactorPanel
from jaxssm.factor.posterior import FactorPosterior, factors_from_path
from jaxssm.fit.lanes import take
from jaxssm.kalman.moments import predict_one_step
from jaxssm.labelled import idata
from jaxssm.linalg.small import diagonal
from jaxssm.models.common import tables
from jaxssm.models.common.fit import build_data_groups
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.dynamic_factor import twins
from jaxssm.models.dynamic_factor.arguments import regressor_array
from jaxssm.models.dynamic_factor.layout import build_axes, build_panel, parameter_shapes
from jaxssm.models.dynamic_factor.nowcasting import Nowcasting
from jaxssm.native import random
from jaxssm.programs.cache import mark_quick_to_compile, run
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import assemble

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

# A mean over the draws takes a solve for each, so it uses at most this many of them.
_MAX_PARAMETER_SETS = 200


def build_estimate_groups(
    model: "DynamicFactor",
    inputs: Inputs,
    estimates: NumpyParams,
    std_errors: Mapping[str, np.ndarray],
    attributes: Mapping[str, float],
) -> dict[str, idata.DatasetParts]:
    """Returns the groups of a `FactorResult`, with the effects estimated from these inputs.

    Args:
        estimates: the parameters, and under "intercept" the panel's centre.
        std_errors: those that are known. The others become NaN.
        attributes: of the group "estimate", to which the log-likelihood is added.
    """
    frame = inputs.frame
    x = regressor_array(inputs.regressors)
    params = {name: np.asarray(array, float) for name, array in estimates.items()}
    centre = params.pop("intercept")
    expectation = em.expect(build_panel(model, frame, x, centre=centre), params)

    errors = {
        name: std_errors.get(name, np.full(array.shape, np.nan)) for name, array in params.items()
    }
    errors["coefficients"] = np.sqrt(np.diag(expectation.coefficient_cov))
    errors["intercept"] = np.sqrt(expectation.intercept_var)
    if not model.intercept:
        errors["intercept"] = np.full_like(errors["intercept"], np.nan)

    def select_reported(arrays: NumpyParams) -> NumpyParams:
        has_means = model.intercept or model.standardize
        return {
            name: array
            for name, array in arrays.items()
            if array.size and (has_means or name != "intercept")
        }

    axes = build_axes(model)
    estimate_group = axes.make_group(frame, select_reported(params | expectation.effects))
    all_attributes = {**attributes, "log_likelihood": float(expectation.log_likelihood)}
    groups = {
        "estimate": estimate_group._replace(attrs=all_attributes),
        "std_error": axes.make_group(frame, select_reported(errors)),
    }
    groups |= build_data_groups(inputs, axes)
    if x is not None:
        groups["constant_data"].values["coefficient_mse"] = expectation.coefficient_cov
        groups["constant_data"] = groups["constant_data"]._replace(dims=axes.dims)
    return groups


@mark_quick_to_compile
def _factor_moments(panel: FactorPanel, params: JaxParams) -> tuple[Array, Array]:
    """Returns the means and the variances of the factors given the data, each (T, r)."""
    posterior = FactorPosterior(panel, params)
    return factors_from_path(params, posterior.mean.path), diagonal(posterior.factor_cov())


def _predict_one_step(model: LinearGaussian, y: Array) -> tuple[Array, Array]:
    return predict_one_step(assemble(model, y))


def _sample_final_rows(
    panel: FactorPanel, params: JaxParams, num_rows: int, key: Array, num_draws: int
) -> Array:
    """Returns draws of the panel's last rows at one set of parameters, (num_draws, num_rows, N)."""
    posterior = FactorPosterior(panel, params)
    keys = jax.random.split(key, num_draws)
    return jax.lax.map(lambda key: predict.sample(key, posterior)[-num_rows:], keys)


def _sample_final_rows_given_draw(
    panel: FactorPanel, empty_params: JaxParams, num_rows: int, key: Array, draw: JaxParams
) -> Array:
    """Returns one draw of the panel's last rows, (num_rows, N), at one draw of the parameters."""
    return predict.sample(key, FactorPosterior(panel, empty_params | draw))[-num_rows:]


def _sample_unknowns_given_draw(
    panel: FactorPanel, empty_params: JaxParams, key: Array, draw: JaxParams
) -> dict[str, Array]:
    """Returns one draw of the factors and the effects, at one draw of the parameters."""
    params = empty_params | draw
    unknowns = FactorPosterior(panel, params).sample(key)
    return {
        "factors": factors_from_path(params, unknowns.path),
        "intercept": panel.centre + unknowns.intercept,
        "coefficients": unknowns.coefficients,
    }


class _FactorResultBase(Nowcasting):
    """The hooks of `Result` that estimates and draws fill in the same way."""

    @property
    def _path_names(self) -> tuple[str, ...]:
        return ("factors",)

    def _warning_notes(self) -> list[str]:
        warning = twins.describe_captured_factors(self.model, self.data, self._point_estimate())
        return [warning] if warning else []

    def _residuals_for_outliers(self) -> None:
        """Returns no residuals, because a factor that outliers have captured hides them."""

    def _check_conditioning(self) -> None:
        """Raises nothing, because the given values simply join the panel."""

    def _check_has_evidence(self) -> None:
        raise self._make_evidence_error()

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        y = self.data.to_numpy()
        params = self._point_estimate()
        params.pop("factors", None)
        data = self.data if self.model._quarterly_series else y
        with self._use_float64():
            state_space = self.model.build(params, data, regressors=self._regressors)
            predictions, residuals = run(_predict_one_step, state_space, y)
            return np.asarray(predictions), np.asarray(residuals)


class FactorDraws(_FactorResultBase):
    """A `Result` of `DynamicFactor.fit_mcmc`, with nowcasts."""

    def _split_parameters(self) -> tuple[NumpyParams, NumpyParams]:
        """Returns the parameters that have no elements, and the draws of the others."""
        draws = self._draws(-1)
        shapes = parameter_shapes(self.model, self.data.shape[1])
        empty_params = {
            name: np.zeros(shape) for name, shape in shapes.items() if name not in draws
        }
        return empty_params, {name: draws[name] for name in shapes if name in draws}

    def _parameter_sets(self) -> list[NumpyParams]:
        empty_params, draws = self._split_parameters()
        pooled_draws = {name: array.reshape(-1, *array.shape[2:]) for name, array in draws.items()}
        num_draws = len(pooled_draws["loadings"])
        stride = math.ceil(num_draws / _MAX_PARAMETER_SETS)
        return [empty_params | take(pooled_draws, i) for i in range(0, num_draws, stride)]

    def _final_draws(
        self, frame: pd.DataFrame, num_rows: int, x: np.ndarray | None, seed: int = 0
    ) -> np.ndarray:
        """Returns draws (chains, draws, num_rows, N) of the last rows of some extended data."""
        empty_params, draws = self._split_parameters()
        panel = self._make_panel(frame, x)
        fixed_arguments = panel, empty_params, min(shared_count(num_rows), len(panel.y))
        rows = self._map_draws(_sample_final_rows_given_draw, fixed_arguments, draws, seed)
        return rows[:, :, -num_rows:]

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        x = regressor_array(future.regressors)
        return self._final_draws(self._data_through(future), future.steps, x, seed)

    def _log_scores(self, future: Future, actual: np.ndarray) -> None:
        return None

    def _final_bands(
        self, steps: int, num_rows: int, prob: float, columns: pd.Index
    ) -> pd.DataFrame:
        extended_data = self._extend_data(steps)
        draws = self._final_draws(extended_data, num_rows, self._regressors)
        frame = extended_data.iloc[-num_rows:]
        draws = np.where(frame.notna(), frame, draws)[..., frame.columns.get_indexer(columns)]
        return tables.from_draws(draws, frame.index, columns, prob)

    def _condition_on(self, inputs: Inputs) -> Self:
        empty_params, parameter_draws = self._split_parameters()
        old_draws = self._draws(-1)
        frame = inputs.frame
        panel = self._make_panel(frame, regressor_array(inputs.regressors))
        unknowns = self._map_draws(
            _sample_unknowns_given_draw, (panel, empty_params), parameter_draws
        )
        unknowns["factors"] = unknowns["factors"][:, :, -len(frame) :]
        draws = {name: unknowns.get(name, array) for name, array in old_draws.items()}
        posterior = build_axes(self.model).make_group(frame, draws, idata.DRAW_DIMS)
        return self._with_groups(inputs, {"posterior": posterior})


class FactorResult(_FactorResultBase, LikelihoodResult):
    """A `LikelihoodResult` of `DynamicFactor.fit`.

    Bands allow for the uncertainty of the intercepts and the coefficients, whose root mean squared
    errors are in `std_errors`. A forecast with regressors takes their future rows as `regressors=`.

    Attributes:
        model: the model that was fitted.
    """

    def _warning_notes(self) -> list[str]:
        return [] if self._estimate_attributes.get("two_step") else super()._warning_notes()

    def _notes(self) -> list[str]:
        notes = list(super()._notes())
        if self._estimate_attributes.get("two_step"):
            notes.append("These are two-step estimates, so the likelihood is not at its maximum.")
        return notes

    def _label_series_by_factor(self, matrix: np.ndarray) -> pd.DataFrame:
        names = self._group("estimate")["factor"].values
        return pd.DataFrame(np.asarray(matrix), self.data.columns, names)

    @property
    def loadings(self) -> pd.DataFrame:
        """The loading of each series on each factor."""
        return self._label_series_by_factor(self.params["loadings"])

    @property
    def factors(self) -> pd.DataFrame:
        """The means of the factors given all the data. `paths()` has their bands."""
        return self.paths()["mean"].rename_axis(columns=None)

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlation of each series with each factor, as the model implies it."""
        params = self._select_params(self.params)
        idiosyncratic_variances = []
        for ar, variance in zip(
            params["idiosyncratic_ar"], em.noise_variances(params), strict=True
        ):
            cov = stationary_cov(ar[:, None, None], np.full((1, 1), variance), len(ar) + 1)
            idiosyncratic_variances.append(cov[0, 0])
        # The factors are uncorrelated, and have unit variance.
        variances = np.sum(params["loadings"] ** 2, axis=1) + idiosyncratic_variances
        return self._label_series_by_factor(params["loadings"] / variances[:, None] ** 0.5)

    @property
    def history(self) -> pd.Series:
        """The log-likelihood at the start and after each step, labelled by the step's method.

        The log-density of any `noise_prior` is added to it.
        """
        log_likelihoods = self._group("search")["log_likelihood"].values
        num_em_steps = self._group("estimate").em_steps
        num_lbfgs_steps = len(log_likelihoods) - num_em_steps - 1
        methods = ["start", *["EM"] * num_em_steps, *["L-BFGS"] * num_lbfgs_steps]
        return pd.Series(log_likelihoods, pd.Index(methods, name="method"), name="log_likelihood")

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        with self._use_float64():
            panel = self._make_panel(self.data, self._regressors)
            moments = run(_factor_moments, panel, self._select_params(self.params))
        mean, var = (np.asarray(moment)[-len(self.data) :] for moment in moments)
        return tables.from_moments(mean, var, self.data.index, self.loadings.columns, prob)

    def _parameter_sets(self) -> list[NumpyParams]:
        return [self._select_params(self._point_estimate())]

    def _final_moments(
        self, frame: pd.DataFrame, num_rows: int, x: np.ndarray | None, columns: pd.Index
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the means and variances of the last rows of some extended data.

        Each variance takes a solve, so only those of missing values in `columns` are computed.
        """
        panel = self._make_panel(frame, x)
        final_rows = frame.to_numpy()[-num_rows:]
        gap_indices = np.flatnonzero(np.isnan(final_rows) & frame.columns.isin(columns))
        num_gaps = len(gap_indices)
        offset = (len(panel.y) - num_rows) * self.data.shape[1]
        panel_indices = pad_to_length(offset + gap_indices, shared_count(max(num_gaps, 256)), 0)
        with self._use_float64():
            (params,) = self._parameter_sets()
            moments = run(predict.moments, panel, params, panel_indices, np.int32(num_gaps))
            panel_means, gap_variances = map(np.asarray, moments)
        means = np.where(np.isnan(final_rows), panel_means[-num_rows:], final_rows)
        variances = np.zeros(final_rows.shape)
        variances.flat[gap_indices] = gap_variances[:num_gaps]
        positions = frame.columns.get_indexer(columns)
        return means[:, positions], variances[:, positions]

    def _forecast_moments(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        x = regressor_array(future.regressors)
        return self._final_moments(self._data_through(future), future.steps, x, self.data.columns)

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        steps = future.steps
        panel = self._make_panel(self._data_through(future), regressor_array(future.regressors))
        (params,) = self._parameter_sets()
        draws = run(
            _sample_final_rows, panel, params, shared_count(steps), random.key(seed), num_paths
        )
        return np.asarray(draws)[None, :, -steps:]

    def _final_bands(
        self, steps: int, num_rows: int, prob: float, columns: pd.Index
    ) -> pd.DataFrame:
        frame = self._extend_data(steps)
        means, variances = self._final_moments(frame, num_rows, self._regressors, columns)
        return tables.from_moments(means, variances, frame.index[-num_rows:], columns, prob)

    @property
    def _criteria_kind(self) -> str:
        return f"DynamicFactor with intercept={self.model.intercept}"

    def _criteria_terms(self) -> tuple[float, int]:
        """Returns the log-likelihood and the number of parameters for AIC and BIC.

        The coefficients count as parameters, so that their units do not matter.
        """
        log_likelihood, num_params = super()._criteria_terms()
        coefficient_cov = np.eye(0)
        if self._regressor_arrays:
            constants, _ = self._group_contents("constant_data")
            coefficient_cov = constants["coefficient_mse"]
        log_det = np.linalg.slogdet(coefficient_cov).logabsdet
        return log_likelihood - log_det / 2, num_params + len(coefficient_cov)

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """The same as `residuals()`. The intercepts and coefficients are at their estimates."""
        return self.residuals()

    def ljung_box(self, lags: int = 5) -> pd.DataFrame:
        """Tests each series' residuals for serial correlation. Pairs with a gap are left out.

        Args:
            lags: the number of autocorrelations, which is also the test's degrees of freedom.

        Returns:
            A row for each series, with its "statistic" and "p_value".
        """
        table = self.diagnostics(lags)[["ljung_box", "ljung_box_p"]]
        return table.set_axis(["statistic", "p_value"], axis=1)

    def _condition_on(self, inputs: Inputs) -> Self:
        names = "converged", "num_params", "em_steps", "two_step"
        attributes = {name: self._estimate_attributes.get(name, 0) for name in names}
        params = self._select_params(self.params) | {"intercept": self._centre}
        with self._use_float64():
            groups = build_estimate_groups(self.model, inputs, params, self.std_errors, attributes)
        return self._with_groups(inputs, groups)
