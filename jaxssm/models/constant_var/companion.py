"""A VAR as a state space model, for its likelihood and its filter where the data have gaps.

The state of period t is [y[t], y[t − 1], …], for as many periods as the lags or the quarterly sums
reach back. It is observed without noise.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.aliases import AnyArray, Params
from jaxssm.linalg.small import matmul
from jaxssm.models.common.inputs import Inputs
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.var import gap_plan
from jaxssm.var.gap_plan import Aggregation
from jaxssm.var.regression import build_lag_regression

if TYPE_CHECKING:
    from jaxssm.models.constant_var.model import VAR


class CompanionForm(NamedTuple):
    """The function from a VAR's parameters to its state space model, as a pytree."""

    lags: int
    aggregation: Aggregation

    @property
    def span(self) -> int:
        """The number of periods in the state."""
        return max([self.lags, *map(len, self.aggregation.values())])

    def _design(self, n: int) -> Array:
        design = jnp.eye(n, n * self.span)
        for column, weights in self.aggregation.items():
            design = design.at[column, column + n * np.arange(len(weights))].set(weights)
        return design

    def __call__(self, params: Params, regressors: Mapping[Hashable, AnyArray]) -> LinearGaussian:
        """Returns the model of the periods after the first `lags`.

        Args:
            params: "coefficients", (n, k), and "obs_cov", (n, n) or (T, n, n).
            regressors: "lags" is x, (T, k). The first row of any "lag_variances", (T, n lags), has
                the variances of the first period's lags.
        """
        coefficients = jnp.asarray(params["coefficients"])
        cov = jnp.asarray(params["obs_cov"])
        x = jnp.asarray(regressors["lags"])
        n = len(coefficients)
        size = n * self.span
        end_of_lags = 1 + n * self.lags
        slopes = coefficients[:, 1:end_of_lags]
        transition = jnp.eye(size, k=-n).at[:n, : n * self.lags].set(slopes)
        selection = np.eye(size, n)
        intercepts = coefficients[:, 0] + matmul(
            x[:, end_of_lags:], coefficients[:, end_of_lags:].T
        )
        state_intercepts = matmul(intercepts, selection.T)

        from_lags = transition[:, : n * self.lags]
        first_mean = state_intercepts[0] + matmul(from_lags, x[0, 1:end_of_lags])
        first_cov = jnp.pad(cov if cov.ndim == 2 else cov[0], (0, size - n))
        if "lag_variances" in regressors:
            first_cov += matmul(from_lags * regressors["lag_variances"][0], from_lags.T)
        # Row t of the state equation leads to period t + 1.
        return LinearGaussian(
            design=self._design(n),
            obs_var=np.zeros(n),
            transition=transition,
            selection=selection,
            state_cov=cov if cov.ndim == 2 else jnp.roll(cov, -1, axis=0),
            state_intercept=jnp.roll(state_intercepts, -1, axis=0),
            initial=Initial(first_mean, first_cov),
        )


def to_companion_inputs(model: "VAR", inputs: Inputs) -> Inputs:
    """Returns the periods after the first lags, with the regressors that `CompanionForm` takes. A
    gap among those first lags has the prior that `gap_plan.py` gives it."""
    frame = inputs.frame
    y = frame.to_numpy()
    lags = model.lags
    aggregation = model._aggregation(frame.columns)
    filled = gap_plan.interpolate_gaps(y, lags, aggregation)
    _, x = build_lag_regression(filled, lags, model._exogenous(inputs))
    variances = gap_plan.mark_unknown(y, aggregation)[:lags] * gap_plan.presample_sds(y) ** 2
    lag_variances = np.tile(variances[::-1].ravel(), (len(x), 1))
    modelled_y = gap_plan.drop_early_aggregates(y, lags, aggregation)
    return inputs._replace(
        frame=pd.DataFrame(modelled_y[lags:], frame.index[lags:], frame.columns),
        regressors={"lags": x, "lag_variances": lag_variances},
    )
