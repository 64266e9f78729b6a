"""The result in a file whose model is not defined here. It has the tables that were saved."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxssm.models.common import tables
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import Model
from jaxssm.models.common.result import Result

_SAVED_PROB = 0.9


class AbsentModel(Model):
    description: dict[str, Any]

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError(
            f"This needs the code of {self.description['model']}, which a file does not hold. "
            "Define it before load, or pass it as load(path, model=...)."
        )

    _for_fit = _specification = _parameters = _given_sources = _refuse  # type: ignore[assignment]

    @property
    def seasonal_periods(self) -> list[float]:  # type: ignore[override]
        return self.description.get("seasonal_periods", [])

    @property
    def _presample(self) -> int:  # type: ignore[override]
        return self.description.get("presample", 0)

    @property
    def _knows_priors(self) -> bool:
        return False

    @property
    def _knows_code(self) -> bool:
        return False

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return _SavedEstimate if is_estimate else _SavedDraws

    def _description(self) -> dict[str, Any]:
        return dict(self.description)

    def __repr__(self) -> str:
        return self.description["title"]


class _SavedDraws(Result):
    def _saved(self, name: str) -> Any:
        """A batch's file has no tables for its series."""
        saved = self.model.description.get(name)
        return self.model._refuse() if saved is None else saved

    def _notes(self) -> list[str]:
        return list(self.model.description.get("notes", []))

    def _saved_tables(self) -> dict[str, Any]:
        return {}

    @property
    def _path_names(self) -> tuple[str, ...]:
        return tuple(name for name, filtered in self._saved("paths") if not filtered)

    def paths(
        self, name: str | None = None, prob: float = 0.9, *, filtered: bool = False
    ) -> pd.DataFrame:
        name, is_estimate = self._path_name(name), "estimate" in self._stored
        values, variables = self._saved("paths").get((name, filtered)) or self.model._refuse()
        mean, sd, *levels = np.split(values, len(tables.STATISTICS), axis=1)
        if prob == _SAVED_PROB:
            return tables.from_parts([mean, sd, *levels], self._times, variables)
        if is_estimate and name in ("states", "signal"):
            return tables.from_moments(mean, sd**2, self._times, variables, prob)
        if is_estimate or filtered or name not in self._joint:
            self.model._refuse()
        return self._paths(name, prob, False)

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        return self._saved("checks")


class _SavedEstimate(_SavedDraws, LikelihoodResult):
    def _comparable(self) -> tuple[float, int]:
        return self.model.description.get("criteria") or super()._comparable()
