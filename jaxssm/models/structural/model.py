"""Structural time series models: any sum of components, by MCMC or maximum likelihood."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.fit.likelihood import Likelihood
from jaxssm.fit.mle import as_limit, maximise
from jaxssm.fit.space import checked_parameters, joined
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.labelled import dates, frames
from jaxssm.mcmc.chains import Sampler
from jaxssm.models.common.fit import Axes, computing, observed
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import BayesianModel, choice
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.structural.form import Form, parameter_names
from jaxssm.models.structural.parameters import Free, free_parameters, parameter_dims
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate
from jaxssm.models.structural.sampler import FEW_SERIES, sampler
from jaxssm.models.structural.settings import from_settings, regressors_of, to_settings
from jaxssm.native import devices
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.spec.component import Sum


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
        if not (names := parameter_names(components, noise)):
            raise ValueError("Every parameter is given, so there is nothing to estimate.")
        self.priors = checked_priors(priors, names)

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

    def _form(self, frame: pd.DataFrame) -> Form:
        return Form.of(self.components, self.noise, frame.shape[1])

    def _free(self, frame: pd.DataFrame) -> dict[str, Free]:
        return free_parameters(self.components, self.noise, self.priors, frame)

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self._form(frame).num_states

    def _usual_warmup(self, frame: pd.DataFrame) -> int:
        few = self.noise != "full" and frame.shape[1] <= FEW_SERIES
        return 300 if self.scheme == "collapsed" and few else 1000

    def _sampler(self, frame: pd.DataFrame) -> Sampler:
        return sampler(self._form(frame), self._free(frame), self.scheme, frame.to_numpy())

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
        frame, most, init = self._frame(data), as_limit(max_iterations), init or {}
        form, y = self._form(frame), frame.to_numpy()
        with computing(dtype, device, form.series, form.num_states):
            free = self._free(frame)
            if unknown := [name for name in init if name not in free]:
                raise ValueError(f"init names {unknown}, but the parameters are {list(free)}.")
            start, space = checked_parameters(
                {k: np.broadcast_to(init.get(k, v.start), v.start.shape) for k, v in free.items()},
                {name: own.support for name, own in free.items()},
            )
            length = shared_length(len(y), form.row_size if devices.has_kernels() else None)
            target = Likelihood(form.over(length), space)
            found = maximise(target, padded(y, length, np.nan), joined(start), most)
            if found.status == Status.INVALID_START:
                log_likelihood(form(start), y)  # raises, with the cause
        if found.status != Status.CONVERGED:
            warnings.warn(f"fit_mle has {MESSAGES[found.status]}.", RuntimeWarning, stacklevel=2)
        facts: dict[str, Any] = {
            "log_likelihood": -float(found.search.loss),
            "num_params": len(found.search.x),
            "converged": int(found.status == Status.CONVERGED),
        }
        axes = self._axes(frame)
        values, errors = (space.by_name(x.astype(dtype)) for x in (found.values, found.errors))
        groups = {
            "estimate": axes.group(frame, values, **facts),
            "std_error": axes.group(frame, errors),
        }
        return self._result(frame, groups | observed(frame))

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        return StructuralEstimate if "estimate" in groups else StructuralDraws

    def _axes(self, frame: pd.DataFrame) -> Axes:
        dims = parameter_dims(self.components) | {"states": ["time", "state"]}
        return Axes(dims, {"state": self._form(frame).state_names})
