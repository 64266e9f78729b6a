"""Regression with seasonal ARIMA errors (Box and Jenkins 1970)."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.components import ARIMA
from jaxssm.inference.checks import as_flag
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import Rhythm
from jaxssm.mcmc.chains import Sampler
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.models.common.fit import Axes, Estimate, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.ready_made import OneSeries
from jaxssm.models.common.result import Result
from jaxssm.models.sarimax import result
from jaxssm.models.sarimax.batch import SarimaxEngine
from jaxssm.models.sarimax.estimation import estimate
from jaxssm.models.sarimax.sampler import nuts_problem, parameters_of, sampler
from jaxssm.models.sarimax.series import Series, design, observed_rows, series_of
from jaxssm.programs import limits
from jaxssm.spec.linear_gaussian import LinearGaussian


class SARIMAX(OneSeries):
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
        regressors: Any = None,
        priors: Priors | None = None,
    ) -> None:
        self.component = ARIMA(order, seasonal_order)
        self.order, self.seasonal_order = self.component.order, self.component.seasonal_order
        plain = not len(self.component._differences)
        super().__init__(plain if constant is None else as_flag("constant", constant), regressors)
        names = [*self.component._parameters, *["coefficients"] * bool(self._coefficient_names)]
        self.priors = checked_priors(priors, names)

    @property
    def _constant_name(self) -> str:
        return "drift" if len(self.component._differences) else "constant"

    def __repr__(self) -> str:
        seasonal = f", {self.seasonal_order}" if any(self.seasonal_order[:3]) else ""
        return f"SARIMAX({self.order}{seasonal}, constant={self.constant})"

    @property
    def seasonal_periods(self) -> Rhythm:  # type: ignore[override]
        """That of `seasonal_order`, if it has one."""
        return self.component._rhythm

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """With the default priors, which scale with the differences.

        Args:
            data: with a row for each period.
            regressors: if it has any, all their columns under the one name "regressors", (T, k).

        Returns:
            The parameters, by name.
        """
        return parameters_of(self, self._series(Inputs(data, dict(regressors or {}))))

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> LinearGaussian:
        """The model in state space form. Fits and forecasts take a faster way to the same results,
        so a subclass cannot change them by overriding it.

        Args:
            params: a value for each of the `parameters`.
            regressors: if there are coefficients, their "design", (T, k): the column of the
                constant or the drift, and then the regressors.

        Returns:
            The model.
        """
        arima = {f"arima_{name}": value for name, value in params.items() if name != "coefficients"}
        effects = (
            regressors["design"] @ params["coefficients"][:, None]
            if self._coefficient_names
            else None
        )
        return self.component.build(arima, obs_var=0.0, obs_intercept=effects)

    def _inputs_of_build(self, inputs: Inputs) -> Inputs:
        x = design(self, inputs.known.get("regressors"), 0, len(inputs.frame))
        return inputs._replace(known={"design": x} if x.size else {})

    @property
    def _least_rows(self) -> int:
        count = sum(math.prod(parameter.shape) for parameter in self.component._parameters.values())
        return len(self.component._differences) + count + len(self._coefficient_names) + 1

    @property
    def _has_intercept(self) -> bool:
        return self.constant or bool(len(self.component._differences))

    def _checked(self, inputs: Inputs) -> Inputs:
        self._check_one_series(inputs.frame)
        frames.check_variation(inputs.frame, self._least_rows, self)
        limits.check_coefficients(self.component._lag_coefficients)
        limits.check_states(lags := len(self.component._states) - len(self.component._differences))
        periods, gaps = len(inputs.frame), np.isnan(inputs.frame.to_numpy()).sum()
        limits.check_memory(
            f"A fit of {periods:,} periods, with {gaps:,} gaps and lags up to {lags:,},",
            2 * periods * (lags + 2 * gaps) + lags**2,
            "Take a Structural, whose memory grows with neither if its seasonal has few harmonics.",
        )
        return inputs

    def _batch_engine(self) -> type[SarimaxEngine]:
        return SarimaxEngine

    def _nuts_problem(self, setup: Setup) -> NutsProblem:
        return nuts_problem(setup, self._series(setup.inputs))

    def _series(self, inputs: Inputs) -> Series:
        return series_of(self, inputs, observed_rows(inputs))

    def _usual_warmup(self, setup: Setup) -> int:
        return 500

    def _sampler(self, setup: Setup) -> Sampler:
        return sampler(setup, self._series(setup.inputs))

    def _task(self, setup: Setup, init: Mapping[str, Any]) -> tuple[Series, Mapping[str, Any]]:
        return self._series(setup.inputs), init

    def _estimates(self, tasks: list[Any], most: int) -> list[Estimate]:
        return [estimate(self, series, init, most) for series, init in tasks]

    def _bounds(self, setup: Setup) -> dict[str, np.ndarray]:
        """Priors play no part in its search, and the usual bounds follow from the names."""
        return {}

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return result.SARIMAXEstimate if is_estimate else result.SARIMAXDraws

    def _axes(self, setup: Setup) -> Axes:
        dims, coords = self._regressor_axes()
        for name, parameter in self.component._parameters.items():
            dims[name] = [f"{name}_lag"] * len(parameter.shape)
            if parameter.shape:
                step = self.seasonal_order[3] if name.startswith("seasonal") else 1
                coords[f"{name}_lag"] = step * np.arange(1, parameter.shape[0] + 1)
        return Axes(dims, coords)
