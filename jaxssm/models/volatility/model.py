"""`StochasticVolatility`: the model of Taylor (1986), with the priors of Kim, Shephard and Chib."""

from collections.abc import Hashable, Mapping
from typing import ClassVar

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.distributions import constraints

from jaxssm import blocks
from jaxssm.aliases import DataInput
from jaxssm.inference.checks import as_flag
from jaxssm.labelled import frames
from jaxssm.labelled.regressors import Regressors
from jaxssm.mcmc.context import Block
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.parameter import Parameter, make_parameter
from jaxssm.models.common.priors import PriorRecipe, Priors, degrees_of_freedom, validate_priors
from jaxssm.models.common.ready_made import UnivariateModel
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import ModelBuilder, ModelLayout, TraceCache
from jaxssm.models.volatility.result import VolatilityEstimate, VolatilityResult
from jaxssm.models.volatility.returns import AUTOREGRESSION_NAMES, ReturnsModel, mean_design
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.var.regression import least_squares


class StochasticVolatility(UnivariateModel):
    """One series of returns, whose log-variance h is a stationary autoregression.

        y[t] = x[t] · coefficients + exp(h[t] / 2) e[t],      e[t] of variance one
        h[t + 1] = mean + persistence (h[t] − mean) + spread u[t],     u[t] ~ N(0, 1)

    The result's paths are "volatility", which is exp(h / 2), and "log_volatility", which is h.
    `fit` is exact, and `fit_mle` maximises the Laplace **approximation**.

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

    errors: str

    _fit_method_names: ClassVar[Mapping[str, str]] = {"mcmc": "fit", "mle": "fit_mle"}
    _states_name: ClassVar[str] = "log_volatility"
    _default_thin: ClassVar[int] = 2

    def __init__(
        self,
        errors: str = "normal",
        priors: Priors | None = None,
        *,
        constant: bool = False,
        regressors: DataInput | Regressors | None = None,
    ) -> None:
        self.errors = check_choice("errors", errors, ("normal", "student_t"))
        super().__init__(as_flag("constant", constant), regressors)
        self.priors = validate_priors(priors, self._site_names)

    @property
    def _site_names(self) -> list[str]:
        """The names of the parameters that this model has."""
        names = list(AUTOREGRESSION_NAMES)
        if self.errors == "student_t":
            names.append("df")
        if self._coefficient_names:
            names.append("coefficients")
        return names

    def __repr__(self) -> str:
        return f"StochasticVolatility(errors={self.errors!r}, constant={self.constant})"

    @property
    def _min_observations(self) -> None:
        return None

    @property
    def _outlier_remedy(self) -> None:
        return None

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        frame = inputs.frame
        self._check_one_series(frame)
        frames.check_variation(frame, 10, repr(self))
        if "coefficients" in self._site_names:  # Then a return of zero is not an error of zero.
            return inputs
        is_zero = frame.to_numpy()[:, 0] == 0
        has_five_in_a_row = np.convolve(is_zero, np.ones(5)).max() == 5
        if is_zero.mean() > 0.1 or has_five_in_a_row:
            frames.warn(
                f"{is_zero.sum()} returns are exactly zero, and so many, or so many in a row, "
                "drive the volatility down without limit. Mark days without trading as NaN."
            )
        return inputs

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """Gives each parameter its prior and its start. The default priors scale with the data.

        Args:
            data: the returns.
            regressors: as for `build`.

        Returns:
            The parameters, by name.
        """
        y = data.to_numpy()
        x = mean_design(self.constant, (regressors or {}).get("regressors"), len(y))
        is_observed = ~np.isnan(y[:, 0])
        y, x = y[is_observed], x[is_observed]
        regression = least_squares(y, x)
        log_variance = np.log(regression.cov[0, 0])
        regressor_sizes = np.sqrt(np.mean(x**2, axis=0))
        nonzero_sizes = np.where(regressor_sizes > 0, regressor_sizes, 1)
        coefficient_sds = 10 * np.sqrt(np.mean(y**2)) / nonzero_sizes
        defaults = {
            "mean": PriorRecipe(dist.Normal, (log_variance, 10.0), ()),
            "persistence": PriorRecipe(dist.Beta, (20.0, 1.5), (), constraints.unit_interval),
            "spread": PriorRecipe(dist.HalfNormal, (1.0,), (), constraints.positive),
            "df": degrees_of_freedom(()),
            "coefficients": PriorRecipe(dist.Normal, (0.0, coefficient_sds), coefficient_sds.shape),
        }
        starts = {
            "mean": log_variance,
            "persistence": 0.93,
            "spread": 0.25,
            "df": 10.0,
            "coefficients": regression.coefficients[0],
        }
        return {
            name: make_parameter(name, defaults[name], starts[name], self.priors.get(name))
            for name in self._site_names
        }

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> NonGaussian:
        """Builds the model, whose state is the log-variance h.

        Args:
            params: a value for each of the `parameters`.
            regressors: if it has any, all their columns under the one name "regressors", (T, k).

        Returns:
            The model.
        """
        return ReturnsModel(self.constant)(params, regressors)

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> list[Block]:
        """Gives the Gibbs blocks. All parameters but the coefficients move with the states.

        As the persistence nears one, the posterior of the mean widens without bound, which no one
        proposal for both can follow. So the mean is also drawn given the states.

        Args:
            parameters: the model's, by name.

        Returns:
            The blocks.
        """
        joint_block = blocks.CrossEntropy([name for name in parameters if name != "coefficients"])
        conditional_blocks = [
            blocks.Tailored(name, given_states=True)
            for name in ("mean", "coefficients")
            if name in parameters
        ]
        return [blocks.States(), joint_block, *conditional_blocks]

    def _pytree_build(
        self, series: pd.Index, traces: TraceCache
    ) -> tuple[ModelBuilder, ModelLayout]:
        return ReturnsModel(self.constant), ModelLayout(NonGaussian, list(series))

    def _axes(self, setup: Setup) -> Axes:
        path_axes = Axes({"log_volatility": ["time", "series"]}, {})
        return super()._axes(setup) | self._regressor_axes() | path_axes

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return VolatilityEstimate if is_estimate else VolatilityResult
