"""How well a fitted model describes its data: residuals, their tests, outliers and breaks."""

import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import as_count, as_positive
from jaxssm.models.common import residual_tests, state_programs
from jaxssm.models.common.paths import PathMethods
from jaxssm.models.common.state_programs import Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ShockScores(NamedTuple):
    """The log-likelihood's slope and curvature in the size of a shock in each period, (T,)."""

    slope: np.ndarray
    curvature: np.ndarray

    def estimate_shocks(self) -> dict[str, np.ndarray]:
        """Returns each shock's "size", slope / curvature, and its t "statistic", slope /
        √curvature. Both are NaN where the data say next to nothing of the shock."""
        typical_curvature = np.quantile(self.curvature, 0.95)
        curvature = np.where(self.curvature > 1e-7 * typical_curvature, self.curvature, np.nan)
        return {"size": self.slope / curvature, "statistic": self.slope / curvature**0.5}


class DiagnosticMethods(PathMethods):
    """A result's residuals and their tests. After MCMC they are at the posterior mean of the
    parameters."""

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the fitted values and the standardised residuals, each (periods, series), for
        the periods that have states."""
        self._check_filter()
        y = self._specification.y
        num_states = len(self._specification.layout.state_names)
        problem = self._problem(4 * num_states**2)
        predicted, _, padded_residuals = self._run_at_estimate(
            state_programs.filtered_moments, problem
        )
        predicted = predicted.rows(0, len(y))
        residuals = np.asarray(padded_residuals)[: len(y)]
        if self._is_non_gaussian:  # Its residuals are Pearson's, with the signal integrated out.
            mean, var_of_mean, noise_var = self._data_moments(predicted)
            is_unknown = self._mark_unknown("mean") | self._is_vague(predicted, mean)
            mean = np.where(is_unknown, np.nan, mean)
            return mean, (y - mean) / np.sqrt(var_of_mean + noise_var)
        # States that are unknown one by one may have a known sum. A residual shows that, unless a
        # value of the same period has been used up in determining a diffuse state.
        is_used_up = (np.isnan(residuals) & ~np.isnan(y)).any(axis=1, keepdims=True)
        masked_mean, _ = predicted.path("signal")
        is_determined = ~np.isnan(masked_mean) | ~(np.isnan(residuals) | is_used_up)
        unmasked_mean, _ = predicted._replace(cov=None).path("signal")
        is_known = is_determined & ~self._mark_unknown("signal")
        return np.where(is_known, unmasked_mean, np.nan), residuals

    def _is_vague(self, predicted: Moments, mean: np.ndarray) -> np.ndarray:
        """Returns a mask of where the states are so little known, as just after a diffuse start,
        that the data's mean is all in a far tail. It is then far above its value at the states'
        centre, and above all the data so far."""
        central_signal, _ = predicted.path("signal")
        (central_means,) = self._observe_signals(
            "mean", central_signal[None, None], None, self._point_estimate()
        )
        typical = central_means[0, 0]
        running_max = pd.DataFrame(np.abs(self._specification.y)).cummax().ffill()
        largest_so_far = running_max.shift().to_numpy()
        margin = 1 if self._is_discrete else 0  # The counts so far may all be zero.
        return (
            (typical > 0)
            & (mean > 100 * typical)
            & (mean > 10 * np.fmax(largest_so_far, typical) + margin)
        )

    @functools.cached_property
    def _fitted_and_residuals(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The fitted values and the residuals as tables like the data. In a blind spot the fitted
        value is the certain count or NaN, and the residual is NaN."""
        fitted, residuals = self._predict_one_step()
        is_blind, blind_values = self._blind_cells()

        def as_table(rows: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame(rows, self._state_periods, self.data.columns).reindex(
                self.data.index
            )

        return (
            as_table(np.where(is_blind, blind_values, fitted)),
            as_table(np.where(is_blind, np.nan, residuals)),
        )

    def fitted(self) -> pd.DataFrame:
        """Returns each value's prediction from the periods before it. A `TVPVAR` takes its paths
        from all the data, and so does a NumPyro model for its sites in the plate "time".

        Returns:
            A table like the data, with NaN until the diffuse states are determined.
        """
        fitted, _ = self._fitted_and_residuals
        return fitted.copy()

    def residuals(self) -> pd.DataFrame:
        """Returns the errors of `fitted`, divided by their standard deviations. In a `Structural`
        or a linear Gaussian model of your own, each series is also conditioned on the series before
        it in the same period.

        Returns:
            A table like the data, with NaN in the gaps and where a value is used up in determining
            a diffuse state.
        """
        _, residuals = self._fitted_and_residuals
        return residuals.copy()

    @property
    def _shortest_season(self) -> float:
        """The length of the model's shortest season, or zero if it has none."""
        return min(filter(np.isfinite, self.model.seasonal_periods), default=0)

    def diagnostics(self, lags: int | None = None, fitted_params: int = 0) -> pd.DataFrame:
        """Tests the `residuals`. A small p-value, in a column that ends in "_p", speaks against
        the model.

        Args:
            lags: the lags of the Ljung–Box test. By default two seasons, or ten; but at most a
                fifth of the residuals.
            fitted_params: subtracted from that test's degrees of freedom. For an ARIMA the usual
                number is that of its AR and MA coefficients; zero makes the test cautious.

        Returns:
            A row for each series: "ljung_box" for serial correlation, "jarque_bera" for normality,
            and "heteroskedasticity", the variance of the last third over that of the first.
        """
        lags = None if lags is None else as_count("lags", lags)
        fitted_params = as_count("fitted_params", fitted_params, 0)
        residuals = self.residuals()
        return residual_tests.tabulate_tests(residuals, lags, self._shortest_season, fitted_params)

    def plot_diagnostics(self, series: Hashable = None, lags: int | None = None) -> "Figure":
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
        residuals = self.residuals()[series]
        if lags is None:
            lags = residual_tests.default_lags(residuals.count(), self._shortest_season)
        else:
            lags = as_count("lags", lags)
        correlations, _ = residual_tests.autocorrelations(residuals.to_numpy(), lags)
        return plots.plot_residual_checks(residuals, correlations)

    def _shock_scores(self) -> dict[tuple[str, Hashable], ShockScores]:
        """Returns the scores of shocks, by their kind and the series or state that they strike."""
        raise TypeError(f"{type(self.model).__name__} has no auxiliary residuals. See residuals().")

    def auxiliary_residuals(self) -> pd.DataFrame:
        """Returns the t-statistic that an outlier or a break would have in each period (Harvey and
        Koopman 1992), for a `Structural` or a `SARIMAX`. A break is dated by the first period after
        it.

        Returns:
            A row for each period, and columns ("outlier", series) and ("break", level or slope).
        """
        columns = {
            shock: scores.estimate_shocks()["statistic"]
            for shock, scores in self._shock_scores().items()
        }
        return pd.DataFrame(columns, self._state_periods).rename_axis(columns=["kind", "variable"])

    def outliers(self, threshold: float = 3.0) -> pd.DataFrame:
        """Lists the outliers and breaks among the `auxiliary_residuals`, the strongest first. A
        break shows in its neighbours too, so only the peak of a run counts.

        Args:
            threshold: the absolute value that a statistic must pass. Chance alone passes 3 once in
                370 periods.

        Returns:
            A row for each, by date: its "kind", "variable", "size" and "statistic".
        """
        threshold = as_positive("threshold", threshold)
        findings = []
        for (kind, variable), scores in self._shock_scores().items():
            labels = {"kind": kind, "variable": str(variable)}
            shocks = pd.DataFrame(labels | scores.estimate_shocks(), self._state_periods)
            strength = np.nan_to_num(np.abs(shocks["statistic"].to_numpy()))
            is_listed = strength > threshold
            if kind != "outlier":
                is_listed &= strength > np.append(0, strength[:-1])
                is_listed &= strength >= np.append(strength[1:], 0)
            findings.append(shocks[is_listed])
        return pd.concat(findings).sort_values("statistic", key=np.abs, ascending=False)
