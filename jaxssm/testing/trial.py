"""A model with its data and one method of fitting, as the laws need them."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.models import Model, Result, Structural
from jaxssm.models.common.fit import Setup, computing
from jaxssm.models.common.inputs import Inputs, without_gaps
from jaxssm.models.common.ready_made import ReadyMade

STEPS = 3  # of a forecast, and the periods that an update adds
_SHORT_RUN = {"num_samples": 200, "num_warmup": 200, "num_chains": 1, "progress_bar": False}


class NotApplicable(Exception):
    """A law says nothing of this model."""


class Trial:
    """`is_first` marks the method on which the laws that take further fits are tried."""

    def __init__(self, model: Model, data: Any, options: dict, method: str, is_first: bool) -> None:
        self.model, self.data, self.options = model, data, options
        self.method, self.is_first = method, is_first

    @classmethod
    def for_methods(
        cls, model: Model, data: Any, options: dict, methods: Sequence[str] | None
    ) -> list["Trial"]:
        if methods is None:
            methods = [name for name in ("mle", "mcmc") if name in model._fits]
            if "mle" in methods and not _has_likelihood(Setup(*model._read("fit", data, options))):
                methods.remove("mle")
        return [cls(model, data, options, name, name == methods[0]) for name in methods]

    @property
    def fit_options(self) -> dict[str, Any]:
        return _SHORT_RUN if self.method == "mcmc" else {}

    def fit(self, data: Any, options: dict | None = None, model: Model | None = None) -> Any:
        name = "fit_mle" if self.method == "mle" else self.model._fits["mcmc"]
        options = self.options if options is None else options
        return getattr(model or self.model, name)(data, **options, **self.fit_options)

    @functools.cached_property
    def result(self) -> Any:
        return self.fit(self.data)

    @property
    def inputs(self) -> Inputs:
        return self.result._inputs

    def check_refits(self) -> None:
        if not self.is_first:
            raise NotApplicable("It was tried by another method.")

    def refit(self, inputs: Inputs) -> Any:
        return self.fit(inputs, {}, self.result.model)

    def options_for(self, rows: slice, scale: float = 1.0, filled: bool = True) -> dict[str, Any]:
        """Some periods' regressors and the like, as `forecast` and `update` take them."""
        options, regressors = {}, {}
        for key, source in self.inputs.sources.items():
            values = (without_gaps(self.inputs.known[key]) if filled else self.inputs.known[key])[
                rows
            ]
            if source.persists:
                options[source.name] = values
            else:
                regressors[source.name if isinstance(self.model, Structural) else key] = (
                    scale * values
                )
        if isinstance(self.model, ReadyMade) and not isinstance(self.model, Structural):
            return regressors  # type: ignore[return-value]
        return options | ({"regressors": regressors} if regressors else {})

    @property
    def future(self) -> dict[str, Any]:
        """The last rows serve again."""
        return self.options_for(slice(-STEPS, None))

    def forecast(self, result: Result) -> pd.DataFrame:
        return result.forecast(STEPS, **self.future)

    def tables(self, result: Result) -> dict[str, pd.DataFrame]:
        tables = {"data": result.data.copy(), "summary": result.summary()}
        tables |= {f"the path {name}": result.paths(name) for name in result._path_names}
        return tables | {"the forecast": self.forecast(result)}


def _has_likelihood(setup: Setup) -> bool:
    try:
        with computing("float64", None, 1, 1):
            return isinstance(setup.model, ReadyMade) or bool(setup.model._task(setup, {}))
    except TypeError:  # If it is not a refusal, MCMC meets it too.
        return False


def require(condition: Any, failure: str) -> None:
    if not np.all(condition):
        raise AssertionError(failure)


def require_same(
    first: dict[str, pd.DataFrame], second: dict[str, pd.DataFrame], when: str
) -> None:
    """But for rounding errors."""
    for name, table in first.items():
        other = second[name]
        require(table.shape == other.shape, f"The shape of {name} changes {when}.")
        a, b = table.to_numpy(float), other.to_numpy(float)
        size = np.max(np.abs(a), where=np.isfinite(a), initial=0)
        require(
            np.isclose(a, b, 1e-5, 1e-7 * size, equal_nan=True),
            f"The values of {name} change {when}.",
        )


def require_same_forecast(
    trial: Trial, first: pd.DataFrame, second: pd.DataFrame, when: str
) -> None:
    """Of two fits, which agree only as well as two searches or two short chains do."""
    tolerance = 0.02 if trial.method == "mle" else 0.6
    width, other_width = (np.asarray(table["upper"] - table["lower"]) for table in (first, second))
    centre, spread = "median", (width / 3.3, other_width / 3.3)
    if trial.method == "mle":
        centre, spread = "mean", (np.asarray(first["sd"]), np.asarray(second["sd"]))
    room = tolerance * np.maximum(*spread)
    shift = np.abs(np.asarray(first[centre]) - np.asarray(second[centre]))
    is_blind = np.isnan(width) & np.isnan(other_width)
    require(
        is_blind | (shift <= room),
        f"The forecast moves by {np.fmax.reduce(shift, None):.3g} {when}.",
    )
    is_as_wide = np.abs(spread[0] - spread[1]) <= room
    require(is_blind | is_as_wide, f"The forecast's spread changes {when}.")
