"""The result of a `StochasticVolatility`: its volatilities, forecasts and quantiles of returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars
from jaxssm.models.common import predictive, tables
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result


def design(constant: bool, x: np.ndarray | None, periods: int) -> np.ndarray:
    """(T, k): the constant, and then the regressors."""
    own = np.zeros((periods, 0)) if x is None else np.nan_to_num(x)
    return np.column_stack([np.ones((periods, int(constant))), own])


class _Shared(Result):
    @property
    def _path_names(self) -> tuple[str, ...]:
        return "volatility", "log_volatility"

    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return False


class VolatilityEstimate(_Shared, LikelihoodResult):
    """A `LikelihoodResult` of `StochasticVolatility.fit_mle`."""

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        logs = super()._paths("log_volatility", prob, filtered)
        if name == "log_volatility":
            return logs
        var = logs["sd"].to_numpy() ** 2 / 4
        mean, *levels = (
            np.exp(logs[k].to_numpy() / 2) for k in ("mean", "lower", "upper", "median")
        )
        mean = mean * np.exp(var / 2)
        return tables.from_parts(
            [mean, mean * np.sqrt(np.expm1(var)), *levels], self._times, self.data.columns
        )


class VolatilityResult(_Shared):
    """A `Result` of `StochasticVolatility`. Its `forecast` is of the returns.

    Attributes:
        model: the one that was fitted.
    """

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        logs = (
            self._path_draws("log_volatility", True)
            if filtered
            else self._draws()["log_volatility"]
        )
        paths = np.exp(logs / 2) if name == "volatility" else logs
        return tables.from_draws(paths, self._times, self.data.columns, prob)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        from scipy import stats  # It is slow to import.

        centres, scales, df = self._future_returns(future, np.random.default_rng(0))
        returns = stats.norm(centres, scales) if df is None else stats.t(df, centres, scales)
        return predictive.log_mean_exp(returns.logpdf(actual[:, 0]))[:, None]

    def _future_volatility(self, steps: int, rng: np.random.Generator) -> np.ndarray:
        """(chains, draws, steps)."""
        draws, paths = self._draws(-1), []
        h, mean = draws["log_volatility"][..., 0], draws["mean"]
        for _ in range(steps):
            h = (
                mean
                + draws["persistence"] * (h - mean)
                + draws["spread"] * rng.normal(size=h.shape)
            )
            paths.append(h)
        return np.exp(np.stack(paths, axis=-1) / 2)

    def _future_returns(self, future: Future, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        """The centres and the scales of the returns, and their degrees of freedom or None."""
        steps, draws, x = future.steps, self._draws(-1), future.known.get("regressors")
        x = None if x is None else x[-steps:]
        centres = draws.get("coefficients", np.zeros(0)) @ design(self.model.constant, x, steps).T
        scales, df = (
            self._future_volatility(steps, rng),
            draws["df"][..., None] if "df" in draws else None,
        )
        return centres, scales if df is None else scales * np.sqrt(1 - 2 / df), df

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        rng = np.random.default_rng(seed)
        centres, scales, df = self._future_returns(future, rng)
        errors = rng.normal(size=scales.shape) if df is None else rng.standard_t(df, scales.shape)
        return (centres + scales * errors)[..., None]

    def forecast_volatility(self, steps: int, *, prob: float = 0.9, seed: int = 0) -> pd.DataFrame:
        """Bands of the returns' standard deviation in the periods after the data.

        Args:
            steps: how many periods ahead.
            prob: the probability of the bands.
            seed: of the random numbers.

        Returns:
            A table of bands, with a row for each period.
        """
        paths = self._future_volatility(as_count("steps", steps), np.random.default_rng(seed))
        return tables.from_draws(
            paths, calendars.following(self.data.index, steps), self.data.columns, prob
        )

    def quantiles(
        self,
        steps: int = 1,
        levels: Sequence[float] | float = (0.01, 0.05, 0.95, 0.99),
        *,
        regressors: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Those of each future period's return: the value at risk.

        The errors are integrated out, so that even a far tail has little noise. For a return over
        several periods, sum the paths of `sample_forecast`.

        Args:
            steps: how many periods ahead.
            levels: probabilities between 0 and 1.
            regressors: their future rows, if the model has any.
            seed: of the random numbers.

        Returns:
            A row for each period, and a column for each level.
        """
        from scipy import special  # It is slow to import.

        steps, wanted = as_count("steps", steps), np.atleast_1d(np.asarray(levels, float))
        if wanted.ndim > 1 or not ((wanted > 0) & (wanted < 1)).all():
            raise ValueError(f"levels must lie between 0 and 1, not {levels!r}.")
        future = self._future(steps, regressors=regressors)
        found = self._future_returns(future, np.random.default_rng(seed))
        centres, scales, df = (None if own is None else np.asarray(own)[..., None] for own in found)
        each = centres + scales * (
            special.ndtri(wanted) if df is None else special.stdtrit(df, wanted)
        )
        low, high = each.min(axis=(0, 1)), each.max(axis=(0, 1))
        for _ in range(24):
            middle = (low + high) / 2
            errors = (middle - centres) / scales
            below = (special.ndtr(errors) if df is None else special.stdtr(df, errors)).mean(
                (0, 1)
            ) < wanted
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return pd.DataFrame((low + high) / 2, future.periods, pd.Index(wanted, name="level"))
