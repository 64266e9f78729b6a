"""The bases of the ready-made models and of their results.

A ready-made model has default priors that the user can replace, and settings from which its file
rebuilds it.
"""

import copy
import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.labelled import regressors
from jaxssm.labelled.frames import Table
from jaxssm.labelled.regressors import Regressors
from jaxssm.labelled.rounding import zero_rounding_errors
from jaxssm.models.batch.engine import BatchEngine, RegressionEngine
from jaxssm.models.common.fit import Axes, ModelDescription
from jaxssm.models.common.inputs import DataOptions, Inputs, RegressorArrays, RegressorSource
from jaxssm.models.common.model import Model
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import (
    ModelBuilder,
    ModelLayout,
    Shapes,
    Specification,
    TraceCache,
)

# The arguments that construct a ready-made model, by name.
ModelSettings: TypeAlias = dict[str, Any]


class ReadyMade(Model):
    """A model of the library's. Unlike a user's, its attributes can be assigned to, and it is equal
    only to itself.

    Attributes:
        priors: those that the user gave in place of the defaults, by the parameters' names.
    """

    priors: dict[str, dist.Distribution]
    # The names of the priors that a loaded model had when it was fitted. A file cannot hold them.
    _lost_priors: Sequence[str] = eqx.field(default=(), kw_only=True)

    __setattr__ = object.__setattr__  # type: ignore[assignment]
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def _is_library_method(self, method: str) -> bool:
        return getattr(type(self), method).__module__.startswith("jaxssm.")

    @property
    def _may_have_counts(self) -> bool:
        return False

    @property
    def _has_priors(self) -> bool:
        return not self._lost_priors

    def _check_priors(self) -> None:
        if self._lost_priors:
            raise ValueError(
                f"This model was loaded without its priors for {self._lost_priors}. Construct it "
                "again to fit it."
            )

    def _prepare_for_fit(self) -> Self:
        self._check_priors()
        return self

    def _absorb_options(
        self, data: DataInput | Table, options: DataOptions
    ) -> tuple[Self, Table, DataOptions]:
        _, table, options = super()._absorb_options(data, dict(options))
        x = options.pop("regressors", None)
        model = self if x is None else self._with_regressors(x)
        return model, table, options

    def _absorbed_regressors_key(
        self, sources: Mapping[Hashable, RegressorSource]
    ) -> Hashable | None:
        model_sources = self._model_sources(pd.Index(["y"]))
        return next((key for key in sources if key not in model_sources), None)

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: TraceCache) -> Specification:
        inputs = self._inputs_of_build(inputs)
        if self._is_library_method("build"):
            build_and_layout = self._pytree_build(inputs.frame.columns, traces)
            if build_and_layout:
                return Specification(*build_and_layout, inputs, shapes)
        return super()._specification(inputs, shapes, traces)

    def _inputs_of_build(self, inputs: Inputs) -> Inputs:
        """Returns the periods that have states, with the regressors that the model adds itself."""
        return inputs

    def _pytree_build(
        self, series: pd.Index, traces: TraceCache
    ) -> tuple[ModelBuilder, ModelLayout] | None:
        """Returns `build` as a pytree that need not be traced, and its layout, if the model has
        one."""
        return None

    def _user_prior_names(self) -> list[str]:
        """Returns the names of the priors that the user gave, including any lost in a file."""
        return sorted({*self.priors, *self._lost_priors})

    def _settings(self) -> ModelSettings:
        """Returns the arguments that construct this model again, but for its priors."""
        names = inspect.signature(self._library_class().__init__).parameters
        return {name: getattr(self, name) for name in names if name not in ("self", "priors")}

    @classmethod
    def _from_description(cls, description: ModelDescription) -> Self:
        model = cls._from_settings(description["settings"])
        model._lost_priors = description["priors"]
        return model

    @classmethod
    def _from_settings(cls, settings: ModelSettings) -> Self:
        """Constructs the model from what `_settings` returned."""
        return cls(**settings)

    @classmethod
    def _library_class(cls) -> type["ReadyMade"]:
        """Returns this class or, for a user's subclass, the ready-made model that it extends."""
        return next(base for base in cls.__mro__ if base.__module__.startswith("jaxssm."))

    def _description(self) -> ModelDescription:
        description = {"settings": self._settings(), "priors": self._user_prior_names()}
        if self._is_library_method("build"):
            return {"model": self._library_class().__name__} | description
        return super()._description() | description

    def __repr__(self) -> str:
        settings = self._settings().items()
        arguments = [f"{name}={setting!r}" for name, setting in settings if setting is not None]
        return f"{type(self).__name__}({', '.join(arguments)})"


class CustomEngineResult(Result):
    """The result of a model that works out its paths and forecasts in a way of its own."""

    @property
    def _is_non_gaussian(self) -> bool:
        return False

    def _check_filter(self) -> None:
        raise TypeError(f"A {type(self.model).__name__} has no filtered paths. See fitted().")

    def _mark_unknown(self, name: str) -> np.ndarray:
        return np.zeros((1, 1), bool)


class ModelWithRegressors(ReadyMade):
    """A ready-made model that may have a constant, and one table of regressors."""

    constant: bool
    regressors: Regressors | None

    def __init__(self, constant: bool, x: DataInput | Regressors | None) -> None:
        self.constant = constant
        self.regressors = None
        if x is None:
            return
        table = x if isinstance(x, Regressors) else regressors.as_regressors("regressors", x)
        if table.values.ndim not in (1, 2):
            raise ValueError(f"regressors has shape {table.values.shape}: expected (T,) or (T, k).")
        if constant and self._constant_name in table.names:
            raise ValueError(
                f"A regressor is named {self._constant_name!r}, as the model's own constant is. "
                "Pass constant=False, or rename the regressor."
            )
        matrix = table.values.reshape(len(table.values), -1)
        self.regressors = table._replace(values=zero_rounding_errors(matrix))

    @property
    def _constant_name(self) -> str:
        """The label of the constant among the coefficients."""
        return "constant"

    @property
    def _has_intercept(self) -> bool:
        """Whether the model has a constant, or differences that take the place of one."""
        return self.constant

    @property
    def _coefficient_names(self) -> list[Hashable]:
        """The labels of the coefficients: any constant first, and then the regressors."""
        names = self.regressors.names if self.regressors else []
        return [self._constant_name, *names] if self.constant else names

    def _with_regressors(self, x: DataInput) -> Self:
        if self.regressors is not None:
            raise ValueError(
                "The model has regressors already. Give them in one place: either to the model or "
                "to the fit."
            )
        model = copy.copy(self)
        ModelWithRegressors.__init__(model, self.constant, x)
        return model

    def _drop_regressors(
        self, inputs: Inputs, idle_columns: dict[Hashable, np.ndarray]
    ) -> tuple[Self, Inputs]:
        model = copy.copy(self)
        is_kept = ~idle_columns["regressors"]
        x = self.regressors
        assert x is not None
        model.regressors = None
        arrays: RegressorArrays = {}
        if is_kept.any():
            kept_names = pd.Index(x.names)[is_kept]
            model.regressors = Regressors(x.values[:, is_kept], x.labels, kept_names)
            arrays["regressors"] = inputs.regressors["regressors"][:, is_kept]
        return model, inputs._replace(
            regressors=arrays, sources=model._model_sources(inputs.frame.columns)
        )

    def _settings(self) -> ModelSettings:
        regressor_fields = None if self.regressors is None else self.regressors._asdict()
        return super()._settings() | {"regressors": regressor_fields}

    @classmethod
    def _from_settings(cls, settings: ModelSettings) -> Self:
        regressor_fields = settings["regressors"]
        x = regressor_fields and Regressors(**regressor_fields)
        return super()._from_settings(settings | {"regressors": x})

    def _model_sources(self, series: pd.Index) -> dict[Hashable, RegressorSource]:
        return (
            {"regressors": RegressorSource("regressors", self.regressors)}
            if self.regressors
            else {}
        )

    def _read_option_sources(
        self,
        series: pd.Index,
        fitted_sources: Mapping[Hashable, RegressorSource] | None,
        **options: DataInput,
    ) -> dict[Hashable, RegressorSource]:
        x = options.get("regressors")
        if x is None:
            return {}
        return {
            "regressors": RegressorSource("regressors", regressors.as_regressors("regressors", x))
        }


class UnivariateModel(ModelWithRegressors):
    """A ready-made model of one series, which may have a constant and regressors."""

    def __init__(self, constant: bool, x: DataInput | Regressors | None) -> None:
        super().__init__(constant, x)

    def _batch_engine(self) -> type[BatchEngine]:
        return RegressionEngine

    def _check_one_series(self, frame: pd.DataFrame) -> None:
        """Raises if the data have several columns."""
        if frame.shape[1] > 1:
            raise ValueError(
                f"{self!r} takes one series, not {list(frame)}. Fit each by itself, or all by "
                "fit_mle_batch."
            )

    def _regressor_axes(self) -> Axes:
        """Returns the dimensions and the labels of the coefficients and of the regressors."""
        names = self._coefficient_names
        regressor_names = names[1:] if self.constant else names[:]
        dims = {"coefficients": ["coefficient"], "regressors": ["time", "regressor"]}
        return Axes(dims, {"regressor": regressor_names, "coefficient": names})
