"""Structural time series models: any sum of components, by MCMC or maximum likelihood."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.components import Regression
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import Rhythm
from jaxssm.labelled.frames import Table
from jaxssm.mcmc.chains import Sampler
from jaxssm.models.common import intervals
from jaxssm.models.common.fit import Axes, Estimate, Inputs
from jaxssm.models.common.likelihood_model import LikelihoodModel
from jaxssm.models.common.model import choice
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.result import Result
from jaxssm.models.structural import known
from jaxssm.models.structural.estimation import Problem, estimates, start_of
from jaxssm.models.structural.families import FAMILIES, check_data
from jaxssm.models.structural.family_result import FamilyDraws, FamilyEstimate
from jaxssm.models.structural.form import Form, parameter_names
from jaxssm.models.structural.parameters import Free, free_parameters, parameter_dims
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate
from jaxssm.models.structural.sampler import FEW_SERIES, sampler
from jaxssm.models.structural.settings import from_settings, to_settings
from jaxssm.spec.sums import Sum


class Structural(LikelihoodModel):
    """Each series is a sum of components plus noise. What the components leave out is estimated.

    The result's paths are "components", each one's part in the series, "signal", their sum, and
    "states"; with regressors also "effects", each one's own part. Forecasts with a `Regression`
    take its future rows as `regressors=`, or a dict of them by the components' names, unless its
    own dated rows reach that far. A variance that varies in time is matched to the data in the same
    way, and goes into that dict under its own name.

    With a `family`, the sum of the components is the signal of another distribution. Its forecasts
    are of the data, and the path "mean" is their expected value.

    - "poisson" has the mean exposure × exp(signal).
    - "negative_binomial" has that mean, and the variance mean + `dispersion` × mean².
    - "gamma" has that mean, and the variance `dispersion` × mean².
    - "binomial" has the mean trials × logistic(signal).
    - "student_t" is centred on the signal, with the squared scale `obs_var` and `df` from 2 to 100.

    Fits and forecasts take `exposure=` or `trials=`: a number, (T,) or (T, n). They are one if left
    out. `fit` is exact, and `fit_mle` maximises the Laplace **approximation**.

    Args:
        components: from `jaxssm.components`, such as `Level() + Cycle()`.
        family: "gaussian", or one of those above, which then is all the noise.
        noise: "diagonal" estimates `obs_var`, "full" estimates `obs_cov`, and None is no noise.
        scheme: the sampler. "collapsed" is NUTS with the states integrated out, and Gibbs steps
            for the noise of many series. The others are those of Strickland et al. (2009):
            "conditional" draws everything given the states, and "integrated" moves the
            components' variances by a random walk with the states integrated out.
        priors: NumPyro distributions by parameter name, in place of the defaults, which scale
            with the data. For maximum likelihood, a prior only bounds its parameter.

    Example:
        >>> import jaxssm
        >>> model = jaxssm.models.Structural(jaxssm.components.Level())
        >>> print(model.fit_mle(jaxssm.datasets.nile()).forecast(1)["mean"].round().squeeze())
        798.0
    """

    _data_options = ("exposure", "trials")

    def __init__(
        self,
        components: Sum,
        *,
        family: str = "gaussian",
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
        self.family = choice("family", family, ("gaussian", *FAMILIES))
        if family != "gaussian" and (noise == "full" or scheme != "collapsed"):
            raise ValueError(f'family={family!r} takes neither noise="full" nor another scheme.')
        if not (names := parameter_names(components, self._noise)) and family == "gaussian":
            raise ValueError("Every parameter is given, so there is nothing to estimate.")
        if len(set(names)) < len(names):
            raise ValueError('The noise has the name "obs". Give the component another name=.')
        self.priors = checked_priors(priors, names)

    @property
    def _noise(self) -> str | None:
        """As `Form` has it."""
        return self.noise if self.family == "gaussian" else self.family

    def _settings(self) -> dict[str, Any]:
        parts = [to_settings(part) for part in self.components]
        return {
            "components": parts,
            "family": self.family,
            "noise": self.noise,
            "scheme": self.scheme,
        }

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Structural":
        parts: Any = list(map(from_settings, settings["components"]))
        return cls(**settings | {"components": parts})

    @property
    def _all_priors(self) -> dict[str, dist.Distribution]:
        own = {
            f"{part.name}_{key}": parameter.value
            for part in self.components
            for key, parameter in part._parameters.items()
            if isinstance(parameter.value, dist.Distribution)
        }
        return own | self.priors

    def _given_priors(self) -> list[str]:
        return sorted({*self._all_priors, *super()._given_priors()})

    def _bounds(self) -> dict[str, np.ndarray]:
        return intervals.stated(self._all_priors)

    def __repr__(self) -> str:
        own = f"noise={self.noise!r}" if self.family == "gaussian" else f"family={self.family!r}"
        return f"Structural({self.components!r}, {own})"

    @property
    def _rhythm(self) -> Rhythm:
        return [period for part in self.components for period in part._rhythm]

    def _with_regressors(self, x: Any) -> "Structural":
        model = copy.copy(self)
        model.components = Regression(x, name="regressors") + self.components
        return model

    def _aligned(self, table: Table, **sizes: Any) -> Inputs:
        rows = known.aligned_sizes(self.family, sizes, table)
        return Inputs(table.frame, known.aligned(self.components, table) | rows)

    def _checked(self, inputs: Inputs) -> Inputs:
        frame, rows = inputs
        if self.family in FAMILIES:
            size = known.sizes(rows, frame.shape)
            check_data(self.family, frame, size)
            frame = frame.mask(size == 0) if (size == 0).any() else frame  # Nothing was seen there.
        diffuse = sum(np.sum(part._starts == "diffuse") for part in self.components)
        frames.check_variation(frame, diffuse + 3, self)
        return Inputs(frame, rows)

    def _future_options(self, ahead: Inputs) -> dict[str, Any]:
        rows, timed = (
            super()._future_options(ahead),
            known.timed(self.components, ahead.frame.shape[1]),
        )
        return {"regressors": {name: rows.pop(own.key) for name, own in timed.items()}} | rows

    def _form(self, inputs: Inputs) -> Form:
        return known.form_of(self.components, self._noise, inputs)

    def _free(self, inputs: Inputs) -> dict[str, Free]:
        parts, frame = (
            known.with_rows(self.components, inputs.known, inputs.frame.shape[1]),
            inputs.frame,
        )
        if self.family in FAMILIES:
            frame = FAMILIES[self.family].link(frame, known.sizes(inputs.known, frame.shape))
        return free_parameters(parts, self._noise, self.priors, frame)

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], self._form(Inputs(frame, {})).num_states

    def _usual_warmup(self, frame: pd.DataFrame) -> int:
        few = self._noise in ("diagonal", None) and frame.shape[1] <= FEW_SERIES
        return 300 if self.scheme == "collapsed" and few else 1000

    def _sampler(self, inputs: Inputs) -> Sampler:
        return sampler(self._form(inputs), self._free(inputs), self.scheme, inputs.frame.to_numpy())

    def _shapes(self, inputs: Inputs) -> dict[str, tuple[int, ...]]:
        return {name: own.start.shape for name, own in self._free(inputs).items()}

    def _problem(self, inputs: Inputs) -> Problem:
        return Problem(self._form(inputs), self._free(inputs), inputs.frame.to_numpy())

    def _solved(self, problems: list[Any], init: Mapping[str, Any], most: int) -> list[Estimate]:
        return estimates(problems, init, most)

    def _explain(self, inputs: Inputs, init: Mapping[str, Any]) -> None:
        form, free, y = self._problem(inputs)
        log_likelihood(form(start_of(free, init)[0]), y)

    def _forecasts(self, results: list[Any], steps: int, options: list[dict]) -> Any:
        return None if self.family in FAMILIES else super()._forecasts(results, steps, options)

    def _result_type(self, groups: dict[str, Any]) -> type[Result]:
        if self.family in FAMILIES:
            return FamilyEstimate if "estimate" in groups else FamilyDraws
        return StructuralEstimate if "estimate" in groups else StructuralDraws

    def _axes(self, frame: pd.DataFrame) -> Axes:
        dims = parameter_dims(self.components) | {"states": ["time", "state"]}
        states = [name for part in self.components for name in part._state_names(frame.shape[1])]
        return Axes(dims | known.dims(self.components, frame.shape[1]), {"state": states})
