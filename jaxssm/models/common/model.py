"""The model that users and the ready-made models subclass."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.fit.mle import as_limit
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import check_options
from jaxssm.labelled import encoding, frames, spelling
from jaxssm.labelled.frames import Table
from jaxssm.mcmc.chains import Sampler, Schedule
from jaxssm.mcmc.context import Block
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.models.batch.engine import Engine
from jaxssm.models.batch.methods import Batches
from jaxssm.models.common import (
    backtest,
    blind_spots,
    dominance,
    estimation,
    intervals,
    outcomes,
    sampling,
)
from jaxssm.models.common.backtest import Backtest
from jaxssm.models.common.fit import Axes, Estimate, Fit, Setup, computing
from jaxssm.models.common.inputs import Inputs, Source, aligned, by_column
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.parameter import Parameter, completed
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Shapes, Specification, TracedSpecification
from jaxssm.spec.arrays import copied
from jaxssm.spec.kinds import AnyModel


def choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
    return value


@functools.cache
def _arguments_of(method: Callable[..., object]) -> frozenset[str]:
    return frozenset(inspect.signature(method).parameters)


class Model(Batches):
    """A state space model that can be fitted, forecast and checked. Subclass it, and write
    `parameters` and `build`. Its settings are fields, as in a dataclass.

    The result's paths are "states", "signal", and for a `NonGaussian` "mean", the data's expected
    value. `jaxssm.testing.check_model` tries a new model on all that it should do.

    Attributes:
        seasonal_periods: those of the model's seasons, if it has any. They keep their place in the
            calendar when dates are skipped, and set the lags of the residuals' tests.
        exempt_laws: the laws of `check_model` that cannot hold for the model, with the reasons.

    Example:
        >>> import jaxssm, numpyro.distributions as dist
        >>> class LocalLevel(jaxssm.models.Model):
        ...     def parameters(self, data):
        ...         size = dist.HalfNormal(data.diff().std().item())
        ...         return {"noise": size, "drift": size}
        ...     def build(self, params, regressors):
        ...         level = jaxssm.components.Level(params["drift"] ** 2)
        ...         return level.build(obs_var=params["noise"] ** 2)
        >>> print(f"{LocalLevel().fit_mle(jaxssm.datasets.nile()).log_likelihood:.2f}")
        -633.46
    """

    seasonal_periods: ClassVar[Sequence[float]] = ()
    exempt_laws: ClassVar[Mapping[str, str]] = {}

    _fits: ClassVar[Mapping[str, str]] = {"mle": "fit_mle", "mcmc": "fit"}  # the usual one first
    _data_options: ClassVar[tuple[str, ...]] = ("regressors",)
    _states_name: ClassVar[str] = "states"  # among the draws
    _presample: ClassVar[int] = 0  # the first rows have no states: they are lags, or train a prior
    _usual_thin: ClassVar[int] = 1
    _has_batches: ClassVar[bool] = True  # whether it suits one series at a time

    # Equinox would make a new module at each look-up of a method, which slows a batch down.
    __getattribute__ = object.__getattribute__

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except dataclasses.FrozenInstanceError as error:
            error.add_note(f"Declare a setting in the class, as `{name}: float`, and set it once.")
            raise

    def parameters(self, data: pd.DataFrame) -> Mapping[str, dist.Distribution | Parameter]:
        """Says what is to be estimated. It is plain Python, and runs once for each fit.

        If it takes a further argument `regressors`, that is a dict of NumPy arrays.

        Args:
            data: with a row for each period, a column for each series, and NaN in the gaps.

        Returns:
            By name, a NumPyro prior or a `Parameter`. For `fit_mle` a prior only gives the bounds
            and the start.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method parameters(self, data).")

    def build(self, params: dict[str, Array], regressors: dict[Hashable, Array]) -> AnyModel:
        """Makes the state space model. JAX traces it, so use `jax.numpy`.

        Args:
            params: a value for each of the `parameters`.
            regressors: an array for each column of the fit's `regressors=`, time first; empty if
                there are none. For a forecast they run on into the future.

        Returns:
            A `LinearGaussian`, a `NonGaussian` or a `Restricted`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs a method build(self, params, regressors)."
        )

    def gibbs_blocks(self, parameters: Mapping[str, Parameter]) -> Sequence[Block | str]:
        """Override it to give some parameters faster steps in `fit` than those of NUTS.

        Args:
            parameters: the model's, by name.

        Returns:
            Blocks or names, as for `CollapsedGibbs`. They are checked in the same way.
        """
        return ()

    def fit_mle(
        self,
        data: Any,
        *,
        init: Mapping[str, Any] | None = None,
        max_iterations: int = 2000,
        outliers: str = "warn",
        dtype: Any = "float64",
        device: Any = None,
        **known: Any,
    ) -> LikelihoodResult:
        """Maximises the likelihood. Warns if it does not converge. The maximum is a local one.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            init: starting values for some parameters. A cycle's likelihood often has several
                peaks; the search starts at the strongest frequency in the data.
            max_iterations: the most steps of the search.
            outliers: what to do if a few values dominate a Gaussian fit: "warn", take them as
                "missing", or "keep" them in silence.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" leaves a small model on the CPU.
            **known: `regressors`, with a row for each period: a DataFrame, an array, or a dict of
                them. Dated rows are matched to the data, and those after the data serve the
                forecasts. A `Structural` with a family also takes `exposure` or `trials`.

        Returns:
            The estimates, with their forecasts, checks and plots.
        """
        self._check_method("mle")
        model, inputs = self._read("fit_mle", data, known)
        treated = dominance.treated(model, inputs, outliers)
        setup, init, most = Setup(model, treated.inputs), init or {}, as_limit(max_iterations)
        with computing(dtype, device, *model._size(inputs.frame)):
            (estimate,) = model._estimates([model._task(setup, init)], most)
            if estimate.status == Status.INVALID_START:
                estimation.raise_cause(setup, estimation.start_from(setup, init))
            fit = outcomes.estimated(setup, estimate, model._axes(setup), model._bounds(setup))
        if estimate.status != Status.CONVERGED:
            frames.warn(f"fit_mle has {MESSAGES[estimate.status]}.", RuntimeWarning)
        return model._result(fit)._announced(treated)

    def fit(
        self,
        data: Any,
        *,
        num_samples: int = 2000,
        num_warmup: int | None = None,
        num_chains: int = 2,
        seed: int = 0,
        thin: int | None = None,
        thin_paths: int = 1,
        outliers: str = "warn",
        progress_bar: bool = True,
        dtype: Any = "float64",
        device: Any = None,
        checkpoint: str | os.PathLike | None = None,
        **known: Any,
    ) -> Result:
        """Draws from the posterior. Warns if the chains mix poorly.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            num_samples: the draws kept from each chain.
            num_warmup: the sweeps dropped first, in which the sampler tunes itself: by default
                1000, or 300 to 500 where NUTS alone starts from the mode.
            num_chains: they run side by side, one to a core.
            thin: the sweeps made for each draw kept. It saves memory, since a draw holds paths.
                By default it is one, or up to three with stochastic volatility.
            thin_paths: keeps the paths of one draw in this many, in the group "paths" of `idata`.
                They are most of a result's size. Bands and forecasts then rest on those draws.
            seed: of the random numbers.
            outliers: what to do if a few values dominate a Gaussian fit: "warn", take them as
                "missing", or "keep" them in silence.
            progress_bar: whether to show one.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" leaves a small model on the CPU.
            checkpoint: a folder that keeps the run as it goes. The same call resumes from it.
            **known: `regressors`, with a row for each period: a DataFrame, an array, or a dict of
                them. Dated rows are matched to the data, and those after the data serve the
                forecasts. A `Structural` with a family also takes `exposure` or `trials`.

        Returns:
            The draws, with their forecasts, checks and plots.
        """
        model, inputs = self._read("fit", data, known)
        treated = dominance.treated(model, inputs, outliers)
        setup, thin = Setup(model, treated.inputs), model._usual_thin if thin is None else thin
        with computing(dtype, device, *model._size(inputs.frame)):
            warmup = model._usual_warmup(setup) if num_warmup is None else num_warmup
            schedule = Schedule(
                num_samples, warmup, num_chains, thin, progress_bar, checkpoint, thin_paths
            )
            fit = outcomes.sampled(setup, lambda: model._sampler(setup), schedule, seed)
        return model._result(fit)._announced(treated)

    def backtest(
        self,
        data: Any,
        *,
        start: Any,
        steps: int = 1,
        every: int = 1,
        window: int | None = None,
        refit: bool | int = True,
        method: str | None = None,
        prob: float = 0.9,
        season: int = 1,
        progress_bar: bool = True,
        **options: Any,
    ) -> Backtest:
        """Forecasts from many past origins. Each fit sees only its own data, and so do its default
        priors and its scaling. Regressors are taken as known ahead. An origin whose fit fails
        is named in a warning, and left out.

        Args:
            data: as for a fit.
            start: the first period to be forecast: a date or a year, from which the first row
                counts; or the number of periods before it.
            steps: the longest horizon. It is cut where the data end.
            every: the periods from one origin to the next.
            window: the periods in each sample. By default it grows from the first.
            refit: whether to fit at every origin; or at one in how many. Otherwise the last
                parameters serve, with the new data.
            method: "mle" or "mcmc". By default the first, if the model has it.
            prob: the probability of the bands.
            season: the lag of the naive forecast that scales MASE, such as 12 for monthly data.
            progress_bar: whether to show one for a long run.
            **options: for each fit, such as `regressors`, `num_samples` or `exposure`.

        Returns:
            The forecasts, with their scores and a plot.
        """
        fit_name = self._fits[choice("method", method or next(iter(self._fits)), tuple(self._fits))]
        if "progress_bar" in inspect.signature(getattr(self, fit_name)).parameters:
            options["progress_bar"] = False
        known = {name: options.pop(name) for name in self._data_options if name in options}
        model, inputs = self._read("backtest", data, known)
        plan = backtest.Plan.checked(steps, every, window, refit, prob, season)

        def fit(model: Model, past: Inputs) -> Result:
            return getattr(model, fit_name)(past, **options)

        outliers = options.get("outliers", "warn")
        dominance.check_option(model, outliers)
        return backtest.run(model, inputs, fit, start, plan, progress_bar, outliers == "missing")

    # From what the user passed to `Inputs`.

    def _check_method(self, method: str) -> None:
        if method not in self._fits:
            raise TypeError(f"{type(self).__name__} has no likelihood to maximise. Use fit.")

    def _for_fit(self) -> Self:
        """The model as its result keeps it, safe from later changes to the arrays in its fields."""
        return copied(self)

    def _read(self, call: str, data: Any, options: dict[str, Any]) -> tuple[Self, Inputs]:
        """The model, which may have taken in some of the `options`, and its checked inputs."""
        if isinstance(data, Inputs):
            return self, self._checked(data)
        if options:
            arguments = inspect.signature(getattr(self, call)).parameters.values()
            names = [x.name for x in arguments if x.kind is x.KEYWORD_ONLY]
            check_options(f"{type(self).__name__}.{call}", options, [*names, *self._data_options])
        with spelling.reading_like({}) as date_forms:
            model, table, options = self._for_fit()._taking(data, options)
            inputs = model._aligned(table, options)._replace(date_forms=date_forms)
        return model, model._checked(inputs)

    def _taking(self, data: Any, options: dict[str, Any]) -> tuple[Self, Table, dict[str, Any]]:
        """The model that has the options which change it, the data, and the other options."""
        is_read = isinstance(data, Table)
        return self, data if is_read else frames.as_table(data, self.seasonal_periods), options

    def _with_regressors(self, x: Any) -> Self:
        """A ready-made model that holds these too."""
        raise NotImplementedError

    def _held_key(self, sources: Mapping[Hashable, Source]) -> Hashable | None:
        """Among a fit's sources, that of the regressors which `_with_regressors` has taken."""
        return None

    def _aligned(self, table: Table, options: dict[str, Any]) -> Inputs:
        series = table.frame.columns
        return aligned(table, self._sources(series) | self._given_sources(series, None, **options))

    def _sources(self, series: pd.Index) -> dict[Hashable, Source]:
        """The regressors that the model holds itself."""
        return {}

    def _given_sources(
        self, series: pd.Index, fitted: Mapping[Hashable, Source] | None, **options: Any
    ) -> dict[Hashable, Source]:
        """Those in the `_data_options` of a fit or, with those that were `fitted`, of a result."""
        return by_column(options.get("regressors"), series, fitted)

    def _checked(self, inputs: Inputs) -> Inputs:
        """As the model will use them. It raises if it cannot."""
        frames.check_variation(inputs.frame, 2, type(self).__name__)
        return inputs

    @property
    def _least_rows(self) -> int | None:
        """If `_checked` asks only that a series varies and has enough values: how many."""
        return 2

    @property
    def _outlier_remedy(self) -> str | None:
        """For a few values that dominate its fit; None if its errors allow for them."""
        return dominance.SET_ASIDE

    @property
    def _may_have_counts(self) -> bool:
        return True

    def _possible_blind_spots(self, inputs: Inputs) -> list[blind_spots.Spot]:
        return blind_spots.candidates(inputs, self.seasonal_periods, self._may_have_counts)

    @property
    def _explosion_advice(self) -> str:
        return "Use the median, or bound the variances of the states by their priors."

    def _without(self, inputs: Inputs, idle: dict[Hashable, np.ndarray]) -> tuple[Self, Inputs]:
        """The model and its inputs without the `idle` columns of the regressors, if it can be."""
        return self, inputs

    # From `Inputs` to a `Fit`. A ready-made model overrides what it can do faster.

    def _is_tuned(self, method: str) -> bool:
        """Whether a method is a ready-made model's, and so needs no checks."""
        return False

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        """The number of series, and about that of states, which guide the choice of a device."""
        return frame.shape[1], 1

    def _parameters(self, setup: Setup) -> dict[str, Parameter]:
        frame, known = setup.inputs.frame, setup.inputs.known
        if not self._is_tuned("parameters"):
            frame, known = frame.copy(), {key: rows.copy() for key, rows in known.items()}
        wants_regressors = "regressors" in _arguments_of(type(self).parameters)
        options: dict = {"regressors": known} if wants_regressors else {}
        return completed(self.parameters(frame, **options), frame.columns)

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: dict) -> Specification:
        return TracedSpecification(lambda y: self._build_from_mapping, inputs, shapes, traces)

    def _build_from_mapping(self, params: dict[str, Array], regressors: Mapping) -> AnyModel:
        return self.build(params, dict(regressors))

    def _axes(self, setup: Setup) -> Axes:
        dims, coords = {}, {"state": setup.specification.layout.state_names}
        for name, parameter in setup.parameters.items():
            rank = len(parameter._prior.shape)
            dims[name] = list(parameter.dims) or [f"{name}_dim_{i}" for i in range(rank)]
            coords |= {dim: list(x) for dim, x in parameter.dims.items() if x is not None}
        return Axes(dims | {self._states_name: ["time", "state"]}, coords)

    def _bounds(self, setup: Setup) -> dict[str, np.ndarray]:
        return intervals.bounds({name: x._prior for name, x in setup.parameters.items()})

    def _task(self, setup: Setup, init: Mapping[str, Any]) -> Any:
        """What `_estimates` needs of one series. Bad data raise a ValueError."""
        return estimation.task_of(setup, init)

    def _estimates(self, tasks: list[Any], most: int) -> list[Estimate]:
        return estimation.estimates(tasks, most)

    def _usual_warmup(self, setup: Setup) -> int:
        is_nuts_alone = setup.specification.is_gaussian and not self.gibbs_blocks(setup.parameters)
        return 300 if is_nuts_alone and sampling.has_few_parameters(setup.shapes) else 1000

    def _posterior(self, setup: Setup, length: int) -> sampling.Posterior:
        priors = {name: parameter._prior for name, parameter in setup.parameters.items()}
        return sampling.Posterior(
            setup.specification.problem(length), priors, record=sampling.Rename(self._states_name)
        )

    def _sampler(self, setup: Setup) -> Sampler:
        return sampling.sampler(setup)

    def _nuts_problem(self, setup: Setup) -> NutsProblem | None:
        return sampling.nuts_problem(setup)

    def _batch_engine(self) -> type[Engine]:
        return Engine

    def _advice(self, frame: pd.DataFrame, draws: dict[str, np.ndarray]) -> str | None:
        """What is wrong with a posterior, if longer chains would not mend it."""
        return None

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return LikelihoodResult if is_estimate else Result

    def _result(self, fit: Fit) -> Any:
        return self._result_type("estimate" in fit.groups)(self, fit)

    # In a file.

    @property
    def _knows_priors(self) -> bool:
        return True

    @property
    def _knows_code(self) -> bool:
        return True

    def _check_priors(self) -> None:
        """Raises if they were lost in a file."""

    def _description(self) -> dict[str, Any]:
        """A field that is not plain data is left out. `load` takes its default."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        settings = {name: value for name, value in fields.items() if encoding.is_plain(value)}
        name = type(self).__qualname__
        return {"model": name, "user": "class", "settings": settings, "title": repr(self)}

    @classmethod
    def _from_description(cls, description: dict[str, Any]) -> Self:
        model = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if field.name in description["settings"] or field.default is dataclasses.MISSING:
                object.__setattr__(model, field.name, description["settings"][field.name])
        return model
