"""The results of a `StochasticVolatility`: volatilities, forecasts and quantiles of returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars
from jaxssm.models.common import forecast_scores, tables
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.result import Result
from jaxssm.models.volatility.returns import mean_design

if TYPE_CHECKING:
    from jaxssm.models.volatility.model import StochasticVolatility

_NUM_BISECTIONS = 24


class _FutureReturns(NamedTuple):
    """For each draw, the distribution of the future returns given a path of their volatility.

    Attributes:
        centres, scales: they broadcast to (chains, draws, steps).
        df: the degrees of freedom of Student-t errors, (chains, draws, 1); None for normal ones.
    """

    centres: np.ndarray
    scales: np.ndarray
    df: np.ndarray | None


def _mixture_quantiles(returns: _FutureReturns, levels: np.ndarray) -> np.ndarray:
    """Returns the quantiles, (steps, levels), of the equal mixture of all draws' distributions.

    Each is found by bisection, between the least and the greatest quantile of the single draws.
    """
    from scipy import special  # It is slow to import.

    centres = returns.centres[..., None]
    scales = returns.scales[..., None]
    df = None if returns.df is None else returns.df[..., None]
    error_quantiles = special.ndtri(levels) if df is None else special.stdtrit(df, levels)
    draw_quantiles = centres + scales * error_quantiles
    low = draw_quantiles.min(axis=(0, 1))
    high = draw_quantiles.max(axis=(0, 1))
    for _ in range(_NUM_BISECTIONS):
        middle = (low + high) / 2
        errors = (middle - centres) / scales
        probabilities = special.ndtr(errors) if df is None else special.stdtr(df, errors)
        is_too_low = probabilities.mean((0, 1)) < levels
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return (low + high) / 2


class _VolatilityBase(Result):
    """What the results of `fit` and of `fit_mle` share."""

    model: "StochasticVolatility"

    @property
    def _path_names(self) -> tuple[str, ...]:
        return "volatility", "log_volatility"

    @property
    def _is_discrete(self) -> bool:
        return False


class VolatilityEstimate(_VolatilityBase, LikelihoodResult):
    """A `LikelihoodResult` of `StochasticVolatility.fit_mle`."""

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        h_table = super()._path_table("log_volatility", prob, filtered)
        if name == "log_volatility":
            return h_table
        # Here h is normal, so the volatility exp(h / 2) is lognormal.
        variance_of_log = h_table["sd"].to_numpy() ** 2 / 4
        mean = np.exp(h_table["mean"].to_numpy() / 2) * np.exp(variance_of_log / 2)
        sd = mean * np.sqrt(np.expm1(variance_of_log))
        levels = [np.exp(h_table[level].to_numpy() / 2) for level in ("lower", "upper", "median")]
        return tables.from_statistics([mean, sd, *levels], self._state_periods, self.data.columns)


class VolatilityResult(_VolatilityBase):
    """A `Result` of `StochasticVolatility`. Its `forecast` is of the returns.

    Attributes:
        model: the one that was fitted.
    """

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        if filtered:
            h = self._path_draws("log_volatility", True)
        else:
            h = self._draws()["log_volatility"]
        paths = np.exp(h / 2) if name == "volatility" else h
        return tables.from_draws(paths, self._state_periods, self.data.columns, prob)

    def _simulate_volatility(self, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Returns a future path of exp(h / 2) for each draw, (chains, draws, steps)."""
        draws = self._draws(-1)
        h = draws["log_volatility"][..., 0]
        mean = draws["mean"]
        h_by_step = []
        for _ in range(steps):
            shocks = rng.normal(size=h.shape)
            h = mean + draws["persistence"] * (h - mean) + draws["spread"] * shocks
            h_by_step.append(h)
        return np.exp(np.stack(h_by_step, axis=-1) / 2)

    def _predict_returns(self, future: Future, rng: np.random.Generator) -> _FutureReturns:
        """Gives the future returns' distribution at a simulated volatility path for each draw."""
        steps = future.steps
        draws = self._draws(-1)
        regressors = future.regressors.get("regressors")
        future_regressors = None if regressors is None else regressors[-steps:]
        design = mean_design(self.model.constant, future_regressors, steps)
        centres = draws.get("coefficients", np.zeros(0)) @ design.T
        volatility = self._simulate_volatility(steps, rng)
        if "df" not in draws:
            return _FutureReturns(centres, volatility, None)
        df = draws["df"][..., None]
        return _FutureReturns(centres, volatility * np.sqrt(1 - 2 / df), df)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        from scipy import stats  # It is slow to import.

        centres, scales, df = self._predict_returns(future, np.random.default_rng(0))
        returns = stats.norm(centres, scales) if df is None else stats.t(df, centres, scales)
        return forecast_scores.log_mean_exp(returns.logpdf(actual[:, 0]))[:, None]

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        rng = np.random.default_rng(seed)
        centres, scales, df = self._predict_returns(future, rng)
        errors = rng.normal(size=scales.shape) if df is None else rng.standard_t(df, scales.shape)
        return (centres + scales * errors)[..., None]

    def forecast_volatility(self, steps: int, *, prob: float = 0.9, seed: int = 0) -> pd.DataFrame:
        """Forecasts the returns' standard deviation in the periods after the data.

        Args:
            steps: how many periods ahead.
            prob: the probability of the bands.
            seed: of the random numbers.

        Returns:
            A table of bands, with a row for each period.
        """
        paths = self._simulate_volatility(as_count("steps", steps), np.random.default_rng(seed))
        periods = calendars.continue_index(self.data.index, steps)
        return tables.from_draws(paths, periods, self.data.columns, prob)

    def quantiles(
        self,
        steps: int = 1,
        levels: Sequence[float] | float = (0.01, 0.05, 0.95, 0.99),
        *,
        regressors: DataInput | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Gives quantiles of each future period's return: the value at risk.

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
        steps = as_count("steps", steps)
        probabilities = np.atleast_1d(np.asarray(levels, float))
        if probabilities.ndim > 1 or not ((probabilities > 0) & (probabilities < 1)).all():
            raise ValueError(
                f"levels must lie between 0 and 1, as one number or a flat list, not {levels!r}."
            )
        future = self._read_future(steps, regressors=regressors)
        returns = self._predict_returns(future, np.random.default_rng(seed))
        quantiles = _mixture_quantiles(returns, probabilities)
        return pd.DataFrame(quantiles, future.periods, pd.Index(probabilities, name="level"))
