"""The structural analysis of a `VAR`, after MCMC and after least squares."""

import numpy as np

from jaxssm.linalg.small import lower_inverse
from jaxssm.models.common.decompositions import DecompositionMethods
from jaxssm.models.constant_var.shared_result import VARResultBase
from jaxssm.var.decompositions import VARHistory
from jaxssm.var.propagation import ReducedForm


def _pool_chains(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(-1, *draws.shape[2:])


class VARStructure(VARResultBase, DecompositionMethods):
    """What the responses and the decompositions need of a `VAR`'s results."""

    @property
    def _responses_vary(self) -> bool:
        return self.model.volatility == "stochastic"

    def _reduced_form(self, period: int) -> ReducedForm:
        draws = self._var_draws()
        if "obs_cov" in draws:
            root = np.linalg.cholesky(draws["obs_cov"])
        else:
            triangle, variances = self._factored_errors(slice(period, period + 1))
            root = lower_inverse(triangle) * np.sqrt(variances)
        if "df" in draws:  # A Student-t shock's standard deviation is more than its scale.
            df = draws["df"].reshape(*root.shape[:2], 1, -1)
            root *= np.sqrt(df / (df - 2))
        return ReducedForm(_pool_chains(draws["coefficients"]), _pool_chains(root), self.model.lags)

    def _history(self) -> VARHistory:
        return VARHistory(_pool_chains(self._completed_data()), self._exogenous[self.model.lags :])
