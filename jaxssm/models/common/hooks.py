"""The private steps of a `Model`, which a ready-made model overrides to be faster or stricter.

They come in the order in which a fit takes them: reading the data, estimating or sampling, and
saving. The few steps that need a public method, such as `parameters`, are in `model.py`.
"""

import dataclasses
import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.inference.checks import check_options
from jaxssm.labelled import encoding, frames, parse_dates
from jaxssm.labelled.frames import Table
from jaxssm.mcmc.chains import HostDraws, Sampler, Schedule
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.models.batch.engine import BatchEngine
from jaxssm.models.batch.methods import BatchMethods
from jaxssm.models.common import (
    blind_spots,
    estimation,
    intervals,
    outcomes,
    outlier_treatment,
    sampling,
)
from jaxssm.models.common.fit import Axes, Estimate, ModelDescription, Setup
from jaxssm.models.common.inputs import (
    DataOptions,
    Inputs,
    RegressorSource,
    align_regressors,
    sources_by_column,
)
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.common.tables import AxisLabels
from jaxssm.spec.arrays import copy_mutable_leaves


class ModelHooks(BatchMethods):
    """The base of `Model`. Each default here is the one that suits a user's own model."""

    seasonal_periods: ClassVar[Sequence[float]] = ()

    # The name of the public method for each way of fitting. The default way comes first.
    _fit_method_names: ClassVar[Mapping[str, str]] = {"mle": "fit_mle", "mcmc": "fit"}
    # The keyword arguments of a fit that hold further data, with a row for each period.
    _data_options: ClassVar[tuple[str, ...]] = ("regressors",)
    # The name that the states have among the draws.
    _states_name: ClassVar[str] = "states"
    # How many of the first rows have no states, because they are lags or train a prior.
    _presample: ClassVar[int] = 0
    # The default of `thin`.
    _default_thin: ClassVar[int] = 1
    # Whether the model suits one series at a time, so that it can be fitted to a batch.
    _has_batches: ClassVar[bool] = True

    # Reading: from what the user passed to `Inputs`.

    def _check_method(self, method: str) -> None:
        """Raises a TypeError if the model cannot be fitted by `method`."""
        if method not in self._fit_method_names:
            raise TypeError(f"{type(self).__name__} has no likelihood to maximise. Use fit.")

    def _prepare_for_fit(self) -> Self:
        """Returns the model that a result keeps: a copy, safe from later changes to its arrays."""
        return copy_mutable_leaves(self)

    def _read_inputs(
        self, method_name: str, data: DataInput | Inputs, options: DataOptions
    ) -> tuple[Self, Inputs]:
        """Returns the model, which may have taken in some of the `options`, and its checked inputs.

        Args:
            method_name: of the public method that the user called, for the error about an unknown
                option.
            data: as the user passed them. A backtest passes `Inputs`, which are only checked.
        """
        if isinstance(data, Inputs):
            return self, self._validate_inputs(data)
        if options:
            arguments = inspect.signature(getattr(self, method_name)).parameters.values()
            keywords = [arg.name for arg in arguments if arg.kind is arg.KEYWORD_ONLY]
            option_names = [*keywords, *self._data_options]
            check_options(f"{type(self).__name__}.{method_name}", options, option_names)
        with parse_dates.use_date_forms({}) as date_forms:
            model, table, options = self._prepare_for_fit()._absorb_options(data, options)
            inputs = model._align_regressors(table, options)._replace(date_forms=date_forms)
        return model, model._validate_inputs(inputs)

    def _absorb_options(
        self, data: DataInput | Table, options: DataOptions
    ) -> tuple[Self, Table, DataOptions]:
        """Takes in the options that change the model itself, and reads the data.

        Returns:
            The model with those options, the data as a table, and the remaining options.
        """
        if isinstance(data, Table):
            return self, data, options
        return self, frames.as_table(data, self.seasonal_periods), options

    def _with_regressors(self, x: DataInput) -> Self:
        """Returns a copy of a ready-made model that holds the regressors x too."""
        raise NotImplementedError

    def _absorbed_regressors_key(
        self, sources: Mapping[Hashable, RegressorSource]
    ) -> Hashable | None:
        """Returns the key, among a fit's sources, of the regressors from `_with_regressors`."""
        return None

    def _align_regressors(self, table: Table, options: DataOptions) -> Inputs:
        """Matches the model's own regressors, and those in the `options`, to the data's periods."""
        series = table.frame.columns
        sources = self._model_sources(series) | self._read_option_sources(series, None, **options)
        return align_regressors(table, sources)

    def _model_sources(self, series: pd.Index) -> dict[Hashable, RegressorSource]:
        """Returns the regressors that the model holds itself."""
        return {}

    def _read_option_sources(
        self,
        series: pd.Index,
        fitted_sources: Mapping[Hashable, RegressorSource] | None,
        **options: DataInput,
    ) -> dict[Hashable, RegressorSource]:
        """Returns the regressors that the user passed as `_data_options`.

        Args:
            series: the columns of the data.
            fitted_sources: None in a fit. In a result's forecast or update, the sources of its fit.
        """
        return sources_by_column(options.get("regressors"), series, fitted_sources)

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        """Returns the inputs as the model will use them, or raises if it cannot use them."""
        frames.check_variation(inputs.frame, 2, type(self).__name__)
        return inputs

    @property
    def _min_observations(self) -> int | None:
        """The fewest values that a series needs, if `_validate_inputs` asks only for those and that
        the series varies. It is None if `_validate_inputs` asks for anything else."""
        return 2

    @property
    def _outlier_remedy(self) -> str | None:
        """The advice for when a few values dominate a fit; None if the errors allow for them."""
        return outlier_treatment.SET_ASIDE_ADVICE

    @property
    def _may_have_counts(self) -> bool:
        """Whether the data may be counts, among which a season of zeros is a blind spot."""
        return True

    def _possible_blind_spots(self, inputs: Inputs) -> list[blind_spots.Spot]:
        """Returns the seasons and dummies that the data might leave undetermined."""
        return blind_spots.find_candidates(inputs, self.seasonal_periods, self._may_have_counts)

    @property
    def _explosion_advice(self) -> str:
        """The last sentence of the warning about a forecast that explodes."""
        return "Use the median, or bound the variances of the states by their priors."

    def _drop_regressors(
        self, inputs: Inputs, idle_columns: dict[Hashable, np.ndarray]
    ) -> tuple[Self, Inputs]:
        """Returns the model and its inputs without some columns of the regressors, if the model can
        leave them out. `idle_columns` has a mask of those columns for each key of the
        regressors."""
        return self, inputs

    # Fitting: from `Inputs` to a `Fit`.

    def _is_library_method(self, method: str) -> bool:
        """Returns whether the method of this name is a ready-made model's, which needs no checks.
        It is False for a user's model, and for a method that a user's subclass overrides."""
        return False

    def _count_series_and_states(self, frame: pd.DataFrame) -> tuple[int, int]:
        """Returns the number of series and roughly that of states, for the choice of a device."""
        return frame.shape[1], 1

    def _axes(self, setup: Setup) -> Axes:
        """Returns the dimensions of the parameters and of the states, with their labels."""
        dims = {}
        coords: dict[str, AxisLabels] = {"state": setup.specification.layout.state_names}
        for name, parameter in setup.parameters.items():
            rank = len(parameter._prior.shape)
            dims[name] = list(parameter.dims) or [f"{name}_dim_{i}" for i in range(rank)]
            for dim, labels in parameter.dims.items():
                if labels is not None:
                    coords[dim] = list(labels)
        return Axes(dims | {self._states_name: ["time", "state"]}, coords)

    def _bounds(self, setup: Setup) -> dict[str, np.ndarray]:
        """Returns the parameters' bounds, as attributes for the group "std_error"."""
        priors = {name: parameter._prior for name, parameter in setup.parameters.items()}
        return intervals.bounds_as_attributes(priors)

    def _build_search_task(self, setup: Setup, init: Mapping[str, ArrayInput]) -> Any:
        """Returns what `_run_search_tasks` needs to fit one series. A model that overrides both
        methods chooses its type. Bad data raise a ValueError."""
        return estimation.build_task(setup, init)

    def _run_search_tasks(self, tasks: list[Any], max_iterations: int) -> list[Estimate]:
        """Maximises the likelihood of each task from `_build_search_task`, within a limit of
        iterations."""
        return estimation.run_search_tasks(tasks, max_iterations)

    def _build_posterior(self, setup: Setup, length: int) -> sampling.ModelPosterior:
        """Returns the model with its priors, on data that are padded to `length` periods."""
        priors = {name: parameter._prior for name, parameter in setup.parameters.items()}
        problem = setup.specification.problem(length)
        return sampling.ModelPosterior(
            problem, priors, record=sampling.RenameStates(self._states_name)
        )

    def _build_sampler(self, setup: Setup) -> Sampler:
        """Returns the sampler that `fit` runs."""
        return sampling.build_sampler(setup)

    def _numbers_per_draw(self, setup: Setup) -> int:
        """Returns roughly how many numbers a draw holds, if the default run should keep fewer draws
        when they are very large. Otherwise it is zero."""
        return 0

    def _has_independent_draws(self, setup: Setup) -> bool:
        """Returns whether `_draw_posterior` is exact, so that there is no mixing to check."""
        return False

    def _draw_posterior(self, setup: Setup, schedule: Schedule, seed: int) -> HostDraws:
        """Returns the draws and their statistics, from the chains of `_build_sampler`."""
        return outcomes.run_sampler(lambda: self._build_sampler(setup), schedule, seed)

    def _build_nuts_problem(self, setup: Setup) -> NutsProblem | None:
        """Returns the posterior for a batch's NUTS, or None if NUTS alone cannot sample it."""
        return sampling.build_nuts_problem(setup)

    def _batch_engine(self) -> type[BatchEngine]:
        """Returns the class that computes for many series of this model at once."""
        return BatchEngine

    def _diagnose_posterior(self, frame: pd.DataFrame, draws: dict[str, np.ndarray]) -> str | None:
        """Returns a warning about the posterior, if it has a fault that longer chains would not
        mend."""
        return None

    def _result_type(self, is_estimate: bool) -> type[Result]:
        """Returns the class of the result of maximum likelihood, or else of MCMC."""
        return LikelihoodResult if is_estimate else Result

    # Saving and loading. A file holds neither code nor priors.

    @property
    def _has_priors(self) -> bool:
        """Whether the model has the priors that it was fitted with. A loaded one may not."""
        return True

    @property
    def _has_code(self) -> bool:
        """Whether the model can be built. The stand-in for a class that is not defined cannot."""
        return True

    def _check_priors(self) -> None:
        """Raises if the model was loaded from a file without its priors."""

    def _description(self) -> ModelDescription:
        """Returns what a file keeps of the model. A field that is not plain data is left out, and
        `load` takes its default."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        settings = {name: setting for name, setting in fields.items() if encoding.is_plain(setting)}
        class_name = type(self).__qualname__
        return {"model": class_name, "user": "class", "settings": settings, "title": repr(self)}

    @classmethod
    def _from_description(cls, description: ModelDescription) -> Self:
        """Rebuilds a model from its `_description`, without calling `__init__`. A field that has
        neither a saved value nor a default raises a KeyError."""
        model = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if field.name in description["settings"] or field.default is dataclasses.MISSING:
                object.__setattr__(model, field.name, description["settings"][field.name])
        return model
