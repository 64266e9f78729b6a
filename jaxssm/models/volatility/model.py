"""The stochastic volatility model of Taylor (1986), with the priors of Kim, Shephard and Chib."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.inference.checks import as_flag
from jaxssm.labelled import frames
from jaxssm.mcmc.chains import Sampler
from jaxssm.models.common import var
from jaxssm.models.common.fit import Axes, Inputs
from jaxssm.models.common.model import choice
from jaxssm.models.common.priors import Prior, Priors, checked_priors, degrees_of_freedom, inside
from jaxssm.models.common.result import Result
from jaxssm.models.common.single import OneSeries
from jaxssm.models.volatility import sampler
from jaxssm.models.volatility.result import VolatilityResult, design
from jaxssm.programs.lengths import shared_length


class StochasticVolatility(OneSeries):
    """One series of returns, whose log-variance h is a stationary autoregression.

        y[t] = x[t] · coefficients + exp(h[t] / 2) e[t],      e[t] of variance one
        h[t + 1] = mean + persistence (h[t] − mean) + spread u[t],     u[t] ~ N(0, 1)

    The result's paths are "volatility", which is exp(h / 2), and "log_volatility", which is h.

    Args:
        errors: "normal", or "student_t" with `df` degrees of freedom.
        priors: NumPyro distributions by parameter name. By default `mean` is normal about the log
            of the data's variance, with standard deviation 10; `persistence` is Beta(20, 1.5);
            `spread` is half-normal with scale one; `df` is log-uniform from 2 to 100; and the
            `coefficients` are normal, ten times as wide as the data over their regressor.
        constant: whether the returns have a mean of their own, as the first of the coefficients.
        regressors: x, (T,) or (T, k), matched to the data as a `Regression`'s are. Forecasts take
            their future rows as `regressors=`.
    """

    _usual_thin = 2

    def __init__(
        self,
        errors: str = "normal",
        priors: Priors | None = None,
        *,
        constant: bool = False,
        regressors: Any = None,
    ) -> None:
        self.errors = choice("errors", errors, ("normal", "student_t"))
        self.constant = as_flag("constant", constant)
        self._take_regressors(regressors)
        names = [*sampler.DYNAMICS]
        if errors == "student_t":
            names.append("df")
        if constant or regressors is not None:
            names.append("coefficients")
        self._names, self.priors = names, checked_priors(priors, names)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"errors": self.errors}

    def __repr__(self) -> str:
        return f"StochasticVolatility(errors={self.errors!r}, constant={self.constant})"

    def _checked(self, inputs: Inputs) -> Inputs:
        frame = super()._checked(inputs).frame
        frames.check_variation(frame, 10, repr(self))
        zeros = (frame.to_numpy()[:, 0] == 0) & ("coefficients" not in self._names)
        if zeros.mean() > 0.1 or np.convolve(zeros, np.ones(5)).max() == 5:
            frames.warn(
                f"{zeros.sum()} returns are exactly zero, and so many, or so many in a row, drive "
                "the volatility down without limit. Mark days without trading as NaN."
            )
        return inputs

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return 1, 1

    def _statement(self, inputs: Inputs) -> sampler.Arguments:
        y = inputs.frame.to_numpy()
        x, seen = design(self.constant, inputs.known.get("regressors"), len(y)), ~np.isnan(y[:, 0])
        fitted = var.least_squares(y[seen], x[seen])
        level, size = np.log(fitted.cov[0, 0]), np.sqrt(np.mean(x[seen] ** 2, axis=0))
        widths = 10 * np.sqrt(np.mean(y[seen] ** 2)) / np.where(size > 0, size, 1)
        defaults = {
            "mean": (Prior(dist.Normal, (level, 10.0), ()), level),
            "persistence": (Prior(dist.Beta, (20.0, 1.5), ()), 0.93),
            "spread": (Prior(dist.HalfNormal, (1.0,), ()), 0.25),
            "df": (degrees_of_freedom(()), 10.0),
            "coefficients": (
                Prior(dist.Normal, (0.0, widths), widths.shape),
                fitted.coefficients[0],
            ),
        }
        given = {name: self.priors.get(name) for name in self._names}
        priors = {name: defaults[name][0].unless(own) for name, own in given.items()}
        start = {name: inside(name, own, defaults[name][1]) for name, own in given.items()}
        return sampler.Arguments(priors, x, y, start)

    def _sampler(self, inputs: Inputs) -> Sampler:
        own = self._statement(inputs)
        y, x = var.with_gaps_after(own.y, own.x, shared_length(len(own.y), steps=8))
        return Sampler(sampler.chain, own._replace(x=x, y=y), {"log_volatility": slice(len(own.y))})

    def _axes(self, frame: pd.DataFrame) -> Axes:
        dims, coords = super()._axes(frame)
        return Axes(dims | {"log_volatility": ["time", "series"]}, coords)

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        return VolatilityResult
