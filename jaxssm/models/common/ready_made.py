"""What the ready-made models share: priors that can be replaced, and settings for their files."""

import copy
import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.labelled import regressors
from jaxssm.labelled.frames import Table
from jaxssm.labelled.regressors import Regressors
from jaxssm.labelled.rounding import without_rounding_errors
from jaxssm.models.batch.engine import Engine, RegressionEngine
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import Inputs, Source
from jaxssm.models.common.model import Model
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Build, Layout, Shapes, Specification


class ReadyMade(Model):
    """Its attributes can be assigned to, and it is equal only to itself."""

    priors: dict[str, dist.Distribution]
    # Those that a loaded model had when it was fitted.
    _lost_priors: Sequence[str] = eqx.field(default=(), kw_only=True)

    __setattr__, __eq__, __hash__ = object.__setattr__, object.__eq__, object.__hash__  # type: ignore[assignment]

    def _is_tuned(self, method: str) -> bool:
        return getattr(type(self), method).__module__.startswith("jaxssm.")

    @property
    def _may_have_counts(self) -> bool:
        return False

    @property
    def _knows_priors(self) -> bool:
        return not self._lost_priors

    def _check_priors(self) -> None:
        if self._lost_priors:
            raise ValueError(
                f"This model was loaded without its priors for {self._lost_priors}. Construct it "
                "again to fit it."
            )

    def _for_fit(self) -> Self:
        self._check_priors()
        return self

    def _taking(self, data: Any, options: dict[str, Any]) -> tuple[Self, Table, dict[str, Any]]:
        _, table, options = super()._taking(data, dict(options))
        x = options.pop("regressors", None)
        return self if x is None else self._with_regressors(x), table, options

    def _held_key(self, sources: Mapping[Hashable, Source]) -> Hashable | None:
        held = self._sources(pd.Index(["y"]))
        return next((key for key in sources if key not in held), None)

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: dict) -> Specification:
        inputs = self._inputs_of_build(inputs)
        if self._is_tuned("build") and (tuned := self._tuned_build(inputs.frame.columns, traces)):
            return Specification(*tuned, inputs, shapes)
        return super()._specification(inputs, shapes, traces)

    def _inputs_of_build(self, inputs: Inputs) -> Inputs:
        """The periods that have states, with the regressors that the model adds itself."""
        return inputs

    def _tuned_build(self, series: pd.Index, traces: dict) -> tuple[Build, Layout] | None:
        """`build` as a pytree, which need not be traced."""
        return None

    def _given_priors(self) -> list[str]:
        return sorted({*self.priors, *self._lost_priors})

    def _settings(self) -> dict[str, Any]:
        """The arguments that make this model again, but for its priors."""
        names = inspect.signature(self._original().__init__).parameters
        return {name: getattr(self, name) for name in names if name not in ("self", "priors")}

    @classmethod
    def _from_description(cls, description: dict[str, Any]) -> Self:
        model = cls._from_settings(description["settings"])
        model._lost_priors = description["priors"]
        return model

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        return cls(**settings)

    @classmethod
    def _original(cls) -> type["ReadyMade"]:
        """Itself or, for a user's subclass, the ready-made model."""
        return next(base for base in cls.__mro__ if base.__module__.startswith("jaxssm."))

    def _description(self) -> dict[str, Any]:
        description = {"settings": self._settings(), "priors": self._given_priors()}
        if self._is_tuned("build"):
            return {"model": self._original().__name__} | description
        return super()._description() | description

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in self._settings().items() if v is not None)
        return f"{type(self).__name__}({', '.join(settings)})"


class OwnEngine(Result):
    """The result of a model that works out its paths and forecasts in a way of its own."""

    @property
    def _is_non_gaussian(self) -> bool:
        return False

    def _check_filter(self) -> None:
        raise TypeError(f"A {type(self.model).__name__} has no filtered paths. See fitted().")

    def _unknown(self, name: str) -> np.ndarray:
        return np.zeros((1, 1), bool)


class OneSeries(ReadyMade):
    """A model of one series, with a constant and regressors."""

    constant: bool
    regressors: Regressors | None

    def __init__(self, constant: bool, x: Any) -> None:
        self.constant, self.regressors = constant, None
        if x is None:
            return
        x = x if isinstance(x, Regressors) else regressors.as_regressors("regressors", x)
        if x.values.ndim not in (1, 2):
            raise ValueError(f"regressors has shape {x.values.shape}: expected (T,) or (T, k).")
        if constant and self._constant_name in x.names:
            raise ValueError(f"A regressor is named {self._constant_name!r}. Pass constant=False.")
        self.regressors = x._replace(
            values=without_rounding_errors(x.values.reshape(len(x.values), -1))
        )

    @property
    def _constant_name(self) -> str:
        return "constant"

    @property
    def _has_intercept(self) -> bool:
        return self.constant

    def _batch_engine(self) -> type[Engine]:
        return RegressionEngine

    @property
    def _coefficient_names(self) -> list[Any]:
        names = self.regressors.names if self.regressors else []
        return [self._constant_name, *names] if self.constant else names

    def _with_regressors(self, x: Any) -> Self:
        if self.regressors is not None:
            raise ValueError("The model has regressors already. Give them in one place.")
        model = copy.copy(self)
        OneSeries.__init__(model, self.constant, x)
        return model

    def _without(self, inputs: Inputs, idle: dict[Hashable, np.ndarray]) -> tuple[Self, Inputs]:
        model, kept, x = copy.copy(self), ~idle["regressors"], self.regressors
        assert x is not None
        rest = Regressors(x.values[:, kept], x.labels, pd.Index(x.names)[kept])
        model.regressors = rest if kept.any() else None
        known: dict = {"regressors": inputs.known["regressors"][:, kept]} if kept.any() else {}
        return model, inputs._replace(known=known, sources=model._sources(inputs.frame.columns))

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"regressors": self.regressors and self.regressors._asdict()}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        x = settings["regressors"] and Regressors(**settings["regressors"])
        return super()._from_settings(settings | {"regressors": x})

    def _sources(self, series: pd.Index) -> dict[Hashable, Source]:
        return {"regressors": Source("regressors", self.regressors)} if self.regressors else {}

    def _given_sources(
        self, series: pd.Index, fitted: Mapping[Hashable, Source] | None, **options: Any
    ) -> dict[Hashable, Source]:
        if (x := options.get("regressors")) is None:
            return {}
        return {"regressors": Source("regressors", regressors.as_regressors("regressors", x))}

    def _check_one_series(self, frame: pd.DataFrame) -> None:
        if frame.shape[1] > 1:
            raise ValueError(
                f"{self!r} takes one series, not {list(frame)}. Fit each by itself, or all by "
                "fit_mle_batch."
            )

    def _regressor_axes(self) -> Axes:
        names = self._coefficient_names
        dims = {"coefficients": ["coefficient"], "regressors": ["time", "regressor"]}
        return Axes(dims, {"regressor": names[self.constant :], "coefficient": names})
