"""The forecasts of a `TVPVAR`'s result, which run on from its gaps and may have given values."""

from typing import TYPE_CHECKING

import numpy as np

from jaxssm.models.common import forecast_scores
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.var_gaps import GapMethods
from jaxssm.models.tvp_var import simulation
from jaxssm.models.tvp_var.structure import TVPStructure
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.var.gap_plan import find_last_anchor, plan_gaps, presample_sds

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR


class TVPForecasts(TVPStructure, GapMethods):
    """The forecasts of a `TVPResult`, in which the parameters drift on."""

    model: "TVPVAR"

    @property
    def _is_unknown(self) -> np.ndarray:
        """A mask (T, n) of the gaps that are drawn. Those of a training sample stay missing."""
        is_unknown = super()._is_unknown
        is_unknown[: self.model._presample - self.model.lags] = False
        return is_unknown

    def _simulate_each_draw(self, steps: int, seed: int) -> np.ndarray:
        """Returns the paths, means and variances of a forecast, (3, chains, draws, steps, n)."""
        last_rows = self._completed_data(-self.model.lags)
        past = last_rows[:, :, ::-1].reshape(*last_rows.shape[:2], -1)
        draws = self._last_draws() | {"past": past}
        shared = self._form, shared_count(steps)
        simulations = self._map_draws(simulation.simulate_forecast, shared, draws, seed)
        return np.moveaxis(simulations[:, :, :, :steps], 2, 0)

    def _last_draws(self) -> dict[str, np.ndarray]:
        """Returns the draws of the noises, and of each path's last value."""
        return {name: draws for name, draws in self._draws(-1).items() if name != "gaps"}

    def _check_conditioning(self) -> None:
        if self.model.lower_bound:
            raise TypeError(
                "Under a lower_bound the future values are not jointly normal, so a forecast "
                "cannot take given=. Leave it out, or fit the model without the bound."
            )

    def _simulate_given(self, given: np.ndarray, seed: int) -> np.ndarray:
        """Returns paths (chains, draws, steps, n) that have the given values, which are NaN where
        they are free."""
        lags = self.model.lags
        y = self.data.to_numpy()[self.model._presample - lags :]
        first_period = find_last_anchor(y, lags, {})
        steps = shared_count(len(given))
        window = np.vstack([y[first_period:], pad_to_length(given, steps, np.nan)])
        plan = plan_gaps(window, lags)._replace(presample_sds=presample_sds(y))

        recent_draws = self._draws(slice(first_period, None))
        coefficients = recent_draws["coefficients"]
        roots = np.linalg.cholesky(recent_draws["obs_cov"])
        if self.model.volatility == "constant":
            roots = np.broadcast_to(roots[:, :, None], (*coefficients.shape[:3], *roots.shape[2:]))
        draws = self._last_draws()
        if coefficients.size:
            draws |= {"recent_coefficients": coefficients, "recent_roots": roots}
        shared = self._form, plan, steps
        paths = self._map_draws(simulation.simulate_conditional_forecast, shared, draws, seed)
        return paths[:, :, : len(given)]

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        if future.given is not None:
            return self._simulate_given(future.given, seed)
        paths, _, _ = self._simulate_each_draw(future.steps, seed)
        return paths

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        if self.model.lower_bound:  # Then a value is not normal given the path before it.
            return None
        _, means, variances = self._simulate_each_draw(len(actual), 0)
        return forecast_scores.normal_mixture_log_density(actual, means, variances)
