"""What a batch of a `Structural` does in its own way."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxssm.components import ARIMA, Level, Trend
from jaxssm.inference.states import smooth
from jaxssm.models.batch.engine import Criteria, Engine, Fits, SeriesData, Shared
from jaxssm.models.structural import checks, paths, sources
from jaxssm.models.structural.form import design_key
from jaxssm.spec.kinds import linear_system

if TYPE_CHECKING:
    from jaxssm.models.structural.model import Structural


def _equations(shared: Shared, values: Array, data: SeriesData) -> tuple[Array, Array]:
    system = linear_system(shared.model(values, data), data.y)
    return system.design, system.transition


def _equations_and_first_cov(shared: Shared, values: Array, data: SeriesData) -> tuple[Array, ...]:
    model: Any = shared.model(values, data)
    return *_equations(shared, values, data), smooth(model, data.y).cov[0]


class StructuralEngine(Engine):
    model: "Structural"

    @staticmethod
    def removable_keys(model: "Structural") -> list[Hashable]:  # type: ignore[override]
        regressions = sources.regressions(model.components)
        if len(regressions) == len(list(model.components)):  # Nothing might be left.
            return []
        return [design_key(part) for part in regressions if (part._starts == "diffuse").all()]

    @staticmethod
    def has_intercept(model: "Structural") -> bool:  # type: ignore[override]
        return any(
            isinstance(part, Level | Trend | ARIMA) and (part._starts == "diffuse").any()
            for part in model.components
        )

    @staticmethod
    def parameter_masks(
        model: "Structural",  # type: ignore[override]
        kept: dict[Hashable, np.ndarray],
    ) -> dict[str, np.ndarray]:
        regressions = sources.regressions(model.components)
        return {f"{x.name}_var": kept[design_key(x)] for x in regressions if design_key(x) in kept}

    def criteria(self, series: np.ndarray, fits: Fits) -> Criteria | None:
        if not self.model._is_tuned("build") or self.model.family != "gaussian":
            return None
        form = self.model._form(1, self.traces)
        coefficients = list(paths.coefficient_states(form).values())
        program = _equations_and_first_cov if coefficients else _equations
        if (parts := self.each(program, series, fits.values[:, None])) is None:
            return None
        is_diffuse = np.concatenate([part._starts == "diffuse" for part in self.model.components])
        values, counts, sizes = np.empty((3, len(series)))
        for places, data, (design, transition, *first_cov) in parts:
            seen = ~np.isnan(data.y)
            equations = checks.Equations(design, transition, np.flatnonzero(is_diffuse))
            values[places], fitted = checks.comparable(
                equations,
                coefficients,
                seen,
                fits.log_likelihood[places],
                first_cov.pop,
            )
            counts[places], sizes[places] = fits.num_params[places] + fitted, seen.sum(axis=(1, 2))
        return Criteria(values, counts, sizes)
