"""What a batch of a `Structural` does in its own way: dropping regressors, and its criteria."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxssm.components import ARIMA, Level, Trend
from jaxssm.inference.states import smooth
from jaxssm.models.batch.engine import (
    BatchEngine,
    BatchFits,
    CriteriaTerms,
    SeriesData,
    SharedArguments,
)
from jaxssm.models.structural import checks, paths, sources
from jaxssm.models.structural.form import design_key
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian

if TYPE_CHECKING:
    from jaxssm.models.structural.model import Structural


def _equations(shared: SharedArguments, values: Array, data: SeriesData) -> tuple[Array, Array]:
    """Returns one series' design and transition at its estimate."""
    system = linear_system(shared.build_model(values, data), data.y)
    return system.design, system.transition


def _equations_and_first_cov(
    shared: SharedArguments, values: Array, data: SeriesData
) -> tuple[Array, Array, Array]:
    """Returns one series' design and transition, and the smoothed covariance of its first state."""
    model = shared.build_model(values, data)
    assert isinstance(model, LinearGaussian)
    design, transition = _equations(shared, values, data)
    return design, transition, smooth(model, data.y).cov[0]


class StructuralEngine(BatchEngine):
    """The computations of a batch whose model is a `Structural`."""

    model: "Structural"

    @staticmethod
    def list_removable_keys(model: "Structural") -> list[Hashable]:
        """Returns the keys of the regressions whose coefficients all start diffuse."""
        regressions = sources.find_regressions(model.components)
        if len(regressions) == len(list(model.components)):  # Removal could leave no component.
            return []
        return [design_key(part) for part in regressions if (part._starts == "diffuse").all()]

    @staticmethod
    def has_intercept(model: "Structural") -> bool:
        """Returns whether a diffuse level does the work of a constant regressor."""
        return any(
            isinstance(part, Level | Trend | ARIMA) and (part._starts == "diffuse").any()
            for part in model.components
        )

    @staticmethod
    def make_parameter_masks(
        model: "Structural",
        kept: dict[Hashable, np.ndarray],
    ) -> dict[str, np.ndarray]:
        """Returns, for each regression's variances, the mask of its `kept` regressors."""
        return {
            f"{part.name}_var": kept[design_key(part)]
            for part in sources.find_regressions(model.components)
            if design_key(part) in kept
        }

    def criteria(self, series: np.ndarray, fits: BatchFits) -> CriteriaTerms | None:
        """Returns the terms of the series' AIC and BIC, or None if a batch cannot compute them."""
        if not self.model._is_library_method("build") or self.model.family != "gaussian":
            return None
        form = self.model._get_form(1, self.traces)
        coefficient_states = list(paths.coefficient_states(form).values())
        program = _equations_and_first_cov if coefficient_states else _equations
        chunks = self.run_on_parameters(program, series, fits.values[:, None])
        if chunks is None:
            return None
        is_diffuse = np.concatenate([part._starts == "diffuse" for part in self.model.components])
        log_likelihoods, num_params, num_observed = np.empty((3, len(series)))
        for indices, data, (design, transition, *first_cov) in chunks:
            is_observed = ~np.isnan(data.y)
            log_likelihoods[indices], num_coefficients = checks.comparable_likelihood(
                checks.Equations(design, transition, np.flatnonzero(is_diffuse)),
                coefficient_states,
                is_observed,
                fits.log_likelihood[indices],
                first_cov.pop,  # It is called only with regressions, and then the list holds one.
            )
            num_params[indices] = fits.num_params[indices] + num_coefficients
            num_observed[indices] = is_observed.sum(axis=(1, 2))
        return CriteriaTerms(log_likelihoods, num_params, num_observed)
