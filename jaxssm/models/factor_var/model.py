"""`FactorVAR`: the dynamic factor VAR of Chan and Jeliazkov (2009, section 3.2)."""

from collections.abc import Hashable, Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.mcmc.context import Block
from jaxssm.models.common import var
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, validate_priors
from jaxssm.models.common.result import Result
from jaxssm.models.common.sampling import ModelPosterior
from jaxssm.models.common.specification import ModelBuilder, ModelLayout, TraceCache
from jaxssm.models.factor_var import factors as factor_model
from jaxssm.models.factor_var.factors import factor_names
from jaxssm.models.factor_var.result import FactorVARResult
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.var.regression import build_lag_regression, least_squares

_SITE_NAMES = ["coefficients", "free_loadings", "obs_var", "persistence", "state_var"]


class FactorVAR(var.VARBase):
    """A VAR whose errors share factors, each an independent stationary AR(1).

        y[t] = B (1, y[t−1], …, y[t−lags]) + A f[t] + e[t],     e[t] ~ N(0, diag(obs_var))
        f[t] = persistence · f[t−1] + u[t],                     u[t] ~ N(0, diag(state_var))

    A is lower triangular with a unit diagonal, so the first series set the factors' signs and
    scales: put first those that load on them most. The result's path is "factors".

    Args:
        factors: the number of factors, which must be fewer than the series.
        lags: the number of lags in the VAR.
        scheme: the paper's sampler. 1 conditions on the factors throughout. 2 draws the loadings
            with them integrated out, from a tailored Student-t. 3 does so for B too.
        priors: NumPyro distributions in place of the defaults, which scale with the data:
            `Normal` for "coefficients" (B) and "free_loadings" (A below its diagonal, by rows),
            `InverseGamma` for "obs_var" and "state_var", `TruncatedNormal` for "persistence".
    """

    factors: int
    scheme: int

    exempt_laws: ClassVar[Mapping[str, str]] = {
        "column_order": "The first series set the signs and the scales of the factors."
    }
    _states_name: ClassVar[str] = "factors"

    def __init__(
        self, factors: int = 1, lags: int = 1, *, scheme: int = 3, priors: Priors | None = None
    ) -> None:
        self.factors = as_count("factors", factors)
        self.lags = as_count("lags", lags, minimum=0)
        self.scheme = check_choice("scheme", scheme, (1, 2, 3))
        self.priors = validate_priors(priors, _SITE_NAMES)

    @property
    def _presample(self) -> int:  # type: ignore[override]
        return self.lags

    def _count_series_and_states(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self.factors

    def parameters(self, data: pd.DataFrame) -> dict[str, Parameter]:
        """Gives each parameter its prior and its start. The default priors scale with the data.

        Args:
            data: with a row for each period.

        Returns:
            The parameters, by name.
        """
        n = data.shape[1]
        if self.factors >= n:
            raise ValueError(
                f"{self.factors} factors need more series than the {n} given. Take fewer factors, "
                "or add series."
            )
        y, x = build_lag_regression(data.to_numpy(), self.lags)
        plain_var = least_squares(y, x)
        error_variances = np.maximum(np.diag(plain_var.cov), 1e-8 * y.var(axis=0))
        # The loadings start at the slopes of each series' errors on those of the first series.
        slopes = plain_var.cov / error_variances
        starts = {
            "coefficients": plain_var.coefficients,
            "free_loadings": slopes[np.tril_indices(n, -1, self.factors)],
            "obs_var": error_variances / 2,
            "persistence": np.full(self.factors, 0.3),
            "state_var": error_variances[: self.factors] / 2,
        }
        defaults = factor_model.default_priors(y, error_variances, self.factors, self.lags)
        return {
            name: Parameter(default.overridden_by(self.priors.get(name)), starts[name])
            for name, default in defaults.items()
        }

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> LinearGaussian:
        """Builds the model of the rows after the first `lags`, whose states are the factors.

        Args:
            params: a value for each of the `parameters`.
            regressors: under "lags", a column of ones and then the series' lags, (T, 1 + n lags).

        Returns:
            The model.
        """
        return factor_model.build(params, regressors)

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> list[Block]:
        """Gives the Gibbs blocks of the model's `scheme`.

        Args:
            parameters: the model's, by name.

        Returns:
            The blocks.
        """
        return factor_model.choose_scheme_blocks(self.scheme)

    def _inputs_of_build(self, inputs: Inputs) -> Inputs:
        _, x = build_lag_regression(inputs.frame.to_numpy(), self.lags)
        return inputs._replace(frame=inputs.frame.iloc[self.lags :], regressors={"lags": x})

    def _pytree_build(
        self, series: pd.Index, traces: TraceCache
    ) -> tuple[ModelBuilder, ModelLayout]:
        return factor_model.build, ModelLayout(LinearGaussian, factor_names(self.factors))

    def _build_posterior(self, setup: Setup, length: int) -> ModelPosterior:
        return super()._build_posterior(setup, length)._replace(record=factor_model.record_draw)

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return FactorVARResult

    def _axes(self, setup: Setup) -> Axes:
        frame = setup.inputs.frame
        dims = {
            "loadings": ["series", "factor"],
            "persistence": ["factor"],
            "state_var": ["factor"],
            "obs_var": ["series"],
            "coefficients": ["series", "regressor"],
            "factors": ["time", "factor"],
        }
        regressors = self._regressor_names(frame)
        return Axes(dims, {"factor": factor_names(self.factors), "regressor": regressors})
