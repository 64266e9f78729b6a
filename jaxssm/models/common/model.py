"""`Model`, which users and the ready-made models subclass: its fits and its backtest.

The private steps that these methods take are in `hooks.py`.
"""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.typing import DTypeLike

from jaxssm.aliases import ArrayInput, DataInput, DateInput
from jaxssm.fit.convergence import STATUS_MESSAGES, Status
from jaxssm.fit.mle import as_iteration_limit
from jaxssm.fit.plan import Device
from jaxssm.labelled import frames
from jaxssm.mcmc.chains import Schedule
from jaxssm.mcmc.context import Block
from jaxssm.models.common import backtest, estimation, outcomes, outlier_treatment, sampling
from jaxssm.models.common.backtest import Backtest
from jaxssm.models.common.fit import Fit, Setup, use_precision_and_device
from jaxssm.models.common.hooks import ModelHooks
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.parameter import Parameter, complete_parameters
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import (
    Shapes,
    Specification,
    TraceCache,
    TracedSpecification,
)
from jaxssm.spec.kinds import AnyModel

_Option = TypeVar("_Option")


def check_choice(name: str, option: _Option, choices: tuple[object, ...]) -> _Option:
    """Returns the `option` that the user passed as `name`, or raises if it is not a choice."""
    if option not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {option!r}.")
    return option


@functools.cache
def _argument_names(method: Callable[..., object]) -> frozenset[str]:
    """Returns the names of a method's arguments. A batch asks for them once for each series."""
    return frozenset(inspect.signature(method).parameters)


class Model(ModelHooks):
    """A state space model that can be fitted, forecast and checked. Subclass it, and write
    `parameters` and `build`. Its settings are fields, as in a dataclass.

    The result's paths are "states", "signal", and for a `NonGaussian` "mean", the data's expected
    value. `jaxssm.testing.check_model` tries a new model on all that it should do.

    Attributes:
        seasonal_periods: the lengths of the model's seasons, if it has any. The seasons keep their
            place in the calendar when dates are skipped, and set the lags of the residuals' tests.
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

    exempt_laws: ClassVar[Mapping[str, str]] = {}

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
            A NumPyro prior or a `Parameter` for each parameter, by name. For `fit_mle` a prior only
            gives the bounds and the starting value.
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
        """Returns no blocks. Override it to give some parameters faster steps in `fit` than NUTS.

        Args:
            parameters: the model's parameters, by name.

        Returns:
            Blocks or names, as for `CollapsedGibbs`. They are checked in the same way.
        """
        return ()

    def fit_mle(
        self,
        data: DataInput,
        *,
        init: Mapping[str, ArrayInput] | None = None,
        max_iterations: int = 2000,
        outliers: str = "warn",
        dtype: DTypeLike = "float64",
        device: Device = None,
        **known: object,
    ) -> LikelihoodResult:
        """Maximises the likelihood. Warns if it does not converge. The maximum is a local one.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            init: starting values for some parameters. A cycle's likelihood often has several
                peaks; the search starts at the strongest frequency in the data.
            max_iterations: the largest number of steps that the search may take.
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
        model, inputs = self._read_inputs("fit_mle", data, known)
        treated = outlier_treatment.treat_outliers(model, inputs, outliers)
        setup = Setup(model, treated.inputs)
        init = init or {}
        max_iterations = as_iteration_limit(max_iterations)
        with use_precision_and_device(dtype, device, *model._count_series_and_states(inputs.frame)):
            task = model._build_search_task(setup, init)
            (estimate,) = model._run_search_tasks([task], max_iterations)
            if estimate.status == Status.INVALID_START:
                estimation.raise_likelihood_error(setup, estimation.starting_values(setup, init))
            fit = outcomes.label_estimate(setup, estimate, model._axes(setup), model._bounds(setup))
        if estimate.status != Status.CONVERGED:
            frames.warn(f"fit_mle has {STATUS_MESSAGES[estimate.status]}.", RuntimeWarning)
        return model._make_result(fit)._finish_fit(treated)

    def fit(
        self,
        data: DataInput,
        *,
        num_samples: int | None = None,
        num_warmup: int | None = None,
        num_chains: int = 2,
        seed: int = 0,
        thin: int | None = None,
        thin_paths: int = 1,
        outliers: str = "warn",
        progress_bar: bool = True,
        dtype: DTypeLike = "float64",
        device: Device = None,
        checkpoint: str | os.PathLike | None = None,
        **known: object,
    ) -> Result:
        """Draws from the posterior. Warns if the chains mix poorly.

        Args:
            data: a DataFrame, a Series or an array, with a row for each period.
            num_samples: the draws kept from each chain. By default 2000; but a very large VAR keeps
                fewer, further apart, so that they take less than 1 GB.
            num_warmup: the sweeps dropped first, in which the sampler tunes itself: by default
                1000, or 300 to 500 where NUTS alone starts from the mode.
            num_chains: the number of chains. They run side by side, one to a core.
            thin: the sweeps made for each draw kept. It saves memory, since a draw holds paths.
                By default it is one, or up to three with stochastic volatility.
            thin_paths: keeps the paths of one draw in this many, in the group "paths" of `idata`.
                They are most of a result's size. Bands and forecasts then rest on those draws.
            seed: the seed of the random numbers.
            outliers: what to do if a few values dominate a Gaussian fit: "warn", take them as
                "missing", or "keep" them in silence.
            progress_bar: whether to show a progress bar.
            dtype: "float64" or "float32".
            device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" leaves a small model on the CPU.
            checkpoint: a folder that keeps the run as it goes. The same call resumes from it.
            **known: `regressors`, with a row for each period: a DataFrame, an array, or a dict of
                them. Dated rows are matched to the data, and those after the data serve the
                forecasts. A `Structural` with a family also takes `exposure` or `trials`.

        Returns:
            The draws, with their forecasts, checks and plots.
        """
        model, inputs = self._read_inputs("fit", data, known)
        treated = outlier_treatment.treat_outliers(model, inputs, outliers)
        setup = Setup(model, treated.inputs)
        thinning = 1
        if num_samples is None:
            numbers_per_draw = model._numbers_per_draw(setup)
            num_samples, thinning = outcomes.default_length(numbers_per_draw, num_chains)
        if thin is None:
            thin = thinning * model._default_thin
        with use_precision_and_device(dtype, device, *model._count_series_and_states(inputs.frame)):
            if num_warmup is None:
                num_warmup = model._default_warmup(setup)
            schedule = Schedule(
                num_samples, num_warmup, num_chains, thin, progress_bar, checkpoint, thin_paths
            )
            fit = outcomes.sample_and_label(setup, None, schedule, seed)
        return model._make_result(fit)._finish_fit(treated)

    def backtest(
        self,
        data: DataInput,
        *,
        start: DateInput,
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
            window: the periods in each sample. By default every sample begins at the first period.
            refit: True fits at every origin, a number n at every n-th, and False only at the first.
                The other origins use the last parameters, with the new data.
            method: "mle" or "mcmc". The default is "mcmc" for a `StochasticVolatility`, any VAR
                and a NumPyro model, and "mle" for the others.
            prob: the probability of the bands.
            season: the lag of the naive forecast that scales MASE, such as 12 for monthly data.
            progress_bar: whether to show a progress bar in a long run.
            **options: arguments for each fit, such as `regressors`, `num_samples` or `exposure`.

        Returns:
            The forecasts, with their scores and a plot.
        """
        methods = tuple(self._fit_method_names)
        fit_name = self._fit_method_names[check_choice("method", method or methods[0], methods)]
        if "progress_bar" in inspect.signature(getattr(self, fit_name)).parameters:
            options["progress_bar"] = False
        data_options = {name: options.pop(name) for name in self._data_options if name in options}
        model, inputs = self._read_inputs("backtest", data, data_options)
        plan = backtest.BacktestPlan.from_arguments(steps, every, window, refit, prob, season)

        def fit_sample(model: Model, sample: Inputs) -> Result:
            return getattr(model, fit_name)(sample, **options)

        outliers = options.get("outliers", "warn")
        outlier_treatment.check_option(model, outliers)
        masks_outliers = outliers == "missing"
        return backtest.run_backtest(
            model, inputs, fit_sample, start, plan, progress_bar, masks_outliers
        )

    # The private steps that need the methods above. All the others are in `hooks.py`.

    def _parameters(self, setup: Setup) -> dict[str, Parameter]:
        """Calls `parameters`, and returns each one checked and with a start of its full shape."""
        frame = setup.inputs.frame
        regressors = setup.inputs.regressors
        if not self._is_library_method("parameters"):  # A user's code might change them in place.
            frame = frame.copy()
            regressors = {key: rows.copy() for key, rows in regressors.items()}
        options = {}
        if "regressors" in _argument_names(type(self).parameters):
            options["regressors"] = regressors
        return complete_parameters(self.parameters(frame, **options), frame.columns)

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: TraceCache) -> Specification:
        """Returns the model on these inputs, in the form that compiled programs take."""
        return TracedSpecification(lambda y: self._build_from_mapping, inputs, shapes, traces)

    def _build_from_mapping(
        self, params: dict[str, Array], regressors: Mapping[Hashable, Array]
    ) -> AnyModel:
        """Calls `build` with the regressors in a plain dict, which it may change freely."""
        return self.build(params, dict(regressors))

    def _default_warmup(self, setup: Setup) -> int:
        """Returns the default of `num_warmup`. NUTS from the mode of a few parameters needs less
        than other samplers."""
        is_nuts_alone = setup.specification.is_gaussian and not self.gibbs_blocks(setup.parameters)
        return 300 if is_nuts_alone and sampling.has_few_parameters(setup.shapes) else 1000

    def _make_result(self, fit: Fit) -> Any:
        """Returns the result of a fit, of whichever class `_result_type` names for it."""
        result_type = self._result_type("estimate" in fit.groups)
        return result_type(self, fit)
