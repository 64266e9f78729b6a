"""Defines the `Trial` that each law takes, and the assertions that the laws share."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.models import Model, Result, Structural, load
from jaxssm.models.common.fit import Setup, use_precision_and_device
from jaxssm.models.common.inputs import DataOptions, Inputs, fill_regressor_gaps
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.ready_made import ReadyMade

# The steps of a forecast, and the periods that an update adds.
STEPS = 3
_SHORT_RUN = {"num_samples": 200, "num_warmup": 200, "num_chains": 1, "progress_bar": False}

# A result's tables, by the words with which a failure names them.
NamedTables: TypeAlias = dict[str, pd.DataFrame]


class NotApplicable(Exception):
    """Raised, with the reason, by a law that says nothing of this model."""


class Trial:
    """A model with its data and one method of fitting.

    Attributes:
        options: those that the user gave for the fit, such as `regressors`.
        method: "mle" or "mcmc".
        is_first: whether this is the first method. Laws that take further fits try only that one.
    """

    def __init__(
        self, model: Model, data: DataInput, options: DataOptions, method: str, is_first: bool
    ) -> None:
        self.model = model
        self.data = data
        self.options = options
        self.method = method
        self.is_first = is_first

    @classmethod
    def for_methods(
        cls, model: Model, data: DataInput, options: DataOptions, methods: Sequence[str] | None
    ) -> list["Trial"]:
        """Returns a trial for each method; by default for each that can fit this model."""
        if methods is None:
            methods = [name for name in ("mle", "mcmc") if name in model._fit_method_names]
            if "mle" in methods and not _has_likelihood(
                Setup(*model._read_inputs("fit", data, options))
            ):
                methods.remove("mle")
        return [cls(model, data, options, name, is_first=name == methods[0]) for name in methods]

    @property
    def method_options(self) -> DataOptions:
        """The options that keep a fit by this method short."""
        return _SHORT_RUN if self.method == "mcmc" else {}

    def fit(
        self,
        data: DataInput | Inputs,
        options: DataOptions | None = None,
        model: Model | None = None,
    ) -> Result:
        """Fits some data by this trial's method; by default with its options and its model."""
        method_name = "fit_mle" if self.method == "mle" else self.model._fit_method_names["mcmc"]
        if options is None:
            options = self.options
        fit_method = getattr(model or self.model, method_name)
        return fit_method(data, **options, **self.method_options)

    @functools.cached_property
    def result(self) -> Result:
        """The fit to the user's data, which all laws share."""
        return self.fit(self.data)

    @property
    def inputs(self) -> Inputs:
        """The dated data and the aligned regressors of `result`."""
        return self.result._inputs

    def skip_unless_first(self) -> None:
        """Raises `NotApplicable` for any method but the first, since further fits are slow."""
        if not self.is_first:
            raise NotApplicable("It was tried by another method.")

    def refit(self, inputs: Inputs) -> Result:
        """Fits the model of `result` to other inputs, which include their regressors."""
        return self.fit(inputs, {}, self.result.model)

    def options_for(self, rows: slice, scale: float = 1.0, fill_gaps: bool = True) -> DataOptions:
        """Returns some periods' regressors and the like, as `forecast` and `update` take them.

        Args:
            scale: multiplies the regressors.
            fill_gaps: whether to fill in their missing values.
        """
        options: DataOptions = {}
        regressors: dict = {}
        is_structural = isinstance(self.model, Structural)
        for key, source in self.inputs.sources.items():
            values = self.inputs.regressors[key]
            if fill_gaps:
                values = fill_regressor_gaps(values)
            if source.carries_forward:
                options[source.name] = values[rows]
            else:
                regressors[source.name if is_structural else key] = scale * values[rows]
        if isinstance(self.model, ReadyMade) and not is_structural:
            return regressors
        if regressors:
            options["regressors"] = regressors
        return options

    @property
    def future_options(self) -> DataOptions:
        """The regressors and the like for a forecast, for which their last rows serve again."""
        return self.options_for(slice(-STEPS, None))

    def forecast(self, result: Result) -> pd.DataFrame:
        """Returns a result's forecast of `STEPS` periods."""
        return result.forecast(STEPS, **self.future_options)

    def collect_tables(self, result: Result) -> NamedTables:
        """Returns a result's data, summary, paths and forecast."""
        tables = {"data": result.data.copy(), "summary": result.summary()}
        for name in result._path_names:
            tables[f"the path {name}"] = result.paths(name)
        tables["the forecast"] = self.forecast(result)
        return tables

    def load(self, path: Path) -> Any:
        """Opens a saved result or batch. A user's model is not in the file, so it is passed."""
        model = self.result.model
        is_users_model = "user" in model._description()
        return load(path, model=model if is_users_model else None)


def _has_likelihood(setup: Setup) -> bool:
    """Returns whether the model can be fitted to these data by maximum likelihood."""
    try:
        with use_precision_and_device("float64", None, 1, 1):
            return isinstance(setup.model, ReadyMade) or bool(
                setup.model._build_search_task(setup, {})
            )
    except TypeError:  # If this is a fault and not a refusal, the fit by MCMC meets it too.
        return False


def is_refused(call: Callable[[], object]) -> bool:
    """Returns whether a call raises a TypeError, by which a result says that it cannot do that."""
    try:
        call()
    except TypeError:
        return True
    return False


def require_estimate(result: Result) -> LikelihoodResult:
    """Returns the result itself, or raises an AssertionError if it is no `LikelihoodResult`."""
    if not isinstance(result, LikelihoodResult):
        raise AssertionError(f"fit_mle gave a {type(result).__name__}, which has no likelihood.")
    return result


def require(condition: ArrayInput, failure: str) -> None:
    """Raises an AssertionError with the message `failure` unless all of `condition` is true."""
    if not np.all(condition):
        raise AssertionError(failure)


def require_same(expected: NamedTables, actual: NamedTables, when: str) -> None:
    """Requires each expected table to equal its namesake, but for rounding errors.

    `when` ends the message, as in "The values of data change in a file."
    """
    for name, expected_table in expected.items():
        actual_table = actual[name]
        require(expected_table.shape == actual_table.shape, f"The shape of {name} changes {when}.")
        expected_values = expected_table.to_numpy(float)
        actual_values = actual_table.to_numpy(float)
        scale = np.max(np.abs(expected_values), where=np.isfinite(expected_values), initial=0)
        require(
            np.isclose(expected_values, actual_values, 1e-5, 1e-7 * scale, equal_nan=True),
            f"The values of {name} change {when}.",
        )


def require_same_forecast(
    trial: Trial, expected: pd.DataFrame, actual: pd.DataFrame, when: str
) -> None:
    """Requires two fits' forecasts to agree as well as two searches or two short chains do.

    The tolerance, for the centres and for the spreads, is a share of the standard deviation.
    """
    expected_width = np.asarray(expected["upper"] - expected["lower"])
    actual_width = np.asarray(actual["upper"] - actual["lower"])
    if trial.method == "mle":
        share = 0.02
        centre = "mean"
        expected_sd = np.asarray(expected["sd"])
        actual_sd = np.asarray(actual["sd"])
    else:
        share = 0.6
        centre = "median"
        # A normal's 90% interval is 3.3 standard deviations wide.
        expected_sd = expected_width / 3.3
        actual_sd = actual_width / 3.3
    tolerance = share * np.maximum(expected_sd, actual_sd)
    shift = np.abs(np.asarray(expected[centre]) - np.asarray(actual[centre]))
    is_undetermined = np.isnan(expected_width) & np.isnan(actual_width)
    require(
        is_undetermined | (shift <= tolerance),
        f"The forecast moves by {np.fmax.reduce(shift, None):.3g} {when}.",
    )
    is_as_wide = np.abs(expected_sd - actual_sd) <= tolerance
    require(is_undetermined | is_as_wide, f"The forecast's spread changes {when}.")
