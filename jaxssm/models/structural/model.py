"""Structural time series models: any sum of components, by MCMC or maximum likelihood."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.components import Regression, Trend
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import Rhythm
from jaxssm.mcmc.context import Block
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs, Source
from jaxssm.models.common.model import choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, checked_priors
from jaxssm.models.common.ready_made import ReadyMade
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Build, Layout
from jaxssm.models.structural import blocks, sources
from jaxssm.models.structural.batch import StructuralEngine
from jaxssm.models.structural.families import FAMILIES, check_data
from jaxssm.models.structural.family_result import FamilyDraws, FamilyEstimate
from jaxssm.models.structural.form import Form, design_key, parameter_names
from jaxssm.models.structural.parameters import free_parameters
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate
from jaxssm.models.structural.settings import from_settings, to_settings
from jaxssm.programs import limits
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.sums import Sum

_BY_SERIES = ("obs_var", "obs_cov", "dispersion", "exposure", "trials")


class Structural(ReadyMade):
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

    components: Sum
    family: str
    noise: str | None
    scheme: str

    _data_options: ClassVar[tuple[str, ...]] = ("regressors", "exposure", "trials")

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

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """What the components leave out, and the noise. The default priors scale with the data.

        Args:
            data: with a row for each period.
            regressors: as for `build`.

        Returns:
            The parameters, by name.
        """
        regressors = regressors or {}
        if self.family in FAMILIES:
            data = FAMILIES[self.family].link(data, sources.sizes(regressors, data.shape))
        return free_parameters(self.components, self._noise, self.priors, data, regressors)

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> AnyModel:
        """The sum of the components, with its noise or its family.

        Args:
            params: a value for each of the `parameters`.
            regressors: rows in place of the components' own, named as in a result's
                `idata.constant_data`; and the "exposure" or the "trials", (T, n).

        Returns:
            A `LinearGaussian` or, with a family, a `NonGaussian`.
        """
        by_series = [x for name, x in (params | regressors).items() if name in _BY_SERIES]
        counts = [part._implied_series(params) for part in self.components]
        series = max([*counts, *((1, *np.shape(x))[-1] for x in by_series)])
        return Form.of(self.components, self._noise, series)(params, regressors)

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> list[Block]:
        """Those of the `scheme` or the family.

        Args:
            parameters: the model's, by name.

        Returns:
            The blocks.
        """
        priors = {name: parameter._prior for name, parameter in parameters.items()}
        if self.family in FAMILIES:
            return blocks.of_family(self.family, priors)
        return blocks.of_scheme(self.scheme, self.components, priors)

    def _is_tuned(self, method: str) -> bool:
        """A user's component is traced at each fit, so that all of its settings are seen."""
        modules = {type(part).__module__ for part in self.components}
        return super()._is_tuned(method) and (
            method != "build" or modules == {Regression.__module__}
        )

    def _form(self, series: int, traces: dict) -> Form:
        if (key := (self.components, self._noise, series)) not in traces:
            traces[key] = Form.of(*key)
        return traces[key]

    def _tuned_build(self, series: pd.Index, traces: dict) -> tuple[Build, Layout]:
        form, kind = (
            self._form(len(series), traces),
            NonGaussian if self.family in FAMILIES else LinearGaussian,
        )
        return form, Layout(kind, form.state_names, is_separable=True)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"components": list(map(to_settings, self.components))}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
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

    def __repr__(self) -> str:
        own = f"noise={self.noise!r}" if self.family == "gaussian" else f"family={self.family!r}"
        return f"Structural({self.components!r}, {own})"

    @property
    def seasonal_periods(self) -> Rhythm:  # type: ignore[override]
        """Those of its seasonals and cycles; NaN for one that is estimated."""
        return [period for part in self.components for period in part._rhythm]

    def _with_regressors(self, x: Any) -> Self:
        model = copy.copy(self)
        model.components = Regression(x, name="regressors") + self.components
        return model

    def _without(self, inputs: Inputs, idle: dict[Hashable, np.ndarray]) -> tuple[Self, Inputs]:
        model, known, parts = copy.copy(self), dict(inputs.known), []
        for part in self.components:
            if (
                isinstance(part, Regression)
                and design_key(part) in idle
                and not (kept := ~idle[design_key(part)]).all()
            ):
                rows = known.pop(design_key(part))
                if not kept.any():
                    continue
                known[design_key(part)], part = rows[..., kept], part._with_columns(kept)
            parts.append(part)
        model.components = Sum(*parts) if parts else self.components
        held = inputs.sources | model._sources(inputs.frame.columns)  # type: ignore[operator]
        return model, inputs._replace(known=known, sources={key: held[key] for key in known})

    def _sources(self, series: pd.Index) -> dict[Hashable, Source]:
        held = sources.of_components(self.components, len(series))
        size = FAMILIES[self.family].size if self.family in FAMILIES else None
        return held | {size: sources.size_source(size, 1.0, series)} if size else held

    def _given_sources(
        self, series: pd.Index, fitted: Mapping[Hashable, Source] | None, **options: Any
    ) -> dict[Hashable, Source]:
        regressors = sources.given_regressors(options.pop("regressors", None), fitted or {})
        return regressors | sources.given_sizes(self.family, options, series)

    def _checked(self, inputs: Inputs) -> Inputs:
        frame = inputs.frame
        if self.family in FAMILIES:
            size = sources.sizes(inputs.known, frame.shape)
            check_data(self.family, frame, size)
            frame = frame.mask(size == 0) if (size == 0).any() else frame  # Nothing was seen there.
        frames.check_variation(frame, self._fewest_values, self)
        limits.check_coefficients(sum(part._lag_coefficients for part in self.components))
        limits.check_states(states := self._size(frame)[1])
        what, remedy = f"A fit of {states:,} states", "Take fewer harmonics, or fewer periods."
        limits.check_memory(what, states * (8 * states + len(frame)), remedy)
        return inputs._replace(frame=frame)

    @property
    def _diffuse_count(self) -> int:
        return int(sum(np.sum(part._starts == "diffuse") for part in self.components))

    @property
    def _fewest_values(self) -> int:
        coefficients = sum(part._lag_coefficients for part in self.components)
        return self._diffuse_count + max(3, coefficients + 2)

    @property
    def _least_rows(self) -> int | None:
        return None if self.family in FAMILIES else self._fewest_values

    @property
    def _outlier_remedy(self) -> str | None:
        return super()._outlier_remedy if self.family == "gaussian" else None

    @property
    def _may_have_counts(self) -> bool:
        return self.family in FAMILIES and FAMILIES[self.family].is_discrete

    @property
    def _explosion_advice(self) -> str:
        names = [k for k in parameter_names(self.components, None) if k.endswith("_var")]
        slopes = [name for name in names if name.endswith("slope_var")]
        remedies = ['family="negative_binomial", which takes lumps for noise'] * (
            self.family == "poisson"
        )
        remedies += ["Trend(damping=0.9), whose slope dies out"] * any(
            isinstance(part, Trend) and "damping" not in part._parameters
            for part in self.components
        )
        bounds = ", ".join(
            f'"{k}": dist.Uniform(0, {1e-5 if k in slopes else 0.01})' for k in names
        )
        remedies += [f"priors={{{bounds}}}"] * bool(names)
        return f"Use the median, or fit with {'; or '.join(remedies)}." if remedies else ""

    def _batch_engine(self) -> type[StructuralEngine]:
        return StructuralEngine

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        return frame.shape[1], sum(
            len(part._state_names(frame.shape[1])) for part in self.components
        )

    def _usual_warmup(self, setup: Setup) -> int:
        few = self._noise in ("diagonal", None) and setup.inputs.frame.shape[1] <= blocks.FEW_SERIES
        return 300 if self.scheme == "collapsed" and few else 1000

    def _result_type(self, is_estimate: bool) -> type[Result]:
        if self.family in FAMILIES:
            return FamilyEstimate if is_estimate else FamilyDraws
        return StructuralEstimate if is_estimate else StructuralDraws

    def _axes(self, setup: Setup) -> Axes:
        return super()._axes(setup) | sources.axes_of(setup.inputs.sources)
