"""The dynamic factor model of Jungbacker and Koopman (2008)."""

import copy
import os
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.factor import builder, dynamics
from jaxssm.factor.dynamics import HostParams as Params
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior
from jaxssm.factor.start import starting_values
from jaxssm.inference.checks import as_count, as_flag, as_positive
from jaxssm.labelled import frames, quarters
from jaxssm.labelled.frames import Table
from jaxssm.linalg.small import matmul
from jaxssm.mcmc.chains import Schedule
from jaxssm.models.common import dominance, outcomes
from jaxssm.models.common.fit import Axes, Fit, Setup, computing
from jaxssm.models.common.inputs import Inputs, Source
from jaxssm.models.common.model import choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.ready_made import ReadyMade
from jaxssm.models.common.result import Result
from jaxssm.models.dynamic_factor import arguments, sampler
from jaxssm.models.dynamic_factor.estimation import estimated
from jaxssm.models.dynamic_factor.layout import (
    aggregates_of,
    axes_of,
    blocks_of,
    panel_of,
    shapes_of,
    totals_of,
)
from jaxssm.models.dynamic_factor.result import (
    FactorDraws,
    FactorResult,
)
from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.trees import is_traced
from jaxssm.spec.aggregation import WEIGHTS
from jaxssm.spec.linear_gaussian import LinearGaussian


@jax.jit
def _log_likelihood(panel: Panel, params: Params) -> Array:
    return FactorPosterior(panel, params).log_likelihood


class DynamicFactor(ReadyMade):
    """Many series that share a few factors. Without inner gaps, the cost is linear in their number.

        y[t] = intercept + X[t] coefficients + loadings f[t] + e[t]
        f[t] = z[t] + Σ factor_ma[j] z[t−1−j]
        z[t] = Σ factor_ar[j] z[t−1−j] + N(0, state_cov)
        e[t] = Σ idiosyncratic_ar[:, j] · e[t−1−j] + N(0, diag(obs_var))

    All is stationary from the first period, and any value may be missing. The intercepts and the
    coefficients are diffuse. Results have Var f = I, and loadings that are lower triangular with
    a positive diagonal, so the order of the columns decides what each factor is. Each series' term
    e depends on its own past alone: the paper's matrix Ψ is diagonal here.

    A quarterly series is an aggregate of a monthly one of this form, which is not seen and to which
    its parameters belong. In tables its value stands at the quarter's last month.

    Args:
        factors: how many; see `bai_ng`. With `blocks`, how many each has, or a dict of that.
        factor_lags: the order of the factors' autoregression.
        idiosyncratic_lags: that of each series' own.
        intercept: False for data that have mean zero.
        factor_ma_lags: the order of the factors' moving average.
        blocks: lists of columns, by name. Each has factors that load on those series only, and
            evolve apart from the others. Put the widest first.
        standardize: whether the model is of z-scores, with every result in the data's units. That
            moves no estimate, which units do not affect, but it sets the scale of `priors`. With
            `intercept=False` the means are then the sample's, as in statsmodels.
        aggregation: how a quarter is made of its months, or a dict of that by series: "growth" for
            a growth rate (Mariano and Murasawa 2003), "average", "sum" or "last".
        noise: "full" puts `obs_cov` in place of `obs_var`. It suits tens of series, not hundreds.
        noise_prior: the weight of a prior that keeps each series' noise away from zero, so that no
            factor becomes one series or a pair of twins. It is worth that share of a series'
            periods, in which the factors explain nothing. 0.25 suits nowcasts.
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
    blocks: dict[Any, list[Any]] | None
    standardize: bool
    aggregation: str | dict[Any, str]
    noise: str
    noise_prior: float
    _counts: dict[Any, int]

    _has_batches: ClassVar[bool] = False
    _fits: ClassVar[Mapping[str, str]] = {"mle": "fit", "mcmc": "fit_mcmc"}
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
        blocks: Mapping[Any, Any] | None = None,
        standardize: bool = False,
        aggregation: str | Mapping[Any, str] = "growth",
        noise: str = "diagonal",
        noise_prior: float = 0.0,
        priors: Priors | None = None,
    ) -> None:
        self.blocks, self._counts = arguments.as_blocks(blocks, factors)
        self.factors, self.standardize = (
            sum(self._counts.values()),
            as_flag("standardize", standardize),
        )
        self.aggregation = dict(aggregation) if isinstance(aggregation, Mapping) else aggregation
        for kind in self._quarterly.values() if isinstance(aggregation, Mapping) else [aggregation]:
            choice("aggregation", kind, tuple(WEIGHTS))
        self.factor_lags = as_count("factor_lags", factor_lags, least=0)
        self.factor_ma_lags = as_count("factor_ma_lags", factor_ma_lags, least=0)
        self.idiosyncratic_lags = as_count("idiosyncratic_lags", idiosyncratic_lags, least=0)
        self.intercept = bool(choice("intercept", intercept, (True, False)))
        self.noise = choice("noise", noise, ("diagonal", "full"))
        used = [name for name, shape in shapes_of(self, 1).items() if 0 not in shape]
        self.priors = checked_priors(priors, list(shapes_of(self, 1)))
        self.noise_prior = 0.0 if noise_prior == 0 else as_positive("noise_prior", noise_prior)
        if self.noise_prior and (noise == "full" or "obs_var" in self.priors):
            raise ValueError('noise_prior goes with neither noise="full" nor a prior for obs_var.')
        if unused := [name for name in self.priors if name not in used]:
            frames.warn(f"The model has no {unused[0]}, so that prior is not used.")

    def _settings(self) -> dict[str, Any]:
        names = ["factor_lags", "idiosyncratic_lags", "intercept", "factor_ma_lags", "noise"]
        names += [name for name in ("blocks", "standardize", "noise_prior") if getattr(self, name)]
        names += ["aggregation"] if self.aggregation != "growth" else []
        own = {name: getattr(self, name) for name in names}
        return {"factors": self._counts if self.blocks else self.factors} | own

    def __repr__(self) -> str:
        own = {name: value for name, value in self._settings().items() if name != "blocks"}
        return f"DynamicFactor({', '.join(f'{name}={value!r}' for name, value in own.items())})"

    @property
    def _quarterly(self) -> dict[Any, str]:
        """The series that it knows to be so."""
        return self.aggregation if isinstance(self.aggregation, dict) else {}

    @property
    def _is_centred(self) -> bool:
        return self.standardize and not self.intercept

    def _beside(self, data: Any, quarterly: Any) -> tuple[Self, Any]:
        """The model that knows these series for quarterly, and all the data in one frame."""
        if quarterly is None:
            return self, data
        rows, monthly, model = (
            quarters.quarterly_rows(quarterly),
            frames.as_frame(data),
            copy.copy(self),
        )
        if both := [label for label in rows if label in monthly]:
            raise ValueError(f"{both} are among both the monthly and the quarterly series.")
        kind = self.aggregation if isinstance(self.aggregation, str) else "growth"
        model.aggregation = dict.fromkeys(rows, kind) | self._quarterly
        return model, quarters.beside(monthly, rows)

    def _check_quarters(self, frame: pd.DataFrame, has_regressors: bool) -> None:
        if unknown := [label for label in self._quarterly if label not in frame]:
            raise ValueError(f"aggregation names {unknown}, which are not among the series.")
        if self._quarterly and (has_regressors or self.noise == "full"):
            raise ValueError('Quarterly series go with neither regressors nor noise="full".')
        for label in self._quarterly:
            months = quarters.months_of(frame.index)[frame[label].notna()]
            if (off := np.diff(months.asi8) % 3 > 0).any():
                raise ValueError(
                    f"{label!r} is quarterly, but has values in {months[0]} and "
                    f"{months[1:][off][0]}."
                )

    def _given(self, y: Any, quarterly: Any, regressors: Any) -> tuple[Any, Any, Any]:
        """For a call with parameters: the model, y and x. Without quarters, rows go by position."""
        model, y = self._beside(y, quarterly)
        if not model._quarterly:
            return model, *arguments.as_data(y, regressors)
        model._check_quarters(frame := frames.as_frame(y), regressors is not None)
        return model, frame, None

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self.factors * max(1, self.factor_lags)

    def stationary_factors(self, free: Any) -> dict[str, Array]:
        """ "factor_ar" and "state_cov" of a stationary z with unit variance, from any real array
        of shape (factor_lags, factors, factors).

        Args:
            free: that array. Give it a normal prior.

        Returns:
            The two, by name.
        """
        shape = shapes_of(self, 1)["factor_ar"]
        ar, cov = dynamics.stationary_var(arguments.as_shaped("free", free, shape))
        return {"factor_ar": ar, "state_cov": cov}

    def parameters(self, data: pd.DataFrame) -> dict[str, Parameter]:
        """With the default priors of `fit_mcmc`, and a start from principal components.

        Args:
            data: with a row for each period.

        Returns:
            The parameters, by name. The intercepts and the coefficients are integrated out.
        """
        start = self._start(data, None)
        return {k: Parameter(prior, start[k]) for k, prior in sampler.priors_of(self, data).items()}

    def build(  # type: ignore[override]
        self, params: Mapping[str, Any], y: Any, *, regressors: Any = None, quarterly: Any = None
    ) -> LinearGaussian:
        """The `LinearGaussian` of y, for your own NumPyro model. It holds lags of y, so it serves
        that y only, which must not be traced.

        Args:
            params: the parameters by name, with "intercept" and "coefficients" if the model has
                them. With one factor lag, "state_cov" defaults to what gives z unit variance.
            y: the data, (T, N).
            regressors: X, (T, N, K).
            quarterly: as for `fit`. The model is then of both, as a result's `data` has them.

        Returns:
            The model.
        """
        model, y, x = self._given(y, quarterly, regressors)
        aggregates, y = aggregates_of(model, getattr(y, "columns", ())), np.asarray(y)
        shapes = shapes_of(self, y.shape[1]) | (
            {"intercept": y.shape[1:]} if self.intercept or self.standardize else {}
        )
        shapes |= {} if x is None else {"coefficients": x.shape[2:]}
        params = arguments.as_params(params, shapes)
        mean = jnp.broadcast_to(params.get("intercept", 0.0), y.shape)
        return builder.build(
            params, y, mean if x is None else mean + matmul(x, params["coefficients"]), aggregates
        )

    def log_likelihood(
        self, params: Mapping[str, Any], y: Any, *, regressors: Any = None, quarterly: Any = None
    ) -> Array:
        """The diffuse log-likelihood, with the intercepts and coefficients integrated out.

        It is differentiable in `params`, and much faster than the likelihood of `build`'s model.
        In NumPyro, pass it to `numpyro.factor`.

        Args:
            params: as for `build`.
            y: the data, (T, N).
            regressors: X, (T, N, K).
            quarterly: as for `fit`.

        Returns:
            A number.
        """
        model, y, x = self._given(y, quarterly, regressors)
        centre = (
            params.get("intercept", model._means(pd.DataFrame(y))) if self._is_centred else None
        )
        params = arguments.as_params(params, shapes_of(self, y.shape[1]))
        value = run(_log_likelihood, panel_of(model, y, x, is_eager(params), centre), params)
        if not is_traced(value) and np.isnan(value):
            raise ValueError(
                "The model has no likelihood here. The factors and the idiosyncratic terms must be "
                "stationary, the variances positive, and the regressors not collinear with each "
                "other or the intercepts."
            )
        return value

    def _taking(self, data: Any, options: dict[str, Any]) -> tuple[Self, Table, dict[str, Any]]:
        model, data = self._beside(data, options.get("quarterly"))
        return model, frames.as_table(data), options

    def _given_sources(
        self, series: pd.Index, fitted: Mapping[Hashable, Source] | None, **options: Any
    ) -> dict[Hashable, Source]:
        if fitted is not None and options.get("quarterly") is not None:
            raise TypeError("A forecast takes no quarterly=. Pass new quarters to update.")
        x = options.get("regressors")
        return {} if x is None else {"regressors": arguments.source_of(x, series)}

    def _checked(self, inputs: Inputs) -> Inputs:
        frame = inputs.frame
        self._check_quarters(frame, bool(inputs.known))
        if self.factors >= frame.shape[1]:
            raise ValueError(
                f"{self.factors} factors need more series than the {frame.shape[1]} given."
            )
        lags = self.factor_lags + self.factor_ma_lags
        frames.check_variation(frame, self.factors * (lags + 1) + 2, repr(self))
        least = self.factors + 2 * self.idiosyncratic_lags + 2
        if (frame.count() < least).any():
            label = frame.count().idxmin()
            raise ValueError(
                f"Column {label!r} has {frame[label].count()} values: it needs {least}."
            )
        return inputs

    def _means(self, frame: pd.DataFrame) -> np.ndarray:
        return frame.mean().to_numpy() / totals_of(self, frame.columns)

    def _start(self, frame: pd.DataFrame, x: np.ndarray | None, init: Any = None) -> Params:
        shapes, blocks = shapes_of(self, frame.shape[1]), blocks_of(self, frame.columns)
        start = {} if init is None else arguments.as_start(init, shapes, frame.columns)
        start |= {name: np.zeros(shape) for name, shape in shapes.items() if 0 in shape}
        if len(start) < len(shapes):
            lags = self.factor_lags, self.factor_ma_lags, self.idiosyncratic_lags
            own = self.intercept or self.standardize, blocks, aggregates_of(self, frame.columns)
            usual = starting_values(frame.to_numpy(), x, lags, *own)
            if self.noise == "full":
                usual["obs_cov"] = np.diag(usual.pop("obs_var"))
            start = usual | start
        for name in "loadings", "factor_ar", "factor_ma", "state_cov":
            start[name] = start[name] * (blocks.loads if name == "loadings" else blocks.linked)
        return jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(float)), start)

    def fit(  # type: ignore[override]
        self,
        data: Any,
        *,
        quarterly: Any = None,
        regressors: Any = None,
        init: Any = None,
        method: str = "likelihood",
        outliers: str = "warn",
        std_errors: bool = False,
        em_iterations: int = 100,
        max_iterations: int = 3000,
        progress_bar: bool = True,
        dtype: Any = "float64",
        device: Any = None,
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
                or "keep" them in silence.
            std_errors: whether to work out those of the parameters, which takes two evaluations
                of the score for each. Those of the intercepts and coefficients always come.
            em_iterations: the most steps of EM.
            max_iterations: the most steps of L-BFGS.
            progress_bar: whether to show one.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`.

        Returns:
            The estimates, with their nowcasts, news, forecasts and plots.
        """
        limits = (
            as_count("em_iterations", em_iterations, 0),
            as_count("max_iterations", max_iterations, 0),
        )
        model, inputs = self._read("fit", data, {"regressors": regressors, "quarterly": quarterly})
        is_two_step = choice("method", method, ("likelihood", "two_step")) == "two_step"
        if is_two_step and (init is not None or std_errors or self.noise_prior):
            raise ValueError('method="two_step" takes neither init, std_errors nor a noise_prior.')
        treated = dominance.treated(model, inputs, outliers)
        groups = estimated(
            model,
            repr(self),
            treated.inputs,
            init,
            None if is_two_step else limits,
            std_errors=std_errors,
            progress_bar=progress_bar,
            dtype=dtype,
            device=device,
        )
        return model._result(Fit(treated.inputs, groups, axes_of(model), {}))._announced(treated)

    def fit_mle(self, data: Any, **options: Any) -> FactorResult:  # type: ignore[override]
        """The same as `fit`, under the name that every model has.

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
        data: Any,
        *,
        quarterly: Any = None,
        regressors: Any = None,
        init: Any = None,
        outliers: str = "warn",
        num_samples: int = 2000,
        num_warmup: int = 1000,
        num_chains: int = 2,
        seed: int = 0,
        thin: int = 1,
        progress_bar: bool = True,
        dtype: Any = "float64",
        device: Any = None,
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
            num_samples: the draws kept from each chain.
            num_warmup: the sweeps dropped first.
            num_chains: they run side by side, one to a core.
            seed: of the random numbers.
            thin: the sweeps made for each draw kept.
            progress_bar: whether to show one.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`.
            checkpoint: a folder that keeps the run as it goes. The same call resumes from it.

        Returns:
            The draws. Their nowcasts and forecasts allow for the parameters' uncertainty.
        """
        schedule = Schedule(num_samples, num_warmup, num_chains, thin, progress_bar, checkpoint)
        options = {"regressors": regressors, "quarterly": quarterly}
        model, inputs = self._read("fit_mcmc", data, options)
        treated = dominance.treated(model, inputs, outliers)
        setup = Setup(model, treated.inputs)
        if init is None and (model.blocks or model._quarterly):
            with warnings.catch_warnings(action="ignore"):
                init = model.fit(
                    setup.inputs, max_iterations=200, progress_bar=False, device=device
                )
        with computing(dtype, device, *self._size(inputs.frame)):
            fit = outcomes.sampled(setup, lambda: sampler.sampler(setup, init), schedule, seed)
        return model._result(fit)._announced(treated)

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return FactorResult if is_estimate else FactorDraws

    def _axes(self, setup: Setup) -> Axes:
        return axes_of(self)
