"""The structural analysis of a `FactorVAR`.

Its factors and its series together are a VAR, whose shocks are those of the model:

    f[t] = persistence · f[t−1] + u[t]
    y[t] = B x[t] + A (persistence · f[t−1]) + A u[t] + e[t]

The likelihood is the same for any rotation of the standardised u. So signs and long-run effects
identify shocks among the factors' u, and each series' own e stays noise.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxssm.models.common.decompositions import DecompositionMethods
from jaxssm.models.common.result import Result
from jaxssm.models.factor_var.factors import factor_names
from jaxssm.var.decompositions import VARHistory
from jaxssm.var.propagation import ReducedForm

if TYPE_CHECKING:
    from jaxssm.models.factor_var.model import FactorVAR


class FactorVARStructure(Result, DecompositionMethods):
    """What the responses and the decompositions need of a `FactorVARResult`."""

    model: "FactorVAR"

    @property
    def _recursive_shocks(self) -> list[Hashable]:
        return [*factor_names(self.model.factors), *self.data.columns]

    def _reduced_form(self, period: int) -> ReducedForm:
        draw = {
            name: array.reshape(-1, *array.shape[2:]) for name, array in self._draws(-1).items()
        }
        count, n, r = draw["loadings"].shape
        size = r + n
        lags = max(1, self.model.lags)
        # How each factor enters all the variables, itself included.
        loadings = np.concatenate([np.tile(np.eye(r), (count, 1, 1)), draw["loadings"]], axis=1)

        coefficients = np.zeros((count, size, 1 + size * lags))
        is_lagged_series = np.tile(np.arange(size) >= r, self.model.lags)
        series_columns = np.append(0, 1 + np.flatnonzero(is_lagged_series))
        coefficients[:, r:, series_columns] = draw["coefficients"]
        coefficients[:, :, 1 : 1 + r] = loadings * draw["persistence"][:, None]

        root = np.zeros((count, size, size))
        root[:, :, :r] = loadings * np.sqrt(draw["state_var"])[:, None]
        root[:, range(r, size), range(r, size)] = np.sqrt(draw["obs_var"])
        return ReducedForm(coefficients, root, lags, num_factors=r)

    def _history(self) -> VARHistory:
        """Returns the factors and the series. The factors are zero before the first period, so
        their first values count as shocks."""
        factors = self._posterior_with_paths["factors"].values
        factors = factors.reshape(-1, *factors.shape[2:])
        count, periods, r = factors.shape
        values = np.zeros((count, max(1, self.model.lags) + periods, r + self.data.shape[1]))
        values[:, -periods:, :r] = factors
        values[:, -len(self.data) :, r:] = self.data.to_numpy()
        return VARHistory(values)
