"""How well a fitted model describes its data: residuals, their tests, outliers and breaks."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import as_count, as_positive
from jaxssm.models.common import residual_tests, state_programs
from jaxssm.models.common.paths import PathMethods
from jaxssm.models.common.state_programs import Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scores(NamedTuple):
    """The log-likelihood's slope and curvature in the size of a shock in each period, (T,)."""

    slope: np.ndarray
    curvature: np.ndarray

    def table(self) -> dict[str, np.ndarray]:
        usual = np.quantile(self.curvature, 0.95)
        curvature = np.where(self.curvature > 1e-7 * usual, self.curvature, np.nan)
        return {"size": self.slope / curvature, "statistic": self.slope / curvature**0.5}


class DiagnosticMethods(PathMethods):
    """A result of MCMC is checked at the posterior mean of its parameters."""

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values and the standardised residuals, for the periods that have states."""
        self._check_filter()
        y, problem = (
            self._specification.y,
            self._problem(4 * len(self._specification.layout.state_names) ** 2),
        )
        predicted, _, residuals = self._run(state_programs.filtered, problem)
        predicted, residuals = predicted.rows(0, len(y)), np.asarray(residuals)[: len(y)]
        if self._is_non_gaussian:  # Pearson's, with the signal integrated out
            mean, spread, noise = self._data_moments(predicted)
            mean = np.where(self._unknown("mean") | self._is_vague(predicted, mean), np.nan, mean)
            return mean, (y - mean) / np.sqrt(spread + noise)
        # States that are unknown one by one may have a known sum, which the residuals show.
        is_used_up = (np.isnan(residuals) & ~np.isnan(y)).any(axis=1, keepdims=True)
        is_known = ~np.isnan(predicted.path("signal")[0]) | ~(np.isnan(residuals) | is_used_up)
        mean = predicted._replace(cov=None).path("signal")[0]
        return np.where(is_known & ~self._unknown("signal"), mean, np.nan), residuals

    def _is_vague(self, predicted: Moments, mean: np.ndarray) -> np.ndarray:
        """Where the states are so little known, as just after a diffuse start, that the data's
        mean is all in a far tail: far above its value at their centre, and above all data so far.
        """
        centre = predicted.path("signal")[0][None, None]
        typical = self._observed("mean", centre, None, self._point())[0][0, 0]
        largest = pd.DataFrame(np.abs(self._specification.y)).cummax().ffill().shift().to_numpy()
        return (
            (typical > 0)
            & (mean > 100 * typical)
            & (mean > 10 * np.fmax(largest, typical) + self._is_discrete)
        )

    @functools.cached_property
    def _checked_rows(self) -> list[pd.DataFrame]:
        (fitted, residuals), (cells, values) = self._one_step(), self._blind_cells()
        tables = np.where(cells, values, fitted), np.where(cells, np.nan, residuals)
        labels = self._times, self.data.columns
        return [pd.DataFrame(rows, *labels).reindex(self.data.index) for rows in tables]

    def fitted(self) -> pd.DataFrame:
        """Each value's prediction from the periods before it. A `TVPVAR` takes its paths
        from all the data, and so does a NumPyro model for its sites in the plate "time".

        Returns:
            A table like the data, with NaN until the diffuse states are determined.
        """
        return self._checked_rows[0].copy()

    def residuals(self) -> pd.DataFrame:
        """The errors of `fitted` over their standard deviations. In a `Structural` or a linear
        Gaussian model of your own, each series is also given those before it in its period.

        Returns:
            A table like the data, with NaN in the gaps and where a value is used up in determining
            a diffuse state.
        """
        return self._checked_rows[1].copy()

    @property
    def _season(self) -> float:
        return min(filter(np.isfinite, self.model.seasonal_periods), default=0)

    def diagnostics(self, lags: int | None = None, fitted_params: int = 0) -> pd.DataFrame:
        """Tests of the `residuals`. A small p-value, in a column that ends in "_p", speaks against
        the model.

        Args:
            lags: of the Ljung–Box test. By default two seasons, or ten; but at most a fifth of the
                residuals.
            fitted_params: taken from its degrees of freedom. For an ARIMA the usual number is that
                of its AR and MA coefficients; zero makes the test cautious.

        Returns:
            A row for each series: "ljung_box" for serial correlation, "jarque_bera" for normality,
            and "heteroskedasticity", the variance of the last third over that of the first.
        """
        lags = None if lags is None else as_count("lags", lags)
        fitted = as_count("fitted_params", fitted_params, 0)
        return residual_tests.table(self.residuals(), lags, self._season, fitted)

    def plot_diagnostics(self, series: Any = None, lags: int | None = None) -> "Figure":
        """Plots the `residuals`, their histogram, their normal quantiles and their correlogram.

        Args:
            series: a column of the data; by default the first.
            lags: as for `diagnostics`.

        Returns:
            The Matplotlib figure.
        """
        series = self.data.columns[0] if series is None else series
        if series not in self.data.columns:
            raise ValueError(f"series must be one of {list(self.data)}, not {series!r}.")
        errors = self.residuals()[series]
        usual = residual_tests.usual_lags(errors.count(), self._season)
        count = usual if lags is None else as_count("lags", lags)
        return plots.diagnostic_panels(
            errors, residual_tests.autocorrelations(errors.to_numpy(), count)[0]
        )

    def _auxiliary(self) -> dict[tuple[str, Any], Scores]:
        """By the kind of shock, and the series or the state that it strikes."""
        raise TypeError(f"{type(self.model).__name__} has no auxiliary residuals. See residuals().")

    def auxiliary_residuals(self) -> pd.DataFrame:
        """The t-statistic that an outlier or a break would have in each period (Harvey and Koopman
        1992), for a `Structural` or a `SARIMAX`. A break is dated by the first period after it.

        Returns:
            A row for each period, and columns ("outlier", series) and ("break", level or slope).
        """
        columns = {name: own.table()["statistic"] for name, own in self._auxiliary().items()}
        return pd.DataFrame(columns, self._times).rename_axis(columns=["kind", "variable"])

    def outliers(self, threshold: float = 3.0) -> pd.DataFrame:
        """The outliers and breaks among the `auxiliary_residuals`, the strongest first. A break
        shows in its neighbours too, so only the peak of a run counts.

        Args:
            threshold: the least size of a statistic. Chance alone passes 3 once in 370 periods.

        Returns:
            A row for each, by date: its "kind", "variable", "size" and "statistic".
        """
        least, parts = as_positive("threshold", threshold), []
        for (kind, name), scores in self._auxiliary().items():
            own = pd.DataFrame({"kind": kind, "variable": str(name)} | scores.table(), self._times)
            size = np.nan_to_num(np.abs(own["statistic"].to_numpy()))
            peak = (size > np.append(0, size[:-1])) & (size >= np.append(size[1:], 0))
            parts.append(own[(size > least) & (peak | (kind == "outlier"))])
        return pd.concat(parts).sort_values("statistic", key=np.abs, ascending=False)
