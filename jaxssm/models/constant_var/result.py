"""The result of a `VAR`'s `fit`: its print, paths, forecasts, updates and marginal likelihood."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.labelled import idata
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common import forecast_scores, tables
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.var_gaps import find_earlier_rows
from jaxssm.models.constant_var import sampler, simulation
from jaxssm.models.constant_var.simulation import ForecastModel
from jaxssm.models.constant_var.structure import VARStructure
from jaxssm.programs.lengths import pad_to_length
from jaxssm.var import student
from jaxssm.var.regression import build_lag_regression

if TYPE_CHECKING:
    from jaxssm.models.constant_var.model import VAR

# An update moves each draw's volatilities by so many sweeps, and by one more for each few periods
# that it adds.
_UPDATE_SWEEPS = 10
_PERIODS_PER_SWEEP = 4
_PRINTED_PARAMETERS = ("tightness", "cross_tightness", "df", "volatility_var")


class VARResult(VARStructure):
    """A `Result` of `VAR.fit`. Its forecasts let any volatilities drift on.

    Attributes:
        model: the one that was fitted.
    """

    model: "VAR"

    def _var_draws(self) -> dict[str, np.ndarray]:
        return self._draws()

    # The print.

    def _notes(self) -> list[str]:
        notes = [self.model.prior._describe_centre(self.data), *super()._notes()]
        if self.model.volatility == "stochastic" and self.data.shape[1] > 1:
            notes.append("With stochastic volatility the fit depends on the order of the columns.")
        return notes

    def __str__(self) -> str:
        posterior = self._group("posterior")
        coefficients = posterior["coefficients"].values
        # One equation at a time, since a standard deviation copies its draws.
        sds = np.array([draws.std(axis=(0, 1)) for draws in np.moveaxis(coefficients, 2, 0)])
        lines = [
            repr(self),
            "Coefficients, a column for each equation: posterior mean (standard deviation)",
            self._format_coefficients(coefficients.mean(axis=(0, 1)), sds),
        ]
        parts = [
            self._summarise_draws(
                posterior[name].values, tables.row_labels(posterior[name], 2), 0.9
            )
            for name in _PRINTED_PARAMETERS
            if name in posterior
        ]
        if parts:
            lines.append(pd.concat(parts).to_string(float_format="{:.4g}".format, max_rows=60))
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    # Paths.

    @property
    def _path_names(self) -> tuple[str, ...]:
        if self.model.volatility == "constant":
            return ("data",)
        return "volatility", "log_volatility", "data"

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        if name == "data":
            return self._data_table(prob)
        if name == "log_volatility":
            return super()._path_table(name, prob, filtered)
        triangle, variances = self._factored_errors()
        variances = variances @ (np.linalg.inv(triangle) ** 2).mT
        sds = np.sqrt(variances, out=variances)
        return tables.from_draws(sds, self._state_periods, self.data.columns, prob)

    # Forecasts.

    def _df_by_group(self) -> np.ndarray:
        """Returns the degrees of freedom of Student-t shocks, (chains, draws, 1, groups)."""
        df = self._var_draws()["df"]
        return df.reshape(*df.shape[:2], 1, -1)

    def _draw_future_model(self, steps: int, rng: np.random.Generator) -> ForecastModel:
        """Returns the draws, with their shocks' variances in the periods after the data."""
        draws = self._var_draws()
        triangle, variances = self._factored_errors(slice(-1, None))
        shape = (*triangle.shape[:2], steps, self.data.shape[1])
        variances = np.broadcast_to(variances, shape)
        if "volatility_var" in draws:
            walks = rng.standard_normal(shape).cumsum(axis=2)
            variances = variances * np.exp(np.sqrt(draws["volatility_var"])[:, :, None] * walks)
        if "df" in draws:
            df = self._df_by_group()
            variances = variances / rng.gamma(df / 2, 2 / df, (*shape[:3], df.shape[-1]))
        return ForecastModel(draws["coefficients"], triangle, variances)

    def _draw_past_variances(self, periods: int, rng: np.random.Generator) -> np.ndarray:
        """Returns the shocks' variances in the data's last periods, (chains, draws, periods, n).

        A draw does not keep the weights of Student-t shocks, so they are drawn again given it.
        """
        num_periods = len(self._state_periods)
        triangle, variances = self._factored_errors(slice(num_periods - periods, None))
        variances = np.broadcast_to(variances, (*triangle.shape[:2], periods, self.data.shape[1]))
        if self.model.errors == "normal" or not periods:
            return variances
        first_row = num_periods - periods
        y = self._completed_data(first_row)
        coefficients = self._var_draws()["coefficients"]
        shocks = np.empty(variances.shape)
        for draw in np.ndindex(y.shape[:2]):
            current, x = build_lag_regression(y[draw], self.model.lags, self._exogenous[first_row:])
            shocks[draw] = (current - x @ coefficients[draw].T) @ triangle[draw].T
        shapes, rates = student.weight_conditional(shocks**2 / variances, self._df_by_group())
        return variances / rng.gamma(shapes, 1 / rates)

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        rng = np.random.default_rng(seed)
        model = self._draw_future_model(future.steps, rng)
        if future.given is None:
            normals = rng.standard_normal(model.shock_variances.shape)
            return self._iterate_from_data(model, future, normals)
        window = self._build_window(future)
        past_variances = self._draw_past_variances(len(window.exogenous) - future.steps, rng)
        variances = np.concatenate([past_variances, model.shock_variances], axis=2)
        model = model._replace(shock_variances=variances)
        return self._map_draws(simulation.draw_conditional_path, (window,), model, seed)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        """Returns the scores of a mixture with a normal for each draw, given its variances."""
        model = self._draw_future_model(future.steps, np.random.default_rng(0))
        means = self._iterate_from_data(model, future, np.zeros(model.shock_variances.shape))
        variances = simulation.forecast_variances(model, self.model.lags, self._aggregation)
        return forecast_scores.normal_mixture_log_density(actual, means, variances)

    # Other data.

    @property
    def _updates_by_mcmc(self) -> bool:  # type: ignore[override]
        return self.model.volatility == "stochastic"

    def _condition_on(self, inputs: Inputs) -> Self:
        model = self.model
        frame = inputs.frame
        periods = frame.index[model.lags :]
        draws = self._var_draws()
        draws.pop("gaps", None)
        if model.volatility == "stochastic" or model._has_gaps(frame):
            recipe = sampler.SweepRecipe.from_model(model, inputs)
            if model.volatility == "stochastic":
                rows = find_earlier_rows(self._state_periods, periods)
                padded_rows = pad_to_length(rows, len(recipe.data.is_real))
                draws["log_volatility"] = draws["log_volatility"][:, :, padded_rows]
            # Gaps alone need no sweeps after their first draw, which is then exact.
            num_added = np.sum(~periods.isin(self._state_periods))
            num_sweeps = (
                0 if model._is_gaussian else _UPDATE_SWEEPS + num_added // _PERIODS_PER_SWEEP
            )
            draws |= self._map_draws(sampler.redraw_latent, (recipe, np.int32(num_sweeps)), draws)
            if model.volatility == "stochastic":
                draws["log_volatility"] = draws["log_volatility"][:, :, : len(periods)]
        axes = self._fit.axes | model._gap_axes(frame)
        posterior = axes.make_group(frame.iloc[model.lags :], draws, idata.DRAW_DIMS)
        return self._with_groups(inputs, {"posterior": posterior})

    # The marginal likelihood and loo.

    def _check_has_evidence(self) -> None:
        if not self.model._is_gaussian or self._is_unknown.any():
            raise TypeError(
                "A VAR has a marginal likelihood and loo only with normal errors, constant "
                "volatility and no gaps. Compare this one by its backtest."
            )

    def _diffuse_names_and_loadings(self) -> tuple[tuple[str, ...], np.ndarray]:
        return (), np.zeros((self._is_in_likelihood.sum(), 0))

    def _evidence(self, key: Array, num_samples: int | None) -> MarginalLikelihood:
        """Returns the exact marginal likelihood. A learnt tightness is integrated by quadrature."""
        posterior = sampler.build_conjugate_posterior(self.model, self._inputs)
        tightness = self.model.prior.tightness
        if tightness is None:
            log_value = posterior.tabulate_tightness().log_integral()
        else:
            log_value = float(posterior.log_marginal_likelihood(np.array(tightness)))
        return MarginalLikelihood(log_value, std_error=0.0, effective_sample_size=np.inf)

    def _log_likelihood_terms(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        y, x = build_lag_regression(self.data.to_numpy(), self.model.lags, self._exogenous)
        terms = np.empty((*draws["obs_cov"].shape[:2], len(y)))
        for chain, chain_terms in enumerate(terms):
            for chunk in split_into_chunks(len(chain_terms), y.size):
                root = np.linalg.cholesky(draws["obs_cov"][chain, chunk])
                errors = y.T - draws["coefficients"][chain, chunk] @ x.T
                squares = np.sum((np.linalg.inv(root) @ errors) ** 2, axis=1)
                log_dets = np.sum(np.log(2 * np.pi * np.diagonal(root, 0, 1, 2) ** 2), axis=1)
                chain_terms[chunk] = -(log_dets[:, None] + squares) / 2
        return terms
