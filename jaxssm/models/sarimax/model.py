"""`SARIMAX`, the regression with seasonal ARIMA errors (Box and Jenkins 1970)."""

import math
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.components import ARIMA
from jaxssm.inference.checks import as_flag
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import SeasonalPeriods
from jaxssm.mcmc.chains import Sampler
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.models.common.fit import Axes, Estimate, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, validate_priors
from jaxssm.models.common.ready_made import UnivariateModel
from jaxssm.models.common.result import Result
from jaxssm.models.sarimax import sampler
from jaxssm.models.sarimax.batch import SarimaxEngine
from jaxssm.models.sarimax.estimation import estimate_series
from jaxssm.models.sarimax.result import SARIMAXDraws, SARIMAXEstimate
from jaxssm.models.sarimax.series import (
    DifferencedSeries,
    build_design,
    observed_rows,
    prepare_series,
)
from jaxssm.programs import limits
from jaxssm.spec.linear_gaussian import LinearGaussian

# What the search needs of one series: its differences, and the user's starting values.
_SeriesAndInit: TypeAlias = tuple[DifferencedSeries, Mapping[str, ArrayInput]]


class SARIMAX(UnivariateModel):
    """One series that is a regression plus a `components.ARIMA`: y[t] = x[t] · coefficients + u[t].

    The log-likelihood is that of the differenced series, and is exact with gaps. It, the standard
    errors and the criteria are those of R's `arima`, so only models with the same differences can
    be compared by them. Forecasts are in levels. The parameters are "ar", "ma", "seasonal_ar",
    "seasonal_ma", "var" and "coefficients". The result's paths are "signal", which is the data with
    their gaps filled, and "components".

    Args:
        order: (p, d, q).
        seasonal_order: (P, D, Q, period).
        constant: whether the differences have a mean. It is named "constant" if there are no
            differences, and else "drift", which with one difference is the change in a period. By
            default only a model without differences has it.
        regressors: x, (T,) or (T, k), matched to the data as a `Regression`'s are. Forecasts take
            their future rows as `regressors=`, unless their own dated rows reach that far.
        priors: for `fit`, NumPyro distributions by parameter name. By default the AR and MA
            coefficients are spread over where they are stationary and invertible, the root of `var`
            is half-normal at twice the size of the differences, and the `coefficients` are normal
            about least squares, with a hundredth of one observation's information.

    Example:
        >>> import jaxssm
        >>> airline = jaxssm.models.SARIMAX((0, 1, 1), (0, 1, 1, 12))
        >>> print(airline.fit_mle(jaxssm.datasets.co2()).forecast(12).index[-1])
        2002-12
    """

    component: ARIMA
    order: tuple[int, ...]
    seasonal_order: tuple[int, ...]

    def __init__(
        self,
        order: tuple[int, int, int],
        seasonal_order: tuple[int, int, int, int] | None = None,
        *,
        constant: bool | None = None,
        regressors: DataInput | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.component = ARIMA(order, seasonal_order)
        self.order = self.component.order
        self.seasonal_order = self.component.seasonal_order
        if constant is None:
            constant = not self._has_differences
        super().__init__(as_flag("constant", constant), regressors)
        parameter_names = list(self.component._parameters)
        if self._coefficient_names:
            parameter_names.append("coefficients")
        self.priors = validate_priors(priors, parameter_names)

    @property
    def _num_lost_rows(self) -> int:
        """The number of rows that the differences use up: d + D period."""
        return len(self.component._differences)

    @property
    def _has_differences(self) -> bool:
        return self._num_lost_rows > 0

    @property
    def _constant_name(self) -> str:
        return "drift" if self._has_differences else "constant"

    def __repr__(self) -> str:
        seasonal = f", {self.seasonal_order}" if any(self.seasonal_order[:3]) else ""
        return f"SARIMAX({self.order}{seasonal}, constant={self.constant})"

    @property
    def seasonal_periods(self) -> SeasonalPeriods:  # type: ignore[override]
        """The period of `seasonal_order`, if the model has one."""
        return self.component._rhythm

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """Declares the parameters, with default priors that scale with the differences.

        Args:
            data: a frame with a row for each period.
            regressors: if the model has any, their columns (T, k) under the one name "regressors".

        Returns:
            The parameters, by name.
        """
        inputs = Inputs(data, dict(regressors or {}))
        return sampler.declare_parameters(self, self._prepare_series(inputs))

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> LinearGaussian:
        """Builds the model in state space form.

        Fits and forecasts take a faster way to the same results, so a subclass cannot change them
        by overriding this method.

        Args:
            params: a value for each of the `parameters`.
            regressors: if there are coefficients, their "design", (T, k): the column of the
                constant or the drift, and then the regressors.

        Returns:
            The state space model.
        """
        arima_params = {f"arima_{name}": params[name] for name in params if name != "coefficients"}
        effects = None
        if self._coefficient_names:
            effects = regressors["design"] @ params["coefficients"][:, None]
        return self.component.build(arima_params, obs_var=0.0, obs_intercept=effects)

    def _inputs_of_build(self, inputs: Inputs) -> Inputs:
        design = build_design(self, inputs.regressors.get("regressors"), 0, len(inputs.frame))
        return inputs._replace(regressors={"design": design} if design.size else {})

    @property
    def _min_observations(self) -> int:
        arima_parameters = self.component._parameters.values()
        num_arima_params = sum(math.prod(parameter.shape) for parameter in arima_parameters)
        return self._num_lost_rows + num_arima_params + len(self._coefficient_names) + 1

    @property
    def _has_intercept(self) -> bool:
        return self.constant or self._has_differences

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        self._check_one_series(inputs.frame)
        frames.check_variation(inputs.frame, self._min_observations, self)
        limits.check_coefficients(self.component._num_free_lag_coefficients)
        num_lags = len(self.component._states) - self._num_lost_rows
        limits.check_states(num_lags)
        num_periods = len(inputs.frame)
        num_gaps = np.isnan(inputs.frame.to_numpy()).sum()
        limits.check_memory(
            f"A fit of {num_periods:,} periods, with {num_gaps:,} gaps and lags up to "
            f"{num_lags:,},",
            2 * num_periods * (num_lags + 2 * num_gaps) + num_lags**2,
            "Use a Structural model instead. Its memory grows with neither the gaps nor the lags, "
            "if its seasonal has few harmonics.",
        )
        return inputs

    def _batch_engine(self) -> type[SarimaxEngine]:
        return SarimaxEngine

    def _prepare_series(self, inputs: Inputs) -> DifferencedSeries:
        return prepare_series(self, inputs, observed_rows(inputs))

    def _build_nuts_problem(self, setup: Setup) -> NutsProblem:
        return sampler.make_nuts_problem(self, setup, self._prepare_series(setup.inputs))

    def _default_warmup(self, setup: Setup) -> int:
        return 500

    def _build_sampler(self, setup: Setup) -> Sampler:
        return sampler.make_sampler(self, setup, self._prepare_series(setup.inputs))

    def _build_search_task(self, setup: Setup, init: Mapping[str, ArrayInput]) -> _SeriesAndInit:
        return self._prepare_series(setup.inputs), init

    def _run_search_tasks(self, tasks: list[_SeriesAndInit], max_iterations: int) -> list[Estimate]:
        return [estimate_series(self, series, init, max_iterations) for series, init in tasks]

    def _bounds(self, setup: Setup) -> dict[str, np.ndarray]:
        """Returns no bounds: the search ignores priors, and the usual bounds go by the names."""
        return {}

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return SARIMAXEstimate if is_estimate else SARIMAXDraws

    def _axes(self, setup: Setup) -> Axes:
        dims, coords = self._regressor_axes()
        *_, period = self.seasonal_order
        for name, parameter in self.component._parameters.items():
            dims[name] = [f"{name}_lag"] * len(parameter.shape)
            if parameter.shape:
                lag_step = period if name.startswith("seasonal") else 1
                coords[f"{name}_lag"] = lag_step * np.arange(1, parameter.shape[0] + 1)
        return Axes(dims, coords)
