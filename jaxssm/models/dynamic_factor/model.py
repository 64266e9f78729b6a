"""`DynamicFactor`, the dynamic factor model of Jungbacker and Koopman (2008)."""

import os
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jax import Array
from jax.typing import DTypeLike

from jaxssm.aliases import AnyArray, ArrayInput, DataInput
from jaxssm.factor import dynamics
from jaxssm.factor.dynamics import NumpyParams
from jaxssm.fit.plan import Device
from jaxssm.inference.checks import as_count, as_flag, as_positive
from jaxssm.labelled import frames
from jaxssm.labelled.frames import Table
from jaxssm.mcmc.chains import Schedule
from jaxssm.models.common import outcomes, outlier_treatment
from jaxssm.models.common.fit import Axes, Fit, Setup, use_precision_and_device
from jaxssm.models.common.inputs import Inputs, RegressorSource
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, validate_priors
from jaxssm.models.common.quarterly import MixedFrequencyModel, refuse_future_quarters
from jaxssm.models.common.result import Result
from jaxssm.models.dynamic_factor import arguments, estimation, likelihood, sampler
from jaxssm.models.dynamic_factor.arguments import FactorInit
from jaxssm.models.dynamic_factor.layout import build_axes, parameter_shapes
from jaxssm.models.dynamic_factor.result import FactorDraws, FactorResult
from jaxssm.spec.linear_gaussian import LinearGaussian


class DynamicFactor(MixedFrequencyModel):
    """Many series that share a few factors. Without inner gaps, the cost is linear in their number.

        y[t] = intercept + X[t] coefficients + loadings f[t] + e[t]
        f[t] = z[t] + Σ factor_ma[j] z[t−1−j]
        z[t] = Σ factor_ar[j] z[t−1−j] + N(0, state_cov)
        e[t] = Σ idiosyncratic_ar[:, j] · e[t−1−j] + N(0, diag(obs_var))

    Every process is stationary from the first period, and any value may be missing. The intercepts
    and the coefficients are diffuse. Results have Var f = I, and loadings that are lower triangular
    with a positive diagonal, so the order of the columns decides what each factor is. Each series'
    term e depends on its own past alone: Jungbacker and Koopman's matrix Ψ is diagonal here.

    A quarterly series is an aggregate of an unobserved monthly series of this form, to which its
    parameters belong. In tables its value stands at the quarter's last month.

    Args:
        factors: the number of factors; see `bai_ng`. With `blocks`, the number in each block, or a
            dict of those numbers by block.
        factor_lags: the order of the factors' autoregression.
        idiosyncratic_lags: the order of the autoregression of each series' term e.
        intercept: False for data that have mean zero.
        factor_ma_lags: the order of the factors' moving average.
        blocks: lists of columns, by name. Each block has factors that load on its series only, and
            evolve independently of the other blocks'. Put the widest block first.
        standardize: whether the model is of z-scores, with every result in the data's units. That
            moves no estimate, since units do not affect those, but it sets the scale of `priors`.
            With `intercept=False` the means are then the sample's, as in statsmodels.
        aggregation: how a quarter is made of its months, or a dict of that by series: "growth" for
            a growth rate (Mariano and Murasawa 2003), "average", "sum" or "last".
        noise: "full" puts `obs_cov` in place of `obs_var`. It suits tens of series, not hundreds.
        noise_prior: the weight of a prior that keeps each series' noise away from zero, so that no
            factor becomes one series, or two that are nearly the same. It is worth that share of a
            series' periods, in which the factors explain nothing. 0.25 suits nowcasts.
        priors: for `fit_mcmc`, NumPyro distributions by parameter name: `Normal` for coefficients,
            `InverseGamma` for variances and `InverseWishart` for covariances. They apply before
            the factors are scaled and rotated, and are cut off where a process is not stationary.

    Example:
        >>> import jaxssm
        >>> growth = jaxssm.datasets.us_macro()[["realgdp", "realcons", "realinv"]].pct_change()
        >>> fit = jaxssm.models.DynamicFactor(factors=1).fit(growth, progress_bar=False)
        >>> fit.loadings.shape
        (3, 1)
    """

    factors: int
    factor_lags: int
    idiosyncratic_lags: int
    intercept: bool
    factor_ma_lags: int
    blocks: dict[Hashable, list[Hashable]] | None
    standardize: bool
    noise: str
    noise_prior: float
    _counts: dict[Hashable, int]  # of the factors in each block

    _has_batches: ClassVar[bool] = False
    _fit_method_names: ClassVar[Mapping[str, str]] = {"mle": "fit", "mcmc": "fit_mcmc"}
    _data_options: ClassVar[tuple[str, ...]] = ("regressors", "quarterly")
    _states_name: ClassVar[str] = "factors"

    def __init__(
        self,
        factors: int | Mapping[Any, int] = 1,
        factor_lags: int = 1,
        idiosyncratic_lags: int = 0,
        intercept: bool = True,
        *,
        factor_ma_lags: int = 0,
        blocks: Mapping[Any, Iterable[Hashable]] | None = None,
        standardize: bool = False,
        aggregation: str | Mapping[Any, str] = "growth",
        noise: str = "diagonal",
        noise_prior: float = 0.0,
        priors: Priors | None = None,
    ) -> None:
        self.blocks, self._counts = arguments.as_blocks(blocks, factors)
        self.factors = sum(self._counts.values())
        self.standardize = as_flag("standardize", standardize)
        self._set_aggregation(aggregation)
        self.factor_lags = as_count("factor_lags", factor_lags, minimum=0)
        self.factor_ma_lags = as_count("factor_ma_lags", factor_ma_lags, minimum=0)
        self.idiosyncratic_lags = as_count("idiosyncratic_lags", idiosyncratic_lags, minimum=0)
        self.intercept = bool(check_choice("intercept", intercept, (True, False)))
        self.noise = check_choice("noise", noise, ("diagonal", "full"))
        shapes = parameter_shapes(self, num_series=1)
        self.priors = validate_priors(priors, list(shapes))
        self.noise_prior = 0.0 if noise_prior == 0 else as_positive("noise_prior", noise_prior)
        if self.noise_prior and (noise == "full" or "obs_var" in self.priors):
            conflict = 'noise="full"' if noise == "full" else "a prior for obs_var"
            raise ValueError(f"noise_prior cannot be used with {conflict}. Leave out one of them.")
        unused_priors = [name for name in self.priors if 0 in shapes[name]]
        if unused_priors:
            frames.warn(
                f"The model has no {unused_priors[0]}, since its order is 0, so that prior is not "
                "used. Give the model some lags of it, or leave the prior out."
            )

    def _settings(self) -> dict[str, Any]:
        names = ["factor_lags", "idiosyncratic_lags", "intercept", "factor_ma_lags", "noise"]
        names += [name for name in ("blocks", "standardize", "noise_prior") if getattr(self, name)]
        if self.aggregation != "growth":
            names.append("aggregation")
        factors = self._counts if self.blocks else self.factors
        return {"factors": factors} | {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        settings = self._settings().items()
        listing = ", ".join(f"{name}={setting!r}" for name, setting in settings if name != "blocks")
        return f"DynamicFactor({listing})"

    @property
    def _has_fixed_means(self) -> bool:
        """Whether the series' means are the sample's, rather than diffuse or zero."""
        return self.standardize and not self.intercept

    def _count_series_and_states(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self.factors * max(1, self.factor_lags)

    def stationary_factors(self, free: ArrayInput) -> dict[str, AnyArray]:
        """Turns any real array into the dynamics of a stationary z with unit variance.

        Args:
            free: an array of shape (factor_lags, factors, factors). Give it a normal prior.

        Returns:
            "factor_ar" and "state_cov", by name.
        """
        shape = (self.factor_lags, self.factors, self.factors)
        ar, cov = dynamics.stationary_var(arguments.as_array_of_shape("free", free, shape))
        return {"factor_ar": ar, "state_cov": cov}

    def parameters(self, data: pd.DataFrame) -> dict[str, Parameter]:
        """Declares the parameters, with the priors of `fit_mcmc`, started at principal components.

        Args:
            data: a frame with a row for each period.

        Returns:
            The parameters, by name. The intercepts and the coefficients are integrated out.
        """
        start = self._start(data, None)
        priors = sampler.choose_priors(self, data)
        return {name: Parameter(prior, start[name]) for name, prior in priors.items()}

    def build(  # type: ignore[override]
        self,
        params: Mapping[str, ArrayInput],
        y: DataInput,
        *,
        regressors: DataInput | None = None,
        quarterly: DataInput | None = None,
    ) -> LinearGaussian:
        """Builds the `LinearGaussian` of y, for use in your own NumPyro model.

        It holds lags of y, so it serves that y only, which must not be traced.

        Args:
            params: the parameters by name, with "intercept" and "coefficients" if the model has
                them. With one factor lag, "state_cov" defaults to what gives z unit variance.
            y: the data, (T, N).
            regressors: X, (T, N, K).
            quarterly: as for `fit`. The model is then of both tables, joined as a result's `data`.

        Returns:
            The state space model.
        """
        model, data = self._join_quarterly(y, quarterly)
        return likelihood.build_state_space(model, params, data, regressors)

    def log_likelihood(
        self,
        params: Mapping[str, ArrayInput],
        y: DataInput,
        *,
        regressors: DataInput | None = None,
        quarterly: DataInput | None = None,
    ) -> Array:
        """Computes the diffuse log-likelihood, with the intercepts and coefficients integrated out.

        It is differentiable in `params`, and much faster than the likelihood of `build`'s model.
        In NumPyro, pass it to `numpyro.factor`.

        Args:
            params: as for `build`.
            y: the data, (T, N).
            regressors: X, (T, N, K).
            quarterly: as for `fit`.

        Returns:
            The log-likelihood, as a scalar array.
        """
        model, data = self._join_quarterly(y, quarterly)
        return likelihood.evaluate_log_likelihood(model, params, data, regressors)

    def _absorb_options(
        self, data: DataInput, options: dict[str, Any]
    ) -> tuple[Self, Table, dict[str, Any]]:
        model, data = self._join_quarterly(data, options.get("quarterly"))
        return model, frames.as_table(data), options

    def _read_option_sources(
        self,
        series: pd.Index,
        fitted_sources: Mapping[Hashable, RegressorSource] | None,
        **options: DataInput,
    ) -> dict[Hashable, RegressorSource]:
        if fitted_sources is not None:
            refuse_future_quarters(options)
        x = options.get("regressors")
        return {} if x is None else {"regressors": arguments.as_regressor_source(x, series)}

    def _check_quarterly_options(self, frame: pd.DataFrame, has_regressors: bool) -> None:
        """Raises unless any quarterly series suit the frame and the model's other options."""
        self._check_quarterly_series(frame)
        if self._quarterly_series and (has_regressors or self.noise == "full"):
            raise ValueError(
                'A model with quarterly series can have neither regressors nor noise="full". Leave '
                f"those out, or drop the quarterly series {list(self._quarterly_series)}."
            )

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        self._check_quarterly_options(inputs.frame, has_regressors=bool(inputs.regressors))
        arguments.check_enough_data(self, inputs.frame)
        return inputs

    def _start(
        self, frame: pd.DataFrame, x: np.ndarray | None, init: FactorInit = None
    ) -> NumpyParams:
        return estimation.choose_start(self, frame, x, init)

    def fit(  # type: ignore[override]
        self,
        data: DataInput,
        *,
        quarterly: DataInput | None = None,
        regressors: DataInput | None = None,
        init: FactorInit = None,
        method: str = "likelihood",
        outliers: str = "warn",
        std_errors: bool = False,
        em_iterations: int = 100,
        max_iterations: int = 3000,
        progress_bar: bool = True,
        dtype: DTypeLike = "float64",
        device: Device = None,
    ) -> FactorResult:
        """Maximises the diffuse likelihood: principal components, then EM, then L-BFGS.

        Warns if it does not converge, or if a factor follows one series. The maximum found is a
        local one. With a `noise_prior` it is that of the likelihood times the prior.

        Args:
            data: a DataFrame or an array, with a row for each period.
            quarterly: a frame of further series, with a row for each quarter under any date in it.
                The data must then be monthly.
            regressors: X, (T, N, K): the series share their K coefficients.
            init: an earlier fit of the same series, or some parameters, from which to start.
            method: "two_step" takes the parameters from the principal components, and the factors
                from the smoother (Doz, Giannone and Reichlin 2011). It searches for nothing.
            outliers: what to do if a few values dominate the data: "warn", take them as "missing",
                or "keep" them without a warning.
            std_errors: whether to compute the parameters' standard errors, which takes two
                evaluations of the score for each. The intercepts and coefficients always get them.
            em_iterations: the largest number of steps of EM.
            max_iterations: the largest number of steps of L-BFGS.
            progress_bar: whether to show a progress bar.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`.

        Returns:
            The estimates, with their nowcasts, news, forecasts and plots.
        """
        limits = estimation.IterationLimits(
            em=as_count("em_iterations", em_iterations, 0),
            lbfgs=as_count("max_iterations", max_iterations, 0),
        )
        model, inputs = self._read_inputs(
            "fit", data, {"regressors": regressors, "quarterly": quarterly}
        )
        is_two_step = check_choice("method", method, ("likelihood", "two_step")) == "two_step"
        if is_two_step and (init is not None or std_errors or self.noise_prior):
            raise ValueError(
                'method="two_step" takes neither init, std_errors nor a noise_prior, since it '
                'searches for nothing. Leave them out, or use method="likelihood".'
            )
        screening = outlier_treatment.treat_outliers(model, inputs, outliers)
        groups = estimation.estimate_factor_model(
            model,
            repr(self),
            screening.inputs,
            init,
            None if is_two_step else limits,
            std_errors=std_errors,
            progress_bar=progress_bar,
            dtype=dtype,
            device=device,
        )
        fit = Fit(screening.inputs, groups, build_axes(model), {})
        return model._make_result(fit)._finish_fit(screening)

    def fit_mle(self, data: DataInput, **options: Any) -> FactorResult:
        """Calls `fit`, under the name that every model has. By default it shows no progress bar.

        Args:
            data: as for `fit`.
            **options: as for `fit`.

        Returns:
            The estimates.
        """
        options.setdefault("progress_bar", False)
        return self.fit(data, **options)

    def fit_mcmc(
        self,
        data: DataInput,
        *,
        quarterly: DataInput | None = None,
        regressors: DataInput | None = None,
        init: FactorInit = None,
        outliers: str = "warn",
        num_samples: int = 2000,
        num_warmup: int = 1000,
        num_chains: int = 2,
        seed: int = 0,
        thin: int = 1,
        progress_bar: bool = True,
        dtype: DTypeLike = "float64",
        device: Device = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> Result:
        """Draws from the posterior by Gibbs sampling. Warns if the chains mix poorly.

        Args:
            data: as for `fit`.
            quarterly: as for `fit`.
            regressors: as for `fit`.
            init: as for `fit`. With blocks or quarterly series the default is the estimates of
                `fit`. Such posteriors can have several modes, between which chains seldom move.
            outliers: as for `fit`.
            num_samples: the number of draws kept from each chain.
            num_warmup: the number of sweeps dropped at the start.
            num_chains: the number of chains. They run side by side, one to a core.
            seed: the seed of the random numbers.
            thin: the number of sweeps made for each draw kept.
            progress_bar: whether to show a progress bar.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`.
            checkpoint: a folder that keeps the run as it goes. The same call resumes from it.

        Returns:
            The draws. Their nowcasts and forecasts allow for the parameters' uncertainty.
        """
        schedule = Schedule(num_samples, num_warmup, num_chains, thin, progress_bar, checkpoint)
        options = {"regressors": regressors, "quarterly": quarterly}
        model, inputs = self._read_inputs("fit_mcmc", data, options)
        screening = outlier_treatment.treat_outliers(model, inputs, outliers)
        setup = Setup(model, screening.inputs)
        if init is None and (model.blocks or model._quarterly_series):
            with warnings.catch_warnings(action="ignore"):
                init = model.fit(
                    setup.inputs, max_iterations=200, progress_bar=False, device=device
                )
        with use_precision_and_device(dtype, device, *self._count_series_and_states(inputs.frame)):
            fit = outcomes.sample_and_label(
                setup, lambda: sampler.make_sampler(model, setup.inputs, init), schedule, seed
            )
        return model._make_result(fit)._finish_fit(screening)

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return FactorResult if is_estimate else FactorDraws

    def _axes(self, setup: Setup) -> Axes:
        return build_axes(self)
