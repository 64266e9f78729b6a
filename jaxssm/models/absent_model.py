"""What `load` returns for a file of a user's model whose code is not defined.

The result has the tables that were saved with it. Whatever needs the model's code raises.
"""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxssm.models.common import tables
from jaxssm.models.common.fit import ModelDescription, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.model import Model
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Shapes, TraceCache

_SAVED_PROB = 0.9  # The bands in a file have this probability.


class AbsentModel(Model):
    """Stands in for a user's model, and knows only what the file's `description` says of it."""

    description: ModelDescription

    def _raise_missing_code(self) -> NoReturn:
        raise ValueError(
            f"This needs the code of {self.description['model']}, which a file does not hold. "
            "Define it before load, or pass it as load(path, model=...)."
        )

    def _prepare_for_fit(self) -> NoReturn:
        self._raise_missing_code()

    def _specification(self, inputs: Inputs, shapes: Shapes, traces: TraceCache) -> NoReturn:
        self._raise_missing_code()

    def _parameters(self, setup: Setup) -> NoReturn:
        self._raise_missing_code()

    def _read_option_sources(self, *_: object, **options: object) -> NoReturn:
        self._raise_missing_code()

    @property
    def seasonal_periods(self) -> list[float]:  # type: ignore[override]
        return self.description.get("seasonal_periods", [])

    @property
    def _presample(self) -> int:  # type: ignore[override]
        return self.description.get("presample", 0)

    @property
    def _has_priors(self) -> bool:
        return False

    @property
    def _has_code(self) -> bool:
        return False

    def _result_type(self, is_estimate: bool) -> type[Result]:
        return _SavedEstimate if is_estimate else _SavedDraws

    def _description(self) -> ModelDescription:
        return dict(self.description)

    def __repr__(self) -> str:
        return self.description["title"]


class _SavedDraws(Result):
    """A result of MCMC that answers from the tables in its file."""

    model: AbsentModel

    def _read_saved(self, name: str) -> Any:
        """Returns an entry of the file, or raises. A batch's file has no tables for its series."""
        saved = self.model.description.get(name)
        if saved is None:
            self.model._raise_missing_code()
        return saved

    def _notes(self) -> list[str]:
        return list(self.model.description.get("notes", []))

    def _saved_tables(self) -> ModelDescription:
        """Returns no tables, since the model's description holds them already."""
        return {}

    @property
    def _path_names(self) -> tuple[str, ...]:
        return tuple(name for name, filtered in self._read_saved("paths") if not filtered)

    def paths(
        self, name: str | None = None, prob: float = 0.9, *, filtered: bool = False
    ) -> pd.DataFrame:
        """Returns the saved bands. For another `prob` it needs normal moments, or stored draws."""
        name = self._path_name(name)
        saved_path = self._read_saved("paths").get((name, filtered))
        if not saved_path:
            self.model._raise_missing_code()
        statistics, variables = saved_path
        mean, sd, *levels = np.split(statistics, len(tables.STATISTICS), axis=1)
        if prob == _SAVED_PROB:
            return tables.from_statistics([mean, sd, *levels], self._state_periods, variables)
        is_estimate = "estimate" in self._stored_groups
        if is_estimate and name in ("states", "signal"):
            return tables.from_moments(mean, sd**2, self._state_periods, variables, prob)
        if is_estimate or filtered or name not in self._posterior_with_paths:
            self.model._raise_missing_code()
        return self._path_table(name, prob, False)

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        return self._read_saved("checks")


class _SavedEstimate(_SavedDraws, LikelihoodResult):
    """A result of maximum likelihood that answers from the tables in its file."""

    def _criteria_terms(self) -> tuple[float, int]:
        return self.model.description.get("criteria") or super()._criteria_terms()
