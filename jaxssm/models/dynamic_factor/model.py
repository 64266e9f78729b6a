"""The dynamic factor model of Jungbacker and Koopman (2008)."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from tqdm.auto import tqdm

from jaxssm.factor import builder, dynamics, estimate
from jaxssm.factor.dynamics import Params
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior
from jaxssm.factor.start import starting_values
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames, idata
from jaxssm.labelled.frames import Table
from jaxssm.linalg.small import matmul
from jaxssm.mcmc.chains import Sampler, Schedule
from jaxssm.models.common.fit import Axes, Inputs, computing
from jaxssm.models.common.model import Model, choice
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.dynamic_factor import arguments, sampler
from jaxssm.models.dynamic_factor.layout import axes_of, panel_of, shapes_of
from jaxssm.models.dynamic_factor.result import (
    FactorDraws,
    FactorResult,
    estimate_groups,
)
from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.trees import is_traced
from jaxssm.spec.linear_gaussian import LinearGaussian

# No noise variance goes below this share of its series' variance, where the band would lose digits.
_FLOOR = {8: 1e-6, 4: 1e-3}


@jax.jit
def _log_likelihood(panel: Panel, params: Params) -> Array:
    return FactorPosterior(panel, params).log_likelihood


class DynamicFactor(Model):
    """Many series that share a few factors. Time and memory are linear in the number of series.

        y[t] = intercept + X[t] coefficients + loadings f[t] + e[t]
        f[t] = z[t] + Σ factor_ma[j] z[t−1−j]
        z[t] = Σ factor_ar[j] z[t−1−j] + N(0, state_cov)
        e[t] = Σ idiosyncratic_ar[:, j] · e[t−1−j] + N(0, diag(obs_var))

    All is stationary from the first period, and any value may be missing. The intercepts and the
    coefficients are diffuse. Results have Var f = I, and loadings that are lower triangular with
    a positive diagonal, so the order of the columns decides what each factor is.

    Args:
        factors: how many; see `bai_ng`.
        factor_lags, factor_ma_lags, idiosyncratic_lags: the orders of the three sums.
        intercept: False for data that have mean zero.
        noise: "full" puts `obs_cov` in place of `obs_var`. It suits tens of series, not hundreds.
        priors: for `fit_mcmc`, NumPyro distributions by parameter name: `Normal` for coefficients,
            `InverseGamma` for variances and `InverseWishart` for covariances. They apply before
            the factors are scaled and rotated, and are cut off where a process is not stationary.
    """

    _data_options = ("regressors",)
    _fits = (("mle", "fit"), ("mcmc", "fit_mcmc"))

    def __init__(
        self,
        factors: int = 1,
        factor_lags: int = 1,
        idiosyncratic_lags: int = 0,
        intercept: bool = True,
        *,
        factor_ma_lags: int = 0,
        noise: str = "diagonal",
        priors: Priors | None = None,
    ) -> None:
        self.factors = as_count("factors", factors)
        self.factor_lags = as_count("factor_lags", factor_lags, least=0)
        self.factor_ma_lags = as_count("factor_ma_lags", factor_ma_lags, least=0)
        self.idiosyncratic_lags = as_count("idiosyncratic_lags", idiosyncratic_lags, least=0)
        self.intercept = bool(choice("intercept", intercept, (True, False)))
        self.noise = choice("noise", noise, ("diagonal", "full"))
        used = [name for name, shape in shapes_of(self, 1).items() if 0 not in shape]
        self.priors = checked_priors(priors, list(shapes_of(self, 1)))
        if unused := [name for name in self.priors if name not in used]:
            frames.warn(f"The model has no {unused[0]}, so that prior is not used.")

    def _settings(self) -> dict[str, Any]:
        names = (
            "factors",
            "factor_lags",
            "idiosyncratic_lags",
            "intercept",
            "factor_ma_lags",
            "noise",
        )
        return {name: getattr(self, name) for name in names}

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self.factors * max(1, self.factor_lags)

    def stationary_factors(self, free: Any) -> dict[str, Array]:
        """ "factor_ar" and "state_cov" of a stationary z with unit variance, from any real array
        of shape (factor_lags, factors, factors). Give that array a normal prior."""
        shape = shapes_of(self, 1)["factor_ar"]
        ar, cov = dynamics.stationary_var(arguments.as_shaped("free", free, shape))
        return {"factor_ar": ar, "state_cov": cov}

    def build(self, params: Mapping[str, Any], y: Any, *, regressors: Any = None) -> LinearGaussian:
        """The `LinearGaussian` of y, for your own NumPyro model. It holds lags of y, so it serves
        that y only, which must not be traced.

        Args:
            params: the parameters by name, with "intercept" and "coefficients" if the model has
                them. With one factor lag, "state_cov" defaults to what gives z unit variance.
            regressors: X, (T, N, K).
        """
        y, x = arguments.as_data(y, regressors)
        shapes = shapes_of(self, y.shape[1]) | (
            {"intercept": y.shape[1:]} if self.intercept else {}
        )
        shapes |= {} if x is None else {"coefficients": x.shape[2:]}
        params = arguments.as_params(params, shapes)
        mean = jnp.broadcast_to(params.get("intercept", 0.0), y.shape)
        return builder.build(
            params, y, mean if x is None else mean + matmul(x, params["coefficients"])
        )

    def log_likelihood(self, params: Mapping[str, Any], y: Any, *, regressors: Any = None) -> Array:
        """The diffuse log-likelihood, with the intercepts and coefficients integrated out.

        It is differentiable in `params`, and much faster than the likelihood of `build`'s model.
        In NumPyro, pass it to `numpyro.factor`.
        """
        y, x = arguments.as_data(y, regressors)
        params = arguments.as_params(params, shapes_of(self, y.shape[1]))
        value = run(_log_likelihood, panel_of(self, y, x, is_eager(params)), params)
        if not is_traced(value) and np.isnan(value):
            raise ValueError(
                "The model has no likelihood here. The factors and the idiosyncratic terms must be "
                "stationary, the variances positive, and the regressors not collinear with each "
                "other or the intercepts."
            )
        return value

    def _aligned(self, table: Table, regressors: Any = None) -> Inputs:  # type: ignore[override]
        own = {} if regressors is None else {"regressors": arguments.aligned(regressors, table)}
        return Inputs(table.frame, own)

    def _checked(self, inputs: Inputs) -> Inputs:
        frame = inputs.frame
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

    def _start(self, frame: pd.DataFrame, x: np.ndarray | None) -> Params:
        sizes = self.factors, self.factor_lags, self.factor_ma_lags, self.idiosyncratic_lags
        start = starting_values(frame.to_numpy(), x, sizes, self.intercept)
        if self.noise == "full":
            start["obs_cov"] = np.diag(start.pop("obs_var"))
        return jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(float)), start)

    def fit(
        self,
        data: Any,
        *,
        regressors: Any = None,
        std_errors: bool = False,
        em_iterations: int = 100,
        max_iterations: int = 3000,
        progress_bar: bool = True,
        dtype: Any = "float64",
        device: Any = None,
    ) -> FactorResult:
        """Maximises the diffuse likelihood: principal components, then EM, then L-BFGS.

        Warns if it does not converge. The maximum found is a local one.

        Args:
            data: a DataFrame or an array, with a row for each period.
            regressors: X, (T, N, K): the series share their K coefficients.
            std_errors: whether to work out those of the parameters, which takes two evaluations
                of the score for each. Those of the intercepts and coefficients always come.
            em_iterations, max_iterations: the most steps of EM, and of L-BFGS.
        """
        limits = (
            as_count("em_iterations", em_iterations, 0),
            as_count("max_iterations", max_iterations, 0),
        )
        inputs = self._inputs(data, regressors=regressors)
        frame, x = inputs.frame, inputs.known.get("regressors")
        with (
            computing(dtype, device, *self._size(frame)),
            tqdm(desc="compiling", unit=" steps", disable=not progress_bar) as bar,
        ):

            def report(phase: str, value: float) -> None:
                bar.set_description_str(f"{phase}, log-likelihood {value:.3f}", refresh=False)
                bar.update()

            panel = panel_of(self, frame, x)
            floor = (_FLOOR[np.dtype(dtype).itemsize] * frame.var().to_numpy()).astype(dtype)
            found = estimate.maximise(panel, self._start(frame, x), floor, *limits, report)
            params = dynamics.identified(found.space.params(np.zeros(found.space.size)))[0]
            errors = estimate.standard_errors(panel, found.space) if std_errors else {}
        if found.status != Status.CONVERGED:
            warnings.warn(
                f"After {len(found.history) - 1} steps, {self!r} has {MESSAGES[found.status]}. "
                "Fewer factors or lags may help.",
                RuntimeWarning,
                stacklevel=2,
            )
        facts = {
            "converged": int(found.status == Status.CONVERGED),
            "num_params": found.space.size - self.factors * (self.factors - 1) // 2,
            "em_steps": found.em_steps,
        }
        history = {"log_likelihood": np.array(found.history)}
        search = {"search": idata.Group(history, {"log_likelihood": ["step"]}, {}, (), {})}
        with computing("float64", device, *self._size(frame)):
            return self._result(
                frame, search | estimate_groups(self, frame, x, params, errors, facts)
            )

    def fit_mcmc(
        self,
        data: Any,
        *,
        regressors: Any = None,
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
        """Draws from the posterior by Gibbs sampling. The arguments are as for `TVPVAR.fit`."""
        schedule = Schedule(num_samples, num_warmup, num_chains, thin, progress_bar, checkpoint)
        inputs = self._inputs(data, regressors=regressors)
        frame, x = inputs.frame, inputs.known.get("regressors")

        def make_sampler() -> Sampler:
            priors = sampler.priors_of(self, frame.var().to_numpy())
            own = panel_of(self, frame, x), priors, self._start(frame, x)
            return Sampler(sampler.chain, own, {"factors": slice(-len(frame), None)})

        with computing(dtype, device, *self._size(frame)):
            return self._sample(inputs, make_sampler, schedule.checked(), seed)

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        return FactorResult if "estimate" in groups else FactorDraws

    def _axes(self, frame: pd.DataFrame) -> Axes:
        return axes_of(self)
