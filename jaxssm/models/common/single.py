"""What the models of one series with a constant and regressors share."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import regressors
from jaxssm.labelled.frames import Table
from jaxssm.models.common.fit import Axes, Inputs
from jaxssm.models.common.model import BayesianModel
from jaxssm.models.common.result import Result


class OneSeries(BayesianModel):
    constant: bool

    def _take_regressors(self, x: Any, constant: str = "constant") -> None:
        """`constant` is the name of that coefficient."""
        if x is not None:
            x = (
                x
                if isinstance(x, regressors.Regressors)
                else regressors.as_regressors("regressors", x)
            )
            if x.values.ndim not in (1, 2):
                raise ValueError(f"regressors has shape {x.values.shape}: expected (T,) or (T, k).")
            x = x._replace(values=x.values.reshape(len(x.values), -1))
            if self.constant and constant in x.names:
                raise ValueError(f"A regressor is named {constant!r}. Pass constant=False.")
        self._x, self._constant_name = x, constant
        self._coefficient_names = [constant] * self.constant + (x.names if x else [])

    def _with_regressors(self, x: Any) -> Any:
        if self._x is not None:
            raise ValueError("The model has regressors already. Give them in one place.")
        model = copy.copy(self)
        model._take_regressors(x, self._constant_name)
        return model

    def _settings(self) -> dict[str, Any]:
        return {"constant": self.constant, "regressors": self._x and self._x._asdict()}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Any:
        x = settings["regressors"] and regressors.Regressors(**settings["regressors"])
        arguments: Any = settings | {"regressors": x}
        return cls(**arguments)

    def _aligned(self, table: Table, **known: Any) -> Inputs:
        x = self._x
        rows = {} if x is None else {"regressors": regressors.aligned("regressors", x, table)}
        return Inputs(table.frame, rows)

    def _checked(self, inputs: Inputs) -> Inputs:
        if inputs.frame.shape[1] > 1:
            raise ValueError(
                f"{self!r} takes one series, not {list(inputs.frame)}. Fit each by itself"
                + ", or all by fit_mle_batch" * hasattr(self, "fit_mle_batch")
                + "."
            )
        return super()._checked(inputs)

    def _axes(self, frame: pd.DataFrame) -> Axes:
        names = self._coefficient_names
        dims = {"coefficients": ["coefficient"], "regressors": ["time", "regressor"]}
        return Axes(dims, {"regressor": names[self.constant :], "coefficient": names})


class OneSeriesResult(Result):
    model: Any

    def _future_rows(self, steps: int, given: Any, needed: Any = None) -> np.ndarray | None:
        if given is None and self.model._x is None:
            return None
        own = self.model._x, given, self.data.index, self._future(steps), needed
        return regressors.continued("regressors", *own)

    def _known_after(self, new: pd.DataFrame, regressors: Any = None) -> dict[str, np.ndarray]:  # type: ignore[override]
        rows = self._future_rows(len(new), regressors, new.notna().to_numpy().any(axis=1))
        return {} if rows is None else {"regressors": np.vstack([self._known["regressors"], rows])}
