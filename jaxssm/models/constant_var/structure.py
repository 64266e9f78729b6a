"""The structural analysis of a `VAR`, after MCMC and after least squares."""

import numpy as np

from jaxssm.linalg.small import lower_inverse
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.models.common.decompositions import DecompositionMethods
from jaxssm.models.constant_var.shared_result import VARResultBase
from jaxssm.var.decompositions import VARHistory
from jaxssm.var.propagation import ReducedForm

# The bands of least squares rest on so many draws.
_NUM_BAND_DRAWS = 1000


def _pool_chains(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(-1, *draws.shape[2:])


class VARStructure(VARResultBase, DecompositionMethods):
    """What the responses and the decompositions need of a `VAR`'s results."""

    @property
    def _responses_vary(self) -> bool:
        return self.model.volatility == "stochastic"

    def _sample_estimates(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Returns draws (1, count, …) about the estimates of least squares."""
        raise NotImplementedError

    def _reduced_form(self, period: int) -> ReducedForm:
        draws = self._var_draws()
        if "estimate" in self._stored_groups:
            return self._surround_estimate(draws["coefficients"][0, 0], draws["obs_cov"][0, 0])
        if "obs_cov" in draws:
            root = np.linalg.cholesky(draws["obs_cov"])
        else:
            triangle, variances = self._factored_errors(slice(period, period + 1))
            root = lower_inverse(triangle) * np.sqrt(variances)
        if "df" in draws:  # A Student-t shock's standard deviation is more than its scale.
            df = draws["df"].reshape(*root.shape[:2], 1, -1)
            root *= np.sqrt(df / (df - 2))
        return ReducedForm(_pool_chains(draws["coefficients"]), _pool_chains(root), self.model.lags)

    def _surround_estimate(self, estimate: np.ndarray, cov: np.ndarray) -> ReducedForm:
        """Returns the estimates as a first draw, and then the draws for their bands."""
        coefficients = np.tile(estimate, (1 + _NUM_BAND_DRAWS, 1, 1))
        root = np.tile(np.linalg.cholesky(cov), (1 + _NUM_BAND_DRAWS, 1, 1))
        rng = np.random.default_rng(0)
        # Each call regresses the data again, so the chunks are longer than the cache would like.
        for chunk in split_into_chunks(_NUM_BAND_DRAWS, estimate.size // 8):
            draws = self._sample_estimates(len(root[1:][chunk]), rng)
            coefficients[1:][chunk] = draws["coefficients"][0]
            root[1:][chunk] = np.linalg.cholesky(draws["obs_cov"][0])
        return ReducedForm(coefficients, root, self.model.lags, has_estimate=True)

    def _history(self) -> VARHistory:
        return VARHistory(_pool_chains(self._completed_data()), self._exogenous[self.model.lags :])
