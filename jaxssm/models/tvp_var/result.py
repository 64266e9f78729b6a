"""The result of a `TVPVAR`: its paths, forecasts, impulse responses and Bayes factors."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.aliases import AnyArray, Params
from jaxssm.labelled import idata, storage
from jaxssm.mcmc.bridge import MIN_EFFECTIVE_DRAWS
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.posterior_extras import ExtrasRequest, draw_extras
from jaxssm.mcmc.reweighting import BayesFactor, bayes_factor
from jaxssm.models.common import tables
from jaxssm.models.common.fit import Fit, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.priors import PriorRecipe, build_priors
from jaxssm.models.tvp_var import chain, constant, integration, simulation, update
from jaxssm.models.tvp_var.forecasts import TVPForecasts
from jaxssm.models.tvp_var.priors import check_proper, choose_priors, describe_prior_misfit
from jaxssm.models.tvp_var.sampler import TVPSweep, initial_from_prior
from jaxssm.native import random
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.regions import Stable
from jaxssm.spec.restricted import Restricted
from jaxssm.var.regression import build_lag_regression

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# About this many draws of each chain set the proposal of a marginal likelihood.
_NUM_PROPOSAL_DRAWS = 400
# The attribute of a posterior whose variances were drawn given other data.
_UPDATED_MARK = "jaxssm_updated"


class TVPResult(TVPForecasts):
    """A `Result` of `TVPVAR`. Its forecasts let the parameters drift on.

    Under a lower bound, an impulse response is the difference between two forecasts from the data
    up to `date`, both of which respect the bound.

    Attributes:
        model: the one that was fitted.
    """

    model: "TVPVAR"
    _updates_by_mcmc = True

    # A file has only one copy of each constant path.

    def __init__(self, model: "TVPVAR", fit: Fit) -> None:
        super().__init__(model, fit)
        if "time" in fit.axes.dims["coefficients"]:
            return
        self._fit = fit._replace(axes=fit.axes | model._axes(Setup(model, fit.inputs)))
        draws, attributes = self._group_contents(self._path_group)
        draws |= {name: draws[name][:, :, None] for name in chain.CONSTANT_PATHS if name in draws}
        draws = constant.repeat_constant_paths(draws, len(self._state_periods))
        self._stored_groups[self._path_group] = self._fit.axes.make_group(
            self.data.iloc[model._presample :], draws, idata.DRAW_DIMS, **attributes
        )

    @property
    def _path_group(self) -> str:
        """The name of the group that holds the paths."""
        return "paths" if "paths" in self._stored_groups else "posterior"

    def _groups_to_save(self) -> storage.Groups:
        groups = self._groups
        if self.model.coefficients != "constant":
            return groups
        paths = groups[self._path_group]
        constants = {
            name: paths[name].isel(time=0, drop=True)
            for name in chain.CONSTANT_PATHS
            if name in paths
        }
        return groups | {self._path_group: paths.assign(constants)}

    # Paths and checks.

    @property
    def _path_names(self) -> tuple[str, ...]:
        if self.model.volatility == "constant":
            return "coefficients", "data"
        return "coefficients", "volatility", "correlations", "log_volatility", "data"

    def _warning_notes(self) -> list[str]:
        misfit = describe_prior_misfit(self.model, self.data)
        return [misfit] if misfit else []

    def _residuals_for_outliers(self) -> None:
        """Returns none, since the paths are drawn given all the data, and bend towards outliers."""

    def _plot_columns(self, name: str) -> int | None:
        num_regressors = 1 + self.model.lags * self.data.shape[1]
        return num_regressors if name == "coefficients" else None

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        if name == "data":
            table = self._data_table(prob)
            table["sd"] = table["sd"].mask(table["mean"].isna())  # in a training sample's gaps
            return table
        if name == "coefficients" and self.model.coefficients == "constant":
            last_draws = self._posterior_with_paths[name].isel(time=-1)
            labels = [last_draws[dim].values.tolist() for dim in ("series", "regressor")]
            pairs = list(pd.MultiIndex.from_product(labels))
            row = tables.from_draws(last_draws.values, self._state_periods[-1:], pairs, prob)
            return row.iloc[[0] * len(self._state_periods)].set_axis(self._state_periods)
        if name not in ("volatility", "correlations"):
            return super()._path_table(name, prob, filtered)
        columns = self.data.columns
        cov = self._posterior_with_paths["obs_cov"].values
        sds = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
        if name == "volatility":
            return tables.from_draws(sds, self._state_periods, columns, prob)
        i, j = np.triu_indices(len(columns), 1)
        pairs = list(zip(columns[i], columns[j], strict=True))
        if not pairs:
            raise ValueError('One series has no correlations. Ask for the path "volatility".')
        correlations = cov[..., i, j] / sds[..., i] / sds[..., j]
        return tables.from_draws(correlations, self._state_periods, pairs, prob)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The posterior of each equation's coefficients at the last period."""
        last_draws = self._posterior_with_paths["coefficients"].isel(time=-1)
        labels = [
            label.removeprefix("coefficients[").removesuffix("]")
            for label in tables.row_labels(last_draws, 2)
        ]
        return self._summarise_draws(last_draws.values, labels, 0.9)

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the fitted values and the standardised residuals at the posterior means of the
        paths and of the gaps."""
        draws = self._draws(slice(None))
        first_row = self.model._presample - self.model.lags
        filled_data = self._data_table(0.9)["mean"].to_numpy()
        _, x = build_lag_regression(filled_data[first_row:], self.model.lags)
        y = self.data.to_numpy()[self.model._presample :]
        fitted = np.sum(draws["coefficients"].mean(axis=(0, 1)) * x[:, None], axis=-1)
        variances = np.diagonal(draws["obs_cov"], axis1=-2, axis2=-1)
        return fitted, (y - fitted) / np.sqrt(variances).mean(axis=(0, 1))

    def _condition_on(self, inputs: Inputs) -> Self:
        model = self.model
        if model.lower_bound:
            raise TypeError(
                "Under a lower_bound the paths move too slowly for a few sweeps to carry them to "
                "other data. Fit it again, and in a backtest pass refit=True."
            )
        model._check_priors()
        frame = inputs.frame
        with self._use_float64():
            draws = update.carry_draws(model, self._draws(), self._state_periods, frame)
        axes = self._fit.axes | model._gap_axes(frame)
        state_rows = frame.iloc[model._presample :]
        posterior = axes.make_group(state_rows, draws, idata.DRAW_DIMS, **{_UPDATED_MARK: 1})
        return self._with_groups(inputs, {"posterior": posterior})

    def _check_is_fit(self, subject: str) -> None:
        """Raises if this is an update, whose variances are not draws from its own posterior."""
        _, attributes = self._group_contents("posterior")
        if _UPDATED_MARK in attributes:
            raise TypeError(
                f"An update keeps the variances of the earlier fit, so it has no {subject}. Fit "
                "the model to all the data."
            )

    # The marginal likelihood and loo.

    def _check_has_evidence(self) -> None:
        if self.model.restriction or self.model.lower_bound:
            raise TypeError(
                "With a restriction or a bound the coefficients cannot be integrated out, so there "
                "is no marginal likelihood or loo. Use backtest, or for the evidence of a "
                "restriction, stability_bayes_factor on a fit without it."
            )
        if self._is_unknown.any():
            raise TypeError(
                "A gap is also a lag, which multiplies the coefficients, so a TVPVAR with gaps has "
                "no marginal likelihood or loo. Use backtest, or fit rows that have no gaps."
            )
        self._check_is_fit("marginal likelihood or loo")
        self.model._check_priors()

    def _build_sweep_and_data(self) -> tuple[TVPSweep, np.ndarray]:
        """Returns the sweep, which knows the walks and the regressors, and y without padding."""
        arguments = chain.build_chain_arguments(
            self.model, self.data, self.model._presample, pad=False
        )
        return arguments.build_sweep(num_warmup=0), arguments.y

    def _state_space(self, values: dict[str, Array]) -> tuple[LinearGaussian, AnyArray]:
        sweep, y = self._build_sweep_and_data()
        conditional = integration.condition_on_paths(sweep, y, values)
        return conditional.model, conditional.y

    def _log_likelihood_terms(self, draws: Params) -> np.ndarray:
        """Returns each period's log p(y[t] | earlier periods), (chains, draws, T), given the paths
        of the volatilities and the contemporaneous coefficients."""

        def compute_terms(key: Array, draw: dict[str, Array]) -> Array:
            sweep, y = self._build_sweep_and_data()
            model, whitened_y, log_jacobians = integration.condition_on_paths(sweep, y, draw)
            only_terms = ExtrasRequest(False, False, 0, False)
            return draw_extras(key, model, whitened_y, only_terms)["terms"] + log_jacobians

        pooled_draws = {name: array.reshape(-1, *array.shape[2:]) for name, array in draws.items()}
        with self._use_float64():
            terms = map_draws(compute_terms, random.key(0), pooled_draws)
        return terms.reshape(*draws["coefficients"].shape[:3])

    def _priors(self) -> dict[str, PriorRecipe]:
        """Returns the priors of the sampled sites. The walks' starts are integrated out."""
        if self.model.volatility == "stochastic":
            unused_prefixes: tuple[str, ...] = ("initial", "obs_cov")
        else:
            unused_prefixes = ("initial", "volatility", "contemporaneous")
        return {
            name: prior
            for name, prior in choose_priors(self.model, self.data).items()
            if not name.startswith(unused_prefixes) and 0 not in prior.shape
        }

    def _evidence_terms(
        self,
    ) -> tuple[dict[str, np.ndarray], Callable[..., Array], dict[str, np.ndarray]]:
        """Returns the draws, their log-weight function, and the second half of the drawn paths.

        The first half of each chain sets the proposal of those paths.
        """
        sweep, y = self._build_sweep_and_data()
        draws = self._draws(slice(None))
        half = draws["coefficients"].shape[1] // 2
        observations = {}
        if sweep.stochastic:
            stride = max(1, half // _NUM_PROPOSAL_DRAWS)
            first_half = {name: array[:, :half:stride] for name, array in draws.items()}
            observations = integration.fit_pseudo_observations(y, sweep.x, first_half)
        log_weight = functools.partial(integration.log_weight, sweep, y, observations)
        paths = {name: draws[name][:, half:] for name in observations}
        return integration.split_contemporaneous_cov(draws, y.shape[1]), log_weight, paths

    # The Bayes factor of the restriction.

    def _drift_and_coefficient_draws(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Returns the draws of "state_var" or "state_cov", and those of the coefficients as states,
        (chains, draws, T, n k)."""
        draws = self._draws(slice(None))
        drift = {name: array for name, array in draws.items() if name.startswith("state_")}
        states = draws["coefficients"].reshape(*draws["coefficients"].shape[:3], -1)
        return drift, states

    def _is_fit_of(self, stable_model: "TVPVAR | None", data: pd.DataFrame) -> bool:
        """Returns whether this is a fit of that restricted model to those data, by any sampler."""
        if not self.model.restriction:
            return False
        fitted_model = self.model._with_stability_restriction(data)
        if fitted_model is None or stable_model is None:
            return False
        return fitted_model._settings() == stable_model._settings() and self.data.equals(data)

    def stability_bayes_factor(
        self,
        *,
        seed: int = 0,
        num_simulations: int = 2000,
        restricted: "TVPResult | Literal[False] | None" = None,
    ) -> BayesFactor:
        """Gives the evidence for `restriction="stable"` over this fit, which has no restriction.

        Where the restriction binds, this fit's draws alone cannot tell. It then fits the stable
        model too, and bridges the two. It warns if even that rests on few draws.

        Args:
            seed: of the random numbers.
            num_simulations: the number of draws behind each chance that a step is stable.
            restricted: the stable model's result on the same data and priors, if you have it; or
                False, to do without.

        Returns:
            The log Bayes factor, with its error and the share of paths that are stable.
        """
        model = self.model
        lost_priors = set(model._lost_priors)
        self._check_is_fit("Bayes factor")
        if restricted:
            restricted._check_is_fit("Bayes factor")
        if model.restriction or model.coefficients == "constant":
            raise ValueError(
                "The Bayes factor needs a fit without a restriction whose coefficients drift, but "
                f"this one has restriction={model.restriction!r} and "
                f"coefficients={model.coefficients!r}. Fit again with the defaults of both."
            )
        if "initial" in lost_priors:
            raise ValueError(
                "The Bayes factor needs the prior of 'initial', which the file of this result did "
                "not keep. Construct the model again, and fit it."
            )
        priors = choose_priors(model, self.data)
        region = Stable(self.data.shape[1], model.lags)
        if "state_cov" not in lost_priors:
            check_proper(priors)

        def build_stable_walk(draw: dict[str, Array]) -> Restricted:
            start_prior = build_priors({"initial": priors["initial"]})["initial"]
            initial = initial_from_prior(start_prior)
            (size,) = start_prior.shape()
            step_cov = simulation.step_covariance(draw, "state", size)
            return Restricted(simulation.random_walk(initial, step_cov), region)

        def estimate(stable_fit: "TVPResult | Literal[False] | None") -> BayesFactor:
            stable_draws = stable_fit._drift_and_coefficient_draws() if stable_fit else None
            with self._use_float64():
                key = jax.random.key(seed)
                drift, states = self._drift_and_coefficient_draws()
                return bayes_factor(
                    key,
                    build_stable_walk,
                    drift,
                    states,
                    num_simulations=num_simulations,
                    restricted=stable_draws,
                )

        stable_model = None if lost_priors else model._with_stability_restriction(self.data)
        if restricted and stable_model is None:
            raise ValueError(
                "restricted cannot be used: a model with a shrinkage prior, a bound or priors that "
                "its file did not keep has no stable counterpart. Leave restricted out."
            )
        if restricted and not restricted._is_fit_of(stable_model, self.data):
            raise ValueError(f"restricted must be a fit of {stable_model!r} to the same data.")
        if restricted is not None or stable_model is None:
            return estimate(restricted)
        with warnings.catch_warnings():  # If it rests on few draws, the bridge below replaces it.
            warnings.simplefilter("ignore", RuntimeWarning)
            one_sided = estimate(None)
        if one_sided.effective_draws >= 3 * MIN_EFFECTIVE_DRAWS:
            return one_sided
        _, states = self._drift_and_coefficient_draws()
        num_chains, num_samples = states.shape[:2]
        stable_fit = stable_model.fit(
            self.data, num_chains=num_chains, num_samples=num_samples, seed=seed, progress_bar=False
        )
        assert isinstance(stable_fit, TVPResult)
        return estimate(stable_fit)
