"""The result of a ready-made model that was fitted by maximum likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count, check_options
from jaxssm.models.common import tables
from jaxssm.models.common.result import Result, options_of


class LikelihoodResult(Result):
    """A `Result` from maximum likelihood. Its bands take the parameters as known.

    `idata` has the groups `estimate` and `std_error` in place of a posterior.
    """

    @property
    def _facts(self) -> dict[str, Any]:
        return self._contents("estimate")[1]

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, by name."""
        return self._contents("estimate")[0]

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """Their standard errors; NaN for an estimate that has none."""
        return self._contents("std_error")[0]

    @property
    def log_likelihood(self) -> float:
        """In the data's own units."""
        return float(self._facts["log_likelihood"])

    @property
    def converged(self) -> bool:
        return bool(self._facts["converged"])

    @property
    def aic(self) -> float:
        return 2 * int(self._facts["num_params"]) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        periods = self.data.notna().any(axis=1).sum()
        count = int(self._facts["num_params"])
        return float(np.log(periods) * count - 2 * self.log_likelihood)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The estimates, their standard errors and normal intervals."""
        parts, errors = [], self.std_errors
        for name, variable in self._group("estimate").items():
            labels = pd.Index(tables.row_labels(variable, 0))
            parts.append(tables.from_moments(variable, errors[str(name)] ** 2, labels, [0], prob))
        columns = ["estimate", "std_error", "lower", "upper"]
        return (
            pd.concat(parts).set_axis(columns, axis=1) if parts else pd.DataFrame(columns=columns)
        )

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"{super().__repr__()}: log-likelihood {self.log_likelihood:.4f}, {state}"

    def _forecast_moments(self, steps: int, **options: Any) -> tuple[Any, Any]:
        """The means and the variances, (steps, series)."""
        raise NotImplementedError

    def _forecast_table(self, steps: int, prob: float, **options: Any) -> pd.DataFrame:
        mean, var = self._forecast_moments(steps, **options)
        return tables.from_moments(mean, var, self._future(steps), self.data.columns, prob)

    def forecast(self, steps: int, *, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Bands for the periods after the data, at the estimates."""
        if options:
            known = [name for name in options_of(self._forecast_draws) if name != "num_samples"]
            check_options("forecast", options, known)
        return self._forecast_table(as_count("steps", steps), prob, **options)
