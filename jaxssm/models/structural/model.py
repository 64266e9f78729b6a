"""Structural time series models: any sum of components, by MCMC or maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm import blocks
from jaxssm.distributions import StateSpace
from jaxssm.fit.mle import fit_mle
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.inference.prediction import forecast, sample_forecast
from jaxssm.inference.states import smooth
from jaxssm.labelled import dates, frames
from jaxssm.labelled.storage import Groups
from jaxssm.mcmc.chains import Chain, kernel_chain
from jaxssm.mcmc.context import Block, bare
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.mcmc.regression import SharedNoise
from jaxssm.mcmc.variances import AnyVariance
from jaxssm.models import tables
from jaxssm.models.base import BayesianModel, Priors, checked_priors, choice, computing, shaped
from jaxssm.models.component_settings import (
    from_settings,
    regressors_of,
    to_settings,
    with_more_rows,
)
from jaxssm.models.free_parameters import (
    Free,
    free_parameters,
    half_normal_variance,
    inside,
    step_variances,
)
from jaxssm.models.likelihood_result import LikelihoodResult
from jaxssm.models.result import Result
from jaxssm.spec.component import Component, Sum, state_slices
from jaxssm.spec.linear_gaussian import LinearGaussian

# Up to this many series, NUTS moves their noise variances faster than a step given the states.
_FEW_SERIES = 4


def _is_alike_for_all(part: Component) -> bool:
    """Whether every series gets the same amount of a component."""
    own_regressors = np.ndim(part._design) == 3 and part._design.shape[1] > 1
    return part.shared and "loadings" not in part._parameters and not own_regressors


def _step_covariance(frame: pd.DataFrame) -> np.ndarray:
    """Of the series' changes, drawn a little towards its diagonal so that it is regular."""
    changes = frame.interpolate(limit_direction="both").diff().to_numpy()[1:]
    changes = changes * np.sqrt(step_variances(frame) / np.sum(changes**2, axis=0))
    return 0.99 * changes.T @ changes + 0.01 * np.diag(step_variances(frame))


class Structural(BayesianModel):
    """Each series is a sum of components plus noise. What the components leave out is estimated.

    The result's paths are "components", each one's part in the series, "signal", their sum, and
    "states". Forecasts with a `Regression` take its future rows as `regressors=`: an array, or
    a dict of them by the components' names.

    Args:
        components: from `jaxssm.components`, such as `Level() + Cycle()`.
        noise: "diagonal" estimates `obs_var`, "full" estimates `obs_cov`, and None is no noise.
        scheme: the sampler. "collapsed" is NUTS with the states integrated out, and Gibbs steps
            for the noise of many series. The others are those of Strickland et al. (2009):
            "conditional" draws everything given the states, and "integrated" moves the
            components' variances by a random walk with the states integrated out.
        priors: NumPyro distributions by parameter name, in place of the defaults, which scale
            with the data. For maximum likelihood, a prior only bounds its parameter.
    """

    _path_names = ("components", "signal", "states")

    def __init__(
        self,
        components: Sum,
        *,
        noise: str | None = "diagonal",
        scheme: str = "collapsed",
        priors: Priors | None = None,
    ) -> None:
        if isinstance(components, list | tuple) and all(isinstance(c, Sum) for c in components):
            components = sum(components)  # type: ignore[assignment]
        if not isinstance(components, Sum):
            raise TypeError(f"components must be a sum of jaxssm.components, not {components!r}.")
        self.components = components
        self.noise = choice("noise", noise, ("diagonal", "full", None))
        self.scheme = choice("scheme", scheme, ("collapsed", "conditional", "integrated"))
        names = [
            f"{part.name}_{key}"
            for part in components
            for key, parameter in part._parameters.items()
            if parameter.is_free
        ]
        self._names = names + {"diagonal": ["obs_var"], "full": ["obs_cov"], None: []}[noise]
        if not self._names:
            raise ValueError("Every parameter is given, so there is nothing to estimate.")
        self.priors = checked_priors(priors, self._names)

    def _settings(self) -> dict[str, Any]:
        parts = [to_settings(part) for part in self.components]
        return {"components": parts, "noise": self.noise, "scheme": self.scheme}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Structural":
        parts: Any = list(map(from_settings, settings["components"]))
        return cls(**settings | {"components": parts})

    def _given_priors(self) -> list[str]:
        own = [
            f"{part.name}_{key}"
            for part in self.components
            for key, parameter in part._parameters.items()
            if isinstance(parameter.value, dist.Distribution)
        ]
        return sorted({*own, *super()._given_priors()})

    def __repr__(self) -> str:
        return f"Structural({self.components!r}, noise={self.noise!r})"

    def _build(
        self, values: Mapping[str, Any], n: int, components: Sum | None = None
    ) -> LinearGaussian:
        params = {name: values[name] for name in self._names}
        noise = {k: params.pop(k) for k in ("obs_var", "obs_cov") if k in params}
        return (components or self.components).build(params, **noise or {"obs_var": np.zeros(n)})

    def _frame(self, data: Any) -> pd.DataFrame:
        frame = super()._frame(data)
        diffuse = sum(
            len(p._states) for p in self.components if p._start == "diffuse" and not p._initial
        )
        frames.check_variation(frame, diffuse + 3, repr(self))
        for part in self.components:
            if (x := regressors_of(part)) is None:
                continue
            if len(x) != len(frame):
                raise ValueError(
                    f"{part.name} has {len(part._design)} rows, but the data have {len(frame)} "
                    f"periods, from {frame.index[0]} to {frame.index[-1]}."
                )
            own = dates.as_index(x.index) if isinstance(x, pd.Series | pd.DataFrame) else None
            dated = isinstance(own, pd.DatetimeIndex | pd.PeriodIndex) and type(own) is type(
                frame.index
            )
            if not (frame.index.equals(own) if dated else frames.is_in_order(data)):
                raise ValueError(
                    f"The rows of {part.name} and of the data must have the same dates, in order."
                )
        return frame

    def _free(self, frame: pd.DataFrame) -> dict[str, Free]:
        free = free_parameters(self.components, frame, self.priors)
        steps, n = step_variances(frame), frame.shape[1]
        if self.noise == "diagonal":
            prior = shaped("obs_var", self.priors.get("obs_var", half_normal_variance(steps)), (n,))
            free["obs_var"] = Free("noise", prior, inside(prior, steps / 4), ["series"])
        elif self.noise == "full":
            guess = _step_covariance(frame) / 4
            default = dist.InverseWishart(n + 1.0, (n + 1) * guess)
            prior = shaped("obs_cov", self.priors.get("obs_cov", default), (n, n))
            free["obs_cov"] = Free("noise", prior, guess, ["series", "series_2"])
        start = {name: own.start for name, own in free.items()}
        log_likelihood(
            self._build(start, n), frame
        )  # raises if the data leave a state undetermined
        return free

    def _program(self, free: dict[str, Free], y: Array) -> None:
        values = {name: numpyro.sample(name, own.prior) for name, own in free.items()}
        numpyro.sample("y", StateSpace(self._build(values, y.shape[1]), len(y)), obs=y)

    def _blocks(self, free: dict[str, Free], n: int) -> list[Block]:
        def variance(name: str) -> Block:
            exact = isinstance(bare(free[name].prior), dist.InverseGamma)
            return (blocks.InverseGamma if exact else AnyVariance)(name)

        def named(*kinds: str) -> list[str]:
            return [name for name, own in free.items() if own.kind in kinds]

        steps: list[Block] = []
        collapsed = self.scheme == "collapsed"
        if "obs_cov" in free:
            conjugate = isinstance(bare(free["obs_cov"].prior), dist.InverseWishart)
            steps += [blocks.InverseWishart("obs_cov")] * (conjugate or not collapsed)
            if collapsed and conjugate and n > 1 and all(map(_is_alike_for_all, self.components)):
                steps.append(SharedNoise("obs_cov"))
        elif "obs_var" in free and (n > _FEW_SERIES or not collapsed):
            steps.append(variance("obs_var"))
        if collapsed:
            return steps
        dynamics = named("damping", "frequency", "period", "ar")
        steps += [blocks.Metropolis(name, given_states=True) for name in dynamics]
        if self.scheme == "conditional":
            steps += [variance(name) for name in named("variance")]
        elif named("variance"):
            steps.append(blocks.Metropolis(named("variance")))
        return steps + [blocks.Metropolis(name) for name in named("ma", "loadings")]

    def _chain(self, frame: pd.DataFrame, num_warmup: int) -> Chain:
        free = self._free(frame)
        size = sum(own.start.size for own in free.values() if own.kind != "noise")
        kernel = CollapsedGibbs(
            lambda y: self._program(free, y),
            self._blocks(free, frame.shape[1]),
            keep_states=True,
            dense_mass=size <= 10 and "obs_cov" not in self.priors,
            target_accept_prob=0.9,
        )
        start = {name: own.start for name, own in free.items()}
        return kernel_chain(kernel, (frame.to_numpy(),), start, num_warmup)

    def fit_mle(
        self,
        data: Any,
        *,
        init: Mapping[str, Any] | None = None,
        max_iterations: int = 2000,
        dtype: Any = "float64",
        device: Any = None,
    ) -> LikelihoodResult:
        """Maximises the likelihood. Warns if it does not converge.

        Args:
            init: starting values for some parameters. A cycle's likelihood often has several
                peaks; the search starts at the strongest frequency in the data.
        """
        frame = self._frame(data)
        with computing(dtype, device):
            free = self._free(frame)
            if unknown := [name for name in init or {} if name not in free]:
                raise ValueError(f"init names {unknown}, but the parameters are {list(free)}.")
            fit = fit_mle(
                lambda values: self._build(values, frame.shape[1]),
                frame,
                {
                    k: np.broadcast_to((init or {}).get(k, v.start), v.start.shape)
                    for k, v in free.items()
                },
                constraints={name: own.prior.support for name, own in free.items()},
                max_iterations=max_iterations,
            )
        facts = {"log_likelihood": fit.log_likelihood, "num_params": fit.num_params}
        estimate = self._labelled(frame, fit.params, leading=())
        groups = {
            "estimate": estimate.assign_attrs(facts, converged=int(fit.converged)),
            "std_error": self._labelled(frame, fit.std_errors, leading=()),
        }
        return self._result(frame, groups)

    def _result_type(self, groups: Groups) -> type[Result]:
        return LikelihoodResult if "estimate" in groups else Result

    def _axes(self, frame: pd.DataFrame) -> tuple[dict[str, list[str]], dict[str, Any]]:
        with jax.enable_x64(True):
            free = self._free(frame)
            model = self._build({k: own.start for k, own in free.items()}, frame.shape[1])
        dims = {name: own.dims for name, own in free.items()} | {"states": ["time", "state"]}
        return dims, {"state": model.state_names}

    def _weights(
        self, model: LinearGaussian, name: str, columns: pd.Index
    ) -> tuple[Array, list[Any]]:
        """The rows that turn states into a path's variables, (T or 1, k, m), and their names."""
        n, m = model.num_series, model.num_states
        design = model.design.reshape(-1, n, m)
        if name != "components":
            return (
                (design, list(columns))
                if name == "signal"
                else (jnp.eye(m)[None], list(model.state_names or ()))
            )
        rows = []
        names: list[Any] = []
        for part, own in zip(
            self.components, state_slices(self.components, n).values(), strict=True
        ):
            alike = _is_alike_for_all(part)
            rows.append(design[:, : 1 if alike else n] * np.isin(range(m), range(m)[own]))
            names += [part.name] if alike or n == 1 else [(part.name, label) for label in columns]
        return jnp.concatenate(rows, axis=1), names

    def _paths(self, result: Result, name: str, prob: float) -> pd.DataFrame:
        columns = result.data.columns
        names: list[Any] = []

        def weights(values: Mapping[str, Any]) -> Array:
            rows, names[:] = self._weights(self._build(values, len(columns)), name, columns)
            return rows

        if not isinstance(result, LikelihoodResult):
            draws = result._map(
                lambda _, draw: jnp.sum(weights(draw) * draw["states"][:, None], axis=-1),
                period=slice(None),
            )
            return tables.from_draws(draws, result._times, names, prob)
        with jax.enable_x64(True):
            states = smooth(self._build(result.params, len(columns)), result.data)
            rows = weights(result.params)
            mean, var = (
                (rows @ states.mean[..., None])[..., 0],
                jnp.sum(rows @ states.cov * rows, -1),
            )
        return tables.from_moments(mean, var, result._times, names, prob)

    def _extended(self, steps: int, regressors: Any) -> Sum:
        names = [part.name for part in self.components if regressors_of(part) is not None]
        if not isinstance(regressors, dict):
            regressors = {} if regressors is None else dict.fromkeys(names[:1] or ["x"], regressors)
        if set(regressors) != set(names):
            raise ValueError(
                f"The forecast needs regressors= with {steps} future rows for each of {names}, but "
                f"has them for {list(regressors)}."
            )
        parts = (
            with_more_rows(p, regressors[p.name], steps) if p.name in names else p
            for p in self.components
        )
        return Sum(*parts)

    def _sample_forecast(  # type: ignore[override]
        self, result: Result, steps: int, seed: int, regressors: Any = None, num_samples: int = 1000
    ) -> np.ndarray:
        components, y = self._extended(steps, regressors), result.data.to_numpy()

        def paths(key: Array, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Array:
            return sample_forecast(
                key, self._build(values, y.shape[1], components), y, steps, shape
            )

        if isinstance(result, LikelihoodResult):
            return np.asarray(paths(jax.random.key(seed), result.params, (1, num_samples)))
        return result._map(paths, seed)

    def _forecast_moments(  # type: ignore[override]
        self, result: LikelihoodResult, steps: int, regressors: Any = None
    ) -> tuple[Array, Array]:
        model = self._build(result.params, result.data.shape[1], self._extended(steps, regressors))
        found = forecast(model, result.data, steps)
        return found.mean, found.var
