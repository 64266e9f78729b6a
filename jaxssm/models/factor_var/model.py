"""The dynamic factor VAR of Chan and Jeliazkov (2009, section 3.2)."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.mcmc.chains import Sampler
from jaxssm.models.common import var
from jaxssm.models.common.fit import Axes, Inputs
from jaxssm.models.common.model import choice
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.factor_var.result import FactorVARResult, factor_names
from jaxssm.models.factor_var.sampler import Arguments, chain, default_priors
from jaxssm.programs.lengths import shared_length

_SITES = ["coefficients", "free_loadings", "obs_var", "persistence", "state_var"]


class FactorVAR(var.VAR):
    """A VAR whose errors share factors, each an independent stationary AR(1).

        y[t] = B (1, y[t−1], …, y[t−lags]) + A f[t] + e[t],     e[t] ~ N(0, diag(obs_var))
        f[t] = persistence · f[t−1] + u[t],                     u[t] ~ N(0, diag(state_var))

    A is lower triangular with a unit diagonal, so the first series set the factors' signs and
    scales: put first those that load on them most. The result's path is "factors".

    Args:
        factors: how many, fewer than the series.
        lags: of the VAR.
        scheme: the paper's sampler. 1 conditions on the factors throughout. 2 draws the loadings
            with them integrated out, from a tailored Student-t. 3 does so for B too.
        priors: NumPyro distributions in place of the defaults, which scale with the data:
            `Normal` for "coefficients" (B) and "free_loadings" (A below its diagonal, by rows),
            `InverseGamma` for "obs_var" and "state_var", `TruncatedNormal` for "persistence".
    """

    def __init__(
        self, factors: int = 1, lags: int = 1, *, scheme: int = 3, priors: Priors | None = None
    ) -> None:
        self.factors = as_count("factors", factors)
        self.lags = self._presample = as_count("lags", lags, least=0)
        self.scheme = choice("scheme", scheme, (1, 2, 3))
        self.priors = checked_priors(priors, _SITES)

    def _settings(self) -> dict[str, Any]:
        return {"factors": self.factors, "lags": self.lags, "scheme": self.scheme}

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self.factors

    def _sampler(self, inputs: Inputs) -> Sampler:
        frame = inputs.frame
        if self.factors >= frame.shape[1]:
            raise ValueError(
                f"{self.factors} factors need more series than the {frame.shape[1]} given."
            )
        y, x = var.lagged(frame.to_numpy(), self.lags)
        fitted = var.least_squares(y, x)
        spread = np.maximum(np.diag(fitted.cov), 1e-8 * y.var(axis=0))
        defaults = default_priors(y, spread, self.factors, self.lags)
        priors = {name: own.unless(self.priors.get(name)) for name, own in defaults.items()}
        start = {
            "coefficients": fitted.coefficients,
            "free_loadings": (fitted.cov / spread)[np.tril_indices(len(spread), -1, self.factors)],
            "obs_var": spread / 2,
            "persistence": np.full(self.factors, 0.3),
            "state_var": spread[: self.factors] / 2,
        }
        rows, regressors = var.with_gaps_after(y, x, shared_length(len(y), steps=8))
        arguments = Arguments(self.scheme, priors, regressors, rows, start)
        return Sampler(chain, arguments, {"factors": slice(len(y))})

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        return FactorVARResult

    def _axes(self, frame: pd.DataFrame) -> Axes:
        dims = {
            "loadings": ["series", "factor"],
            "persistence": ["factor"],
            "state_var": ["factor"],
            "obs_var": ["series"],
            "coefficients": ["series", "regressor"],
            "factors": ["time", "factor"],
        }
        return Axes(
            dims, {"factor": factor_names(self.factors), "regressor": self._regressor_names(frame)}
        )
