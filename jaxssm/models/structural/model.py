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
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import Rhythm
from jaxssm.mcmc.chains import Sampler
from jaxssm.models.common.fit import Axes, Inputs, computing, observed
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import BayesianModel, choice
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.structural import known
from jaxssm.models.structural.form import Form, parameter_names
from jaxssm.models.structural.parameters import Free, free_parameters, parameter_dims
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate
from jaxssm.models.structural.sampler import FEW_SERIES, sampler
from jaxssm.models.structural.settings import from_settings, to_settings
from jaxssm.native import devices
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.spec.component import Sum


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"init[{name!r}] has shape {np.shape(value)}: expected {shape}.") from None


class Structural(BayesianModel):
    """Each series is a sum of components plus noise. What the components leave out is estimated.

    The result's paths are "components", each one's part in the series, "signal", their sum, and
    "states". Forecasts with a `Regression` take its future rows as `regressors=`, or a dict of
    them by the components' names, unless its own dated rows reach that far.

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
        if len(set(names)) < len(names):
            raise ValueError('The noise has the name "obs". Give the component another name=.')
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

    @property
    def _rhythm(self) -> Rhythm:
        return [period for part in self.components for period in part._rhythm]

    def _inputs(self, data: Any) -> Inputs:
        table = self._table(data)
        diffuse = sum(
            len(p._states) for p in self.components if p._start == "diffuse" and not p._initial
        )
        frames.check_variation(table.frame, diffuse + 3, repr(self))
        return Inputs(table.frame, known.aligned(self.components, table))

    def _form(self, inputs: Inputs) -> Form:
        parts = known.with_rows(self.components, inputs.known)
        return Form.of(parts, self.noise, inputs.frame.shape[1])

    def _free(self, inputs: Inputs) -> dict[str, Free]:
        parts = known.with_rows(self.components, inputs.known)
        return free_parameters(parts, self.noise, self.priors, inputs.frame)

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self._form(Inputs(frame, {})).num_states

    def _usual_warmup(self, frame: pd.DataFrame) -> int:
        few = self.noise != "full" and frame.shape[1] <= FEW_SERIES
        return 300 if self.scheme == "collapsed" and few else 1000

    def _sampler(self, inputs: Inputs) -> Sampler:
        return sampler(self._form(inputs), self._free(inputs), self.scheme, inputs.frame.to_numpy())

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
        inputs, most, init = self._inputs(data), as_limit(max_iterations), init or {}
        frame, form, y = inputs.frame, self._form(inputs), inputs.frame.to_numpy()
        with computing(dtype, device, form.series, form.num_states):
            free = self._free(inputs)
            if unknown := [name for name in init if name not in free]:
                raise ValueError(f"init names {unknown}, but the parameters are {list(free)}.")
            start, space = checked_parameters(
                {k: _spread(k, init.get(k, v.start), v.start.shape) for k, v in free.items()},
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
        return self._result(frame, groups | observed(inputs, axes))

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        return StructuralEstimate if "estimate" in groups else StructuralDraws

    def _axes(self, frame: pd.DataFrame) -> Axes:
        dims = parameter_dims(self.components) | {"states": ["time", "state"]}
        states = self._form(Inputs(frame, {})).state_names
        return Axes(dims | known.dims(self.components), {"state": states})
