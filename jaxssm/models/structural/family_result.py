"""The results of a `Structural` with a family, whose moments and draws NumPy gives at once."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.fit.space import Params
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.result import Result
from jaxssm.models.structural import sources
from jaxssm.models.structural.families import FAMILIES, check_sizes
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate


class _WithFamily(Result):
    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return FAMILIES[self.model.family].is_discrete

    @property
    def _signal_has_units(self) -> bool:
        return self.model.family == "student_t"

    def _continued(self, periods: pd.Index, options: dict[str, Any]) -> Future:
        future, columns = super()._continued(periods, options), self.data.columns
        sizes = sources.sizes(future.known, (len(periods), len(columns)))[-len(periods) :]
        check_sizes(self.model.family, pd.DataFrame(sizes, periods, columns), sizes)
        return future

    def _observed(
        self,
        wanted: str,
        signal: np.ndarray,
        future: Future | None = None,
        point: Params | None = None,
        seed: int = 0,
        y: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        if wanted == "density" or not self.model._is_tuned("build"):
            return super()._observed(wanted, signal, future, point, seed, y)
        family, known = FAMILIES[self.model.family], future.known if future else self._known
        sizes = sources.sizes(known, signal.shape[2:])[-signal.shape[2] :]
        if point is None:
            point = {name: draws[:, :, None] for name, draws in self._parameter_draws().items()}
        sizes = np.nan_to_num(sizes, nan=1)  # in a gap
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            mean, var = family.moments(signal, sizes, point)
        if wanted == "draw":
            return [family.draw(np.random.default_rng(seed), mean, sizes, point).astype(float)]
        return [mean, var] if wanted == "moments" else [mean]


class FamilyDraws(_WithFamily, StructuralDraws):
    """A `Result` of `Structural.fit` with a family."""


class FamilyEstimate(_WithFamily, StructuralEstimate):
    """A `LikelihoodResult` of `Structural.fit_mle` with a family."""

    @property
    def _dispersion_name(self) -> str | None:
        return "dispersion" if "dispersion" in FAMILIES[self.model.family].parameters else None

    def _comparable(self) -> tuple[float, int]:
        return super()._comparable() if self._signal_has_units else self._as_in_a_glm
