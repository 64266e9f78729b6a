"""`Structural`: a time series model that is any sum of components."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.aliases import DataInput
from jaxssm.components import Regression, Trend
from jaxssm.labelled import frames
from jaxssm.labelled.calendars import SeasonalPeriods
from jaxssm.mcmc.context import Block
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs, RegressorSource
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.priors import Priors, validate_priors
from jaxssm.models.common.ready_made import ReadyMade
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import ModelBuilder, ModelLayout, TraceCache
from jaxssm.models.structural import blocks, sources
from jaxssm.models.structural.batch import StructuralEngine
from jaxssm.models.structural.families import FAMILIES, check_data
from jaxssm.models.structural.family_result import FamilyDraws, FamilyEstimate
from jaxssm.models.structural.form import Form, design_key, parameter_names
from jaxssm.models.structural.parameters import free_parameters
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate
from jaxssm.models.structural.settings import decode_component, encode_component
from jaxssm.programs import limits
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.sums import Sum

# The parameters and the regressors whose last axis is that of the series.
_BY_SERIES = ("obs_var", "obs_cov", "dispersion", "exposure", "trials")


class Structural(ReadyMade):
    """A model in which each series is a sum of components plus noise.

    A variance or another parameter that you do not give a component is estimated from the data.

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
        if isinstance(components, list | tuple) and all(
            isinstance(part, Sum) for part in components
        ):
            components = sum(components)
        if not isinstance(components, Sum):
            raise TypeError(f"components must be a sum of jaxssm.components, not {components!r}.")
        self.components = components
        self.noise = check_choice("noise", noise, ("diagonal", "full", None))
        self.scheme = check_choice("scheme", scheme, ("collapsed", "conditional", "integrated"))
        self.family = check_choice("family", family, ("gaussian", *FAMILIES))
        if family != "gaussian" and (noise == "full" or scheme != "collapsed"):
            raise ValueError(
                f'family={family!r} takes neither noise="full" nor another scheme than '
                f'"collapsed", but got noise={noise!r} and scheme={scheme!r}. Leave both out.'
            )
        names = parameter_names(components, self._noise_kind)
        if not names and family == "gaussian":
            raise ValueError(
                "Every parameter is given, so there is nothing to estimate. Leave a component's "
                'variance out, or pass noise="diagonal".'
            )
        if len(set(names)) < len(names):
            raise ValueError('The noise has the name "obs". Give the component another name=.')
        self.priors = validate_priors(priors, names)

    @property
    def _noise_kind(self) -> str | None:
        """The `noise` of a Gaussian model, or else the family's name, as `Form` takes it."""
        return self.noise if self.family == "gaussian" else self.family

    def parameters(
        self, data: pd.DataFrame, regressors: Mapping[Hashable, np.ndarray] | None = None
    ) -> dict[str, Parameter]:
        """Gives the parameters that the components were not given, and those of the noise.

        Their default priors scale with the data.

        Args:
            data: with a row for each period.
            regressors: as for `build`.

        Returns:
            The parameters, by name.
        """
        regressors = regressors or {}
        if self.family in FAMILIES:
            sizes = sources.get_sizes(regressors, data.shape)
            data = FAMILIES[self.family].link(data, sizes)
        return free_parameters(self.components, self._noise_kind, self.priors, data, regressors)

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> AnyModel:
        """Builds the sum of the components, with its noise or its family.

        Args:
            params: a value for each of the `parameters`.
            regressors: rows in place of the components' own, named as in a result's
                `idata.constant_data`; and the "exposure" or the "trials", (T, n).

        Returns:
            A `LinearGaussian` or, with a family, a `NonGaussian`.
        """
        # No data are at hand, so the number of series is the largest that any shape implies.
        series_counts = [part._implied_num_series(params) for part in self.components]
        for name, array in (params | regressors).items():
            if name in _BY_SERIES:
                shape = np.shape(array)
                series_counts.append(shape[-1] if shape else 1)
        form = Form.from_components(self.components, self._noise_kind, max(series_counts))
        return form(params, regressors)

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> list[Block]:
        """Gives the Gibbs blocks of the `scheme`, or of the family.

        Args:
            parameters: the model's, by name.

        Returns:
            The blocks.
        """
        priors = {name: parameter._prior for name, parameter in parameters.items()}
        if self.family in FAMILIES:
            return blocks.choose_family_blocks(self.family, priors)
        return blocks.choose_scheme_blocks(self.scheme, self.components, priors)

    def _is_library_method(self, method: str) -> bool:
        if not super()._is_library_method(method):
            return False
        if method != "build":
            return True
        # A user's component is traced at each fit, so that all of its settings are seen.
        modules = {type(part).__module__ for part in self.components}
        return modules == {Regression.__module__}

    def _get_form(self, num_series: int, traces: TraceCache) -> Form:
        """Returns the components as a pytree. It is made once, and kept in `traces`."""
        key = self.components, self._noise_kind, num_series
        if key not in traces:
            traces[key] = Form.from_components(self.components, self._noise_kind, num_series)
        return traces[key]

    def _pytree_build(
        self, series: pd.Index, traces: TraceCache
    ) -> tuple[ModelBuilder, ModelLayout]:
        form = self._get_form(len(series), traces)
        model_type = NonGaussian if self.family in FAMILIES else LinearGaussian
        return form, ModelLayout(model_type, form.state_names, is_separable=True)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"components": list(map(encode_component, self.components))}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        arguments = dict(settings)
        arguments["components"] = list(map(decode_component, settings["components"]))
        return cls(**arguments)

    @property
    def _all_priors(self) -> dict[str, dist.Distribution]:
        """The priors that the user gave, to the components or to the model."""
        component_priors = {
            f"{part.name}_{argument}": parameter.value
            for part in self.components
            for argument, parameter in part._parameters.items()
            if isinstance(parameter.value, dist.Distribution)
        }
        return component_priors | self.priors

    def _user_prior_names(self) -> list[str]:
        return sorted({*self._all_priors, *super()._user_prior_names()})

    def __repr__(self) -> str:
        option = f"noise={self.noise!r}" if self.family == "gaussian" else f"family={self.family!r}"
        return f"Structural({self.components!r}, {option})"

    @property
    def seasonal_periods(self) -> SeasonalPeriods:  # type: ignore[override]
        """The periods of its seasonals and cycles, with NaN for one that is estimated."""
        return [period for part in self.components for period in part._rhythm]

    def _with_regressors(self, x: DataInput) -> Self:
        model = copy.copy(self)
        model.components = Regression(x, name="regressors") + self.components
        return model

    def _drop_regressors(
        self, inputs: Inputs, idle_columns: dict[Hashable, np.ndarray]
    ) -> tuple[Self, Inputs]:
        regressors = dict(inputs.regressors)
        kept_parts = []
        for part in self.components:
            key = design_key(part)
            if (
                not isinstance(part, Regression)
                or key not in idle_columns
                or not idle_columns[key].any()
            ):
                kept_parts.append(part)
                continue
            is_kept = ~idle_columns[key]
            rows = regressors.pop(key)
            if is_kept.any():
                regressors[key] = rows[..., is_kept]
                kept_parts.append(part._with_columns(is_kept))
        model = copy.copy(self)
        model.components = Sum(*kept_parts) if kept_parts else self.components
        all_sources = {**inputs.sources, **model._model_sources(inputs.frame.columns)}
        kept_sources = {key: all_sources[key] for key in regressors}
        return model, inputs._replace(regressors=regressors, sources=kept_sources)

    def _model_sources(self, series: pd.Index) -> dict[Hashable, RegressorSource]:
        model_sources = sources.collect_from_components(self.components, len(series))
        size_keyword = FAMILIES[self.family].size_keyword if self.family in FAMILIES else None
        if size_keyword:  # The size is one unless a fit is given another.
            model_sources[size_keyword] = sources.read_size(size_keyword, 1.0, series)
        return model_sources

    def _read_option_sources(
        self,
        series: pd.Index,
        fitted_sources: Mapping[Hashable, RegressorSource] | None,
        **options: DataInput,
    ) -> dict[Hashable, RegressorSource]:
        regressors = sources.read_regressors(options.pop("regressors", None), fitted_sources or {})
        return regressors | sources.read_size_options(self.family, options, series)

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        frame = inputs.frame
        if self.family in FAMILIES:
            sizes = sources.get_sizes(inputs.regressors, frame.shape)
            check_data(self.family, frame, sizes)
            is_unobserved = sizes == 0  # Without exposure or trials, a zero tells nothing.
            if is_unobserved.any():
                frame = frame.mask(is_unobserved)
        frames.check_variation(frame, self._num_values_needed, self)
        limits.check_coefficients(self._num_lag_coefficients)
        _, num_states = self._count_series_and_states(frame)
        limits.check_states(num_states)
        limits.check_memory(
            f"A fit of {num_states:,} states",
            num_states * (8 * num_states + len(frame)),
            "Take fewer harmonics, or fewer periods.",
        )
        return inputs._replace(frame=frame)

    @property
    def _num_lag_coefficients(self) -> int:
        return sum(part._num_free_lag_coefficients for part in self.components)

    @property
    def _num_values_needed(self) -> int:
        """The fewest values that a series needs: one for each diffuse state, and some to spare."""
        num_diffuse = int(sum(np.sum(part._starts == "diffuse") for part in self.components))
        return num_diffuse + max(3, self._num_lag_coefficients + 2)

    @property
    def _min_observations(self) -> int | None:
        return None if self.family in FAMILIES else self._num_values_needed

    @property
    def _outlier_remedy(self) -> str | None:
        return super()._outlier_remedy if self.family == "gaussian" else None

    @property
    def _may_have_counts(self) -> bool:
        return self.family in FAMILIES and FAMILIES[self.family].is_discrete

    @property
    def _explosion_advice(self) -> str:
        remedies = []
        if self.family == "poisson":
            remedies.append('family="negative_binomial", which takes lumps for noise')
        has_undamped_trend = any(
            isinstance(part, Trend) and "damping" not in part._parameters
            for part in self.components
        )
        if has_undamped_trend:
            remedies.append("Trend(damping=0.9), whose slope dies out")
        bounded_priors = []
        for name in parameter_names(self.components, None):
            if name.endswith("_var"):
                upper_bound = 1e-5 if name.endswith("slope_var") else 0.01
                bounded_priors.append(f'"{name}": dist.Uniform(0, {upper_bound})')
        if bounded_priors:
            remedies.append(f"priors={{{', '.join(bounded_priors)}}}")
        return f"Use the median, or fit with {'; or '.join(remedies)}." if remedies else ""

    def _batch_engine(self) -> type[StructuralEngine]:
        return StructuralEngine

    def _count_series_and_states(self, frame: pd.DataFrame) -> tuple[int, int]:
        num_series = frame.shape[1]
        return num_series, sum(len(part._state_names(num_series)) for part in self.components)

    def _default_warmup(self, setup: Setup) -> int:
        is_nuts_alone = (
            self.scheme == "collapsed"
            and self._noise_kind in ("diagonal", None)
            and setup.inputs.frame.shape[1] <= blocks.FEW_SERIES
        )
        return 300 if is_nuts_alone else 1000

    def _result_type(self, is_estimate: bool) -> type[Result]:
        if self.family in FAMILIES:
            return FamilyEstimate if is_estimate else FamilyDraws
        return StructuralEstimate if is_estimate else StructuralDraws

    def _axes(self, setup: Setup) -> Axes:
        return super()._axes(setup) | sources.name_axes(setup.inputs.sources)
