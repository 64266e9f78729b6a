"""The result of a ready-made model that was fitted by maximum likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count, check_options
from jaxssm.models.common import intervals, predictive, tables
from jaxssm.models.common.fit import Inputs
from jaxssm.models.common.result import Result
from jaxssm.models.common.stored import options_of

_COLUMNS = ["estimate", "std_error", "lower", "upper"]


class LikelihoodResult(Result):
    """A `Result` from maximum likelihood. Its bands take the parameters as known.

    `idata` has the groups `estimate` and `std_error` in place of a posterior.

    Attributes:
        model: the one that was fitted.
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
        """Whether the search ended at a local maximum."""
        return bool(self._facts["converged"])

    def _point(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value, float) for name, value in self.params.items()}

    def _sample_size(self) -> int:
        return int(self.data.notna().to_numpy().any(axis=1).sum())

    @property
    def _criteria_kind(self) -> str:
        """What two results must share for their criteria to be compared."""
        return type(self.model).__name__ + " of counts" * self._is_discrete

    def _comparable(self) -> tuple[float, int]:
        """The log-likelihood that the criteria use, and the number of parameters."""
        return self.log_likelihood, int(self._facts["num_params"])

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better. It compares models of one class on the same values,
        whatever the units of the data and the regressors: see the page on forecasting."""
        value, count = self._comparable()
        return 2 * count - 2 * value

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which asks more of a parameter than `aic` does."""
        value, count = self._comparable()
        return float(np.log(self._sample_size()) * count - 2 * value)

    def _estimates_of(
        self, value: Any, error: Any, labels: list[str], prob: float, bounds: Any = None
    ) -> pd.DataFrame:
        value, error = np.ravel(value), np.ravel(error)
        lower, upper = intervals.within(value, error, bounds or (-np.inf, np.inf), prob)
        return pd.DataFrame(dict(zip(_COLUMNS, (value, error, lower, upper), strict=True)), labels)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The regression coefficients and the parameters, with their standard errors.

        Args:
            prob: of the intervals. Where a parameter has a bound, they are normal in its log or
                its logit, and so stay inside.

        Returns:
            A row for each number. An estimate at its bound has no error and no interval.
        """
        parts, (errors, given) = self._leading_rows(prob), self._contents("std_error")
        for name, own in self._group("estimate").items():
            bounds = intervals.bounds_of(str(name), own.shape, given)
            labels = tables.row_labels(own, 0)
            parts.append(self._estimates_of(own.values, errors[str(name)], labels, prob, bounds))
        return pd.concat(parts) if parts else pd.DataFrame(columns=_COLUMNS)

    def __str__(self) -> str:
        title, table = super().__str__().split("\n", 1)
        return f"{title}\nAIC {self.aic:.3f}, BIC {self.bic:.3f}\n{table}"

    def _likelihood_of(self, inputs: Inputs) -> float:
        raise NotImplementedError

    def _given(self, inputs: Inputs) -> Any:
        with self._computing():
            facts = self._facts | {"log_likelihood": self._likelihood_of(inputs)}
        estimate = self.model._axes(inputs.frame).group(inputs.frame, self.params, **facts)
        return self._with_groups(inputs, {"estimate": estimate})

    def _scored(self, actual: np.ndarray, prob: float, **options: Any) -> dict[str, np.ndarray]:
        mean, var = map(np.asarray, self._forecast_moments(len(actual), **options))
        bands = mean, np.sqrt(var), *tables.normal_levels(mean, var, prob)
        return dict(zip(tables.STATISTICS, bands, strict=True)) | {
            "crps": predictive.crps_of_normal(actual, mean, np.sqrt(var)),
            "log_score": predictive.normal_mixture(actual, mean[None, None], var),
        }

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
        """Bands for the periods after the data, at the estimates.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            **options: the future `regressors`, `exposure` or `trials`.

        Returns:
            A table of bands.
        """
        if options:
            known = [name for name in options_of(self._forecast_draws) if name != "num_samples"]
            check_options("forecast", options, known)
        return self._forecast_table(as_count("steps", steps), prob, **options)
