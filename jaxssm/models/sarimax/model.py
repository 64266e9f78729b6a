"""Regression with seasonal ARIMA errors (Box and Jenkins 1970)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.components import ARIMA
from jaxssm.inference.checks import as_flag
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import Rhythm
from jaxssm.mcmc.chains import Sampler
from jaxssm.models.common.fit import Axes, Estimate, Inputs
from jaxssm.models.common.likelihood_model import LikelihoodModel
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.common.single import OneSeries
from jaxssm.models.sarimax import result
from jaxssm.models.sarimax.estimation import estimates
from jaxssm.models.sarimax.sampler import sampler
from jaxssm.models.sarimax.series import observed_rows, series_of
from jaxssm.programs.lengths import by_shape


class SARIMAX(OneSeries, LikelihoodModel):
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
        self.constant = plain if constant is None else as_flag("constant", constant)
        self._take_regressors(regressors, "constant" if plain else "drift")
        names = [*self.component._parameters, *["coefficients"] * bool(self._coefficient_names)]
        self.priors = checked_priors(priors, names)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"order": self.order, "seasonal_order": self.seasonal_order}

    def __repr__(self) -> str:
        seasonal = f", {self.seasonal_order}" if any(self.seasonal_order[:3]) else ""
        return f"SARIMAX({self.order}{seasonal}, constant={self.constant})"

    @property
    def _rhythm(self) -> Rhythm:
        return self.component._rhythm

    def _checked(self, inputs: Inputs) -> Inputs:
        least = (
            len(self.component._differences)
            + sum(map(math.prod, self._shapes(inputs).values()))
            + 1
        )
        frames.check_variation(super()._checked(inputs).frame, least, self)
        return inputs

    def _shapes(self, inputs: Inputs) -> dict[str, tuple[int, ...]]:
        own = {name: parameter.shape for name, parameter in self.component._parameters.items()}
        count = len(self._coefficient_names)
        return own | ({"coefficients": (count,)} if count else {})

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return 1, 1

    def _usual_warmup(self, frame: pd.DataFrame) -> int:
        return 500

    def _sampler(self, inputs: Inputs) -> Sampler:
        return sampler(self, series_of(self, inputs, observed_rows(inputs)))

    def _problem(self, inputs: Inputs) -> Any:
        return series_of(self, inputs, observed_rows(inputs))

    def _solved(self, problems: list[Any], init: Mapping[str, Any], most: int) -> list[Estimate]:
        return by_shape(lambda each: estimates(self, each, init, most), problems)

    def _forecasts(self, results: list[Any], steps: int, options: list[dict]) -> list[np.ndarray]:
        return result.moments_of_many(results, steps, options)

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        return result.SARIMAXEstimate if "estimate" in groups else result.SARIMAXDraws

    def _axes(self, frame: pd.DataFrame) -> Axes:
        dims, coords = super()._axes(frame)
        for name, parameter in self.component._parameters.items():
            dims[name] = [f"{name}_lag"] * len(parameter.shape)
            if parameter.shape:
                step = self.seasonal_order[3] if name.startswith("seasonal") else 1
                coords[f"{name}_lag"] = step * np.arange(1, parameter.shape[0] + 1)
        return Axes(dims, coords)
