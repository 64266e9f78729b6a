"""The result of a fit by maximum likelihood."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.fit.convergence import STATUS_MESSAGES, Status
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian


class MLEResult(eqx.Module):
    """The result of `fit_mle`. Print it for a summary.

    Attributes:
        params: the estimates, by name.
        std_errors: from the observed information, on the scale of `params`. NaN for an estimate
            at the edge of its constraint or not identified, and if the fit did not converge.
        log_likelihood: its value at the estimates.
        converged: whether the search ended at a local maximum: the curvature there is of the
            right sign, and a Newton step would gain less than 1e-4.
        model: the model at the estimates.
        num_iterations: the number of steps that the optimiser took.
        num_params: the number of free parameters. Diffuse states do not count.
        num_periods: the number of periods with an observation.
    """

    params: dict[str, Array]
    std_errors: dict[str, Array]
    # These scalars are Python's own, unless the fit ran under `jit` or `vmap`.
    log_likelihood: float | Array
    converged: bool | Array
    model: LinearGaussian | NonGaussian
    num_iterations: int | Array
    num_periods: int | Array
    _status: int | Array
    num_params: int = eqx.field(static=True)

    @property
    def aic(self) -> float | Array:
        """Akaike's criterion, 2 k − 2 log-likelihood, for k free parameters.

        Diffuse states do not count.
        """
        return 2 * self.num_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float | Array:
        """Schwarz's criterion, k log T − 2 log-likelihood, for k free parameters and T periods
        with data."""
        log = np.log if isinstance(self.num_periods, int) else jnp.log
        return log(self.num_periods) * self.num_params - 2 * self.log_likelihood

    @property
    def message(self) -> str:
        """How the search ended, in words."""
        return STATUS_MESSAGES[Status(int(self._status))]

    def summary(self) -> pd.DataFrame:
        """Tabulates the estimates and their standard errors.

        Returns:
            A table with a row for each scalar parameter, and for each element of an array.
        """
        rows = {}
        for name, parameter in self.params.items():
            estimates = np.asarray(parameter)
            errors = np.asarray(self.std_errors[name])
            for index in np.ndindex(estimates.shape):
                label = f"{name}[{', '.join(map(str, index))}]" if index else name
                rows[label] = estimates[index], errors[index]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"])

    def __str__(self) -> str:
        if not isinstance(self.converged, bool):  # The fit was traced, and may hold many results.
            return repr(self)
        table = self.summary()
        lines = [
            f"Maximum likelihood, {self.num_iterations} iterations, {self.message}",
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.3f}   BIC {self.bic:.3f}   "
            f"periods {self.num_periods}",
            table.to_string(float_format="{:.6g}".format),
        ]
        if self.converged and table["std_error"].isna().any():
            lines.append("NaN: the estimate is at the edge of its constraint, or not identified.")
        return "\n".join(lines)
