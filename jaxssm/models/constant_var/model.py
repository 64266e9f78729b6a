"""`VAR`: the vector autoregression with constant coefficients, by least squares or by Bayes."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import ClassVar, Self

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.inference.checks import as_count
from jaxssm.labelled.calendars import format_label
from jaxssm.labelled.frames import Table
from jaxssm.labelled.regressors import Regressors
from jaxssm.mcmc.chains import HostDraws, Sampler, Schedule
from jaxssm.models.common import blind_spots, outlier_treatment
from jaxssm.models.common.fit import Axes, Estimate, Setup
from jaxssm.models.common.inputs import DataOptions, Inputs, RegressorSource
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import PriorRecipe
from jaxssm.models.common.quarterly import MixedFrequencyModel, refuse_future_quarters
from jaxssm.models.common.ready_made import ModelSettings, ModelWithRegressors
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import ModelBuilder, ModelLayout, TraceCache
from jaxssm.models.common.var import VARBase
from jaxssm.models.constant_var import companion, estimation, sampler
from jaxssm.models.constant_var.estimate_result import VAREstimate
from jaxssm.models.constant_var.prior import Minnesota
from jaxssm.models.constant_var.result import VARResult
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.var.gap_plan import mark_unknown
from jaxssm.var.minnesota import MinnesotaTerms

_DEFAULT_PRIOR = Minnesota()
_MIN_VALUES = 5  # of each series


class VAR(MixedFrequencyModel, VARBase, ModelWithRegressors):
    """A vector autoregression with constant coefficients, conditional on its first `lags` rows.

        y[t] = coefficients @ (1, y[t−1], …, y[t−lags], regressors[t]) + e[t]

    `fit` draws from the posterior. With normal errors of constant volatility and no gaps, its draws
    are exact and independent. `fit_mle` is least squares, and does not use the prior.

    The data may have gaps and ragged ends, and both fits take `quarterly=`, a frame of quarterly
    series beside monthly data. The result's path "data" has them all filled in, by month. With
    stochastic volatility it also has "volatility", the standard deviation of each error, and
    "log_volatility", the log-variance of each error given those of the series before it.

    Args:
        lags: the number of lags.
        prior: a `Minnesota`. The default assumes data in levels, and learns its tightness.
        volatility: "constant", or "stochastic" for log-variances that are random walks. The errors
            are then factored in the order of the columns, and **the fit depends on that order**.
        errors: "normal", or "student_t" for outliers such as those of 2020. With stochastic
            volatility each shock has its own degrees of freedom, and otherwise they share theirs.
            "obs_cov" and "volatility" are then scales, which are less than the standard deviations.
        regressors: (T,) or (T, m), which enter every equation. Forecasts take their future rows as
            `regressors=`.
        aggregation: how a quarter is made of its months, or a dict of that by series: "average" for
            a level or its log, "growth" for a growth rate, "sum" or "last".

    Example:
        >>> import jaxssm, numpy as np
        >>> levels = 100 * np.log(jaxssm.datasets.us_macro()[["realgdp", "cpi"]])
        >>> fit = jaxssm.models.VAR(4).fit(levels)
        >>> fit.forecast(8)["mean"].shape
        (8, 2)
    """

    prior: Minnesota
    volatility: str
    errors: str

    _data_options: ClassVar[tuple[str, ...]] = ("regressors", "quarterly")
    _default_aggregation: ClassVar[str] = "average"

    def __init__(
        self,
        lags: int = 1,
        prior: Minnesota = _DEFAULT_PRIOR,
        volatility: str = "constant",
        errors: str = "normal",
        regressors: DataInput | Regressors | None = None,
        *,
        aggregation: str | Mapping[Hashable, str] = "average",
    ) -> None:
        self.lags = as_count("lags", lags)
        if not isinstance(prior, Minnesota):
            raise TypeError(
                f"prior must be a models.Minnesota(), not {prior!r}. For least squares, without a "
                "prior, leave it out and call fit_mle."
            )
        self.prior = prior
        self.priors = {}
        self.volatility = check_choice("volatility", volatility, ("constant", "stochastic"))
        self.errors = check_choice("errors", errors, ("normal", "student_t"))
        self._set_aggregation(aggregation)
        ModelWithRegressors.__init__(self, True, regressors)

    @property
    def exempt_laws(self) -> dict[str, str]:  # type: ignore[override]
        """The laws of `check_model` that cannot hold for it, with the reasons."""
        laws = {}
        if self.volatility == "stochastic":
            laws["column_order"] = "The errors' covariance is factored in the order of the columns."
            laws["no_look_ahead"] = "Its volatilities are drawn given all the data."
        if isinstance(self.prior.own_lag, list) or isinstance(self.prior.scales, list):
            laws["column_order"] = "Its prior lists the series in the order of the columns."
        if self.prior.scales is not None:
            laws["units"] = "Its prior's scales are in the units of the data."
        return laws

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """Gives the parameters of `build`. They start at least squares, and are only bounded here,
        because the Minnesota prior is a joint one.

        Args:
            data: with a row for each period.
            regressors: if it has any, all their columns under the one name "regressors", (T, m).

        Returns:
            "coefficients", with a row for each equation, and "obs_cov".
        """
        start = estimation.regress_filled_data(self, Inputs(data, dict(regressors or {})))
        supports = dist.constraints.real, dist.constraints.positive_definite
        parameters = {}
        for name, support, value in zip(("coefficients", "obs_cov"), supports, start, strict=False):
            recipe = PriorRecipe(dist.ImproperUniform, (support, (), value.shape), value.shape)
            parameters[name] = Parameter(recipe._replace(support=support), value)
        return parameters

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> LinearGaussian:
        """Builds the companion form of the rows after the first `lags`, with normal errors and no
        quarterly series. Its states are the series and their lags.

        Args:
            params: a value for each of the `parameters`.
            regressors: under "lags", the columns that the coefficients multiply, (T, k). The lags
                are read from the first row alone, so later ones may have gaps.

        Returns:
            The model.
        """
        return companion.CompanionForm(self.lags, {})(params, regressors)

    # Settings.

    @property
    def _is_gaussian(self) -> bool:
        """Whether the errors are normal, with a constant covariance."""
        return self.volatility == "constant" and self.errors == "normal"

    @property
    def _fit_method_names(self) -> Mapping[str, str]:  # type: ignore[override]
        return {"mcmc": "fit", "mle": "fit_mle"} if self._is_gaussian else {"mcmc": "fit"}

    @property
    def _presample(self) -> int:  # type: ignore[override]
        return self.lags

    @property
    def _constant_name(self) -> str:
        return "intercept"

    def _settings(self) -> ModelSettings:
        return super()._settings() | {"prior": dataclasses.asdict(self.prior)}

    @classmethod
    def _from_settings(cls, settings: ModelSettings) -> Self:
        return super()._from_settings(settings | {"prior": Minnesota(**settings["prior"])})

    def __repr__(self) -> str:
        defaults = {"prior": _DEFAULT_PRIOR, "volatility": "constant", "errors": "normal"}
        arguments = [f"lags={self.lags}"]
        for name, default in (defaults | {"aggregation": "average"}).items():
            if getattr(self, name) != default:
                arguments.append(f"{name}={getattr(self, name)!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    # Reading the data.

    def _check_method(self, method: str) -> None:
        if method == "mle" and not self._is_gaussian:
            raise TypeError(f"{self!r} cannot be fitted by least squares. Use fit.")

    def _absorb_options(
        self, data: DataInput | Table, options: DataOptions
    ) -> tuple[Self, Table, DataOptions]:
        options = dict(options)
        model, data = self._join_quarterly(data, options.pop("quarterly", None))
        return ModelWithRegressors._absorb_options(model, data, options)

    def _read_option_sources(
        self,
        series: pd.Index,
        fitted_sources: Mapping[Hashable, RegressorSource] | None,
        **options: DataInput,
    ) -> dict[Hashable, RegressorSource]:
        refuse_future_quarters(options)
        return super()._read_option_sources(series, fitted_sources, **options)

    @property
    def _takes_gaps(self) -> bool:
        return True

    def _min_rows(self, num_series: int) -> int:
        return 2 * self.lags + _MIN_VALUES  # The prior makes up for a lack of rows.

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        self._check_quarterly_series(inputs.frame)
        inputs = super()._validate_inputs(inputs)
        frame = inputs.frame
        for label, count in frame.count().items():
            if count < _MIN_VALUES:
                raise ValueError(
                    f"Column {label!r} has {count} values, and a VAR needs {_MIN_VALUES}. Drop it."
                )
        exogenous = self._exogenous(inputs)[self.lags :]
        names = self._regressor_names(frame)
        if len(set(map(str, names))) < len(names):
            raise ValueError(f"Two regressors have the same name, among {names}. Rename one.")
        for name, column in zip(self._coefficient_names[1:], exogenous.T, strict=True):
            if np.isnan(column).any():
                date = format_label(frame.index[self.lags + np.isnan(column).argmax()])
                raise ValueError(
                    f"Regressor {name!r} has no value at {date}. The data have a gap there, but "
                    "the later periods of a VAR depend on it. Fill it in."
                )
            if np.ptp(column) == 0:
                raise ValueError(
                    f"Regressor {name!r} is {column[0]:g} in every period after the first "
                    f"{self.lags}, so its effect cannot be told from the intercept. Drop it."
                )
        return inputs

    @staticmethod
    def _exogenous(inputs: Inputs) -> np.ndarray:
        """Returns the regressors, (T, m), of which there may be none."""
        return inputs.regressors.get("regressors", np.zeros((len(inputs.frame), 0)))

    def _has_gaps(self, frame: pd.DataFrame) -> bool:
        return bool(mark_unknown(frame.to_numpy(), self._aggregation(frame.columns)).any())

    def _possible_blind_spots(self, inputs: Inputs) -> list[blind_spots.Spot]:
        return []

    @property
    def _outlier_remedy(self) -> str | None:
        if not self._is_gaussian:
            return None
        return f'{outlier_treatment.SET_ASIDE_ADVICE}, or give the model errors="student_t"'

    # The state space model.

    def _inputs_of_build(self, inputs: Inputs) -> Inputs:
        return companion.to_companion_inputs(self, inputs)

    def _pytree_build(
        self, series: pd.Index, traces: TraceCache
    ) -> tuple[ModelBuilder, ModelLayout]:
        form = companion.CompanionForm(self.lags, self._aggregation(series))
        names = [f"{name}(-{lag})" for lag in range(form.span) for name in series]
        return form, ModelLayout(LinearGaussian, names)

    def _count_series_and_states(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], frame.shape[1] * self.lags

    # Fitting.

    def _require_float64(self) -> None:
        if not jax.enable_x64.value:
            raise ValueError(
                'A VAR needs dtype="float64": the lags of persistent series are too nearly '
                "collinear for float32."
            )

    def _build_search_task(self, setup: Setup, init: Mapping[str, ArrayInput]) -> Inputs:
        self._require_float64()
        if init:
            raise ValueError("A VAR takes no init: least squares needs no start. Leave it out.")
        return setup.inputs

    def _run_search_tasks(self, tasks: list[Inputs], max_iterations: int) -> list[Estimate]:
        return [estimation.estimate(self, inputs, max_iterations) for inputs in tasks]

    def _bounds(self, setup: Setup) -> dict[str, np.ndarray]:
        return {}  # Those of "obs_cov" follow from its name.

    def _build_prior_terms(self, inputs: Inputs) -> MinnesotaTerms:
        aggregation = self._aggregation(inputs.frame.columns)
        return self.prior._build_terms(
            inputs.frame, self._exogenous(inputs), self.lags, aggregation
        )

    def _has_independent_draws(self, setup: Setup) -> bool:
        return self._is_gaussian and not self._has_gaps(setup.inputs.frame)

    def _default_warmup(self, setup: Setup) -> int:
        return 1000 if self.volatility == "stochastic" else 300

    @property
    def _default_thin(self) -> int:  # type: ignore[override]
        if self._quarterly_series:  # Their months and their coefficients hold each other in place.
            return 4
        return 2 if self.volatility == "stochastic" else 1

    def _numbers_per_draw(self, setup: Setup) -> int:
        periods, n = setup.inputs.frame.shape
        path_size = periods * n if self.volatility == "stochastic" else 0
        # The covariance counts several times, for the factors that a result makes of it.
        return n * n * (self.lags + 5) + path_size

    def _draw_posterior(self, setup: Setup, schedule: Schedule, seed: int) -> HostDraws:
        self._require_float64()
        if self._has_independent_draws(setup):
            return sampler.draw_exactly(self, setup.inputs, schedule, seed), {}
        return super()._draw_posterior(setup, schedule, seed)

    def _build_sampler(self, setup: Setup) -> Sampler:
        return sampler.build_sampler(self, setup.inputs)

    def _regressor_names(self, frame: pd.DataFrame) -> list[str]:
        return [*super()._regressor_names(frame), *map(str, self._coefficient_names[1:])]

    def _axes(self, setup: Setup) -> Axes:
        frame = setup.inputs.frame
        dims = {
            "coefficients": ["series", "regressor"],
            "tightness": [],
            "cross_tightness": [],
            "df": ["series"] if self.volatility == "stochastic" else [],
            "obs_cov": ["series", "series_2"],
            "volatility_var": ["series"],
            "contemporaneous": ["pair"],
            "log_volatility": ["time", "series"],
            "regressors": ["time", "exogenous"],
        }
        rows, columns = np.tril_indices(frame.shape[1], -1)
        pairs = zip(frame.columns[rows], frame.columns[columns], strict=True)
        labels = Axes(
            dims,
            {
                "regressor": self._regressor_names(frame),
                "exogenous": self._coefficient_names[1:],
                "pair": [f"{later}: {earlier}" for later, earlier in pairs],
            },
        )
        return labels | self._gap_axes(frame)

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return VAREstimate if is_estimate else VARResult
