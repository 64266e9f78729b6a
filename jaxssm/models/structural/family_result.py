"""The results of a `Structural` with a family.

A family has formulas for the moments of its data, and NumPy can draw them. So these results need no
compiled program for either.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput, Params
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.result import Result
from jaxssm.models.structural import sources
from jaxssm.models.structural.families import FAMILIES, check_sizes
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate

if TYPE_CHECKING:
    from jaxssm.models.structural.model import Structural


class _WithFamily(Result):
    """What a family changes in the results of both `fit` and `fit_mle`."""

    model: "Structural"

    @property
    def _is_discrete(self) -> bool:
        return FAMILIES[self.model.family].is_discrete

    @property
    def _signal_has_units(self) -> bool:
        return self.model.family == "student_t"

    def _future_for_periods(self, periods: pd.Index, options: dict[str, DataInput]) -> Future:
        future = super()._future_for_periods(periods, options)
        columns = self.data.columns
        sizes = sources.get_sizes(future.regressors, (len(periods), len(columns)))
        future_sizes = sizes[-len(periods) :]
        check_sizes(self.model.family, pd.DataFrame(future_sizes, periods, columns), future_sizes)
        return future

    def _observe_signals(
        self,
        wanted: str,
        signal: np.ndarray,
        future: Future | None = None,
        point: Params | None = None,
        seed: int = 0,
        y: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        if wanted == "density" or not self.model._is_library_method("build"):
            return super()._observe_signals(wanted, signal, future, point, seed, y)
        family = FAMILIES[self.model.family]
        regressors = future.regressors if future else self._regressor_arrays
        periods = signal.shape[2]
        sizes = sources.get_sizes(regressors, signal.shape[2:])[-periods:]
        sizes = np.nan_to_num(sizes, nan=1)  # A size may be missing where the data are.
        params = point
        if params is None:  # Each signal goes with its own draw, which is given an axis of time.
            params = {name: draws[:, :, None] for name, draws in self._parameter_draws().items()}
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            mean, variance = family.moments(signal, sizes, params)
        if wanted == "draw":
            return [family.draw(np.random.default_rng(seed), mean, sizes, params).astype(float)]
        return [mean, variance] if wanted == "moments" else [mean]


class FamilyDraws(_WithFamily, StructuralDraws):
    """A `Result` of `Structural.fit` with a family."""


class FamilyEstimate(_WithFamily, StructuralEstimate):
    """A `LikelihoodResult` of `Structural.fit_mle` with a family."""

    @property
    def _dispersion_name(self) -> str | None:
        return "dispersion" if "dispersion" in FAMILIES[self.model.family].parameters else None

    def _criteria_terms(self) -> tuple[float, int]:
        return super()._criteria_terms() if self._signal_has_units else self._profile_criteria_terms
