"""The result of a `StochasticVolatility`: its volatilities, forecasts and quantiles of returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.labelled import idata
from jaxssm.mcmc.completion import redrawn
from jaxssm.models.common import predictive, tables, var
from jaxssm.models.common.fit import Inputs
from jaxssm.models.common.single import OneSeriesResult
from jaxssm.models.volatility.sampler import volatility_model
from jaxssm.programs.lengths import shared_length


def design(constant: bool, x: np.ndarray | None, periods: int) -> np.ndarray:
    """(T, k): the constant, and then the regressors."""
    own = np.zeros((periods, 0)) if x is None else np.nan_to_num(x)
    return np.column_stack([np.ones((periods, int(constant))), own])


def _path_of_draw(y: Any, x: Any, key: Any, draw: dict[str, Any]) -> Any:
    return redrawn(key, volatility_model(draw, x), y)


class VolatilityResult(OneSeriesResult):
    """A `Result` of `StochasticVolatility`. Its `forecast` is of the returns.

    Attributes:
        model: the one that was fitted.
    """

    _path_names = ("volatility", "log_volatility")

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        logs = self._joint["log_volatility"].values
        paths = np.exp(logs / 2) if name == "volatility" else logs
        return tables.from_draws(paths, self._times, self.data.columns, prob)

    def _design(self, inputs: Inputs) -> np.ndarray:
        return design(self.model.constant, inputs.known.get("regressors"), len(inputs.frame))

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = (self._design(self._inputs) @ self._point().get("coefficients", np.zeros(0)))[
            :, None
        ]
        logs = self._joint["log_volatility"].values.mean(axis=(0, 1))
        return fitted, (self.data.to_numpy() - fitted) * np.exp(-logs / 2)

    def _state_space(self, values: dict[str, Any]) -> tuple[Any, Any]:
        return volatility_model(values, self._design(self._inputs)), self.data.to_numpy()

    def _priors(self) -> dict[str, Any]:
        return self.model._statement(self._inputs).priors

    def _given(self, inputs: Inputs) -> Any:
        frame, draws = inputs.frame, self._draws(-1)
        length = shared_length(len(frame), steps=8)
        shared = var.with_gaps_after(frame.to_numpy(), self._design(inputs), length)
        draws["log_volatility"] = self._map(_path_of_draw, shared, draws)[:, :, : len(frame)]
        posterior = self.model._axes(frame).group(frame, draws, idata.DRAWS)
        return self._with_groups(inputs, {"posterior": posterior})

    def _log_scores(self, actual: np.ndarray, regressors: Any = None) -> np.ndarray:  # type: ignore[override]
        from scipy import stats  # It is slow to import.

        centres, scales, df = self._future_returns(
            len(actual), np.random.default_rng(0), regressors
        )
        own = stats.norm(centres, scales) if df is None else stats.t(df, centres, scales)
        return predictive.log_mean_exp(own.logpdf(actual[:, 0]))[:, None]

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

    def _future_returns(self, steps: int, rng: Any, regressors: Any) -> tuple[Any, Any, Any]:
        """The centres and the scales of the returns, and their degrees of freedom or None."""
        x, draws = self._future_rows(steps, regressors), self._draws(-1)
        centres = draws.get("coefficients", np.zeros(0)) @ design(self.model.constant, x, steps).T
        scales, df = (
            self._future_volatility(steps, rng),
            draws["df"][..., None] if "df" in draws else None,
        )
        return centres, scales if df is None else scales * np.sqrt(1 - 2 / df), df

    def _forecast_draws(self, steps: int, seed: int, regressors: Any = None) -> np.ndarray:  # type: ignore[override]
        rng = np.random.default_rng(seed)
        centres, scales, df = self._future_returns(steps, rng, regressors)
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
        return tables.from_draws(paths, self._future(steps), self.data.columns, prob)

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
        found = self._future_returns(steps, np.random.default_rng(seed), regressors)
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
        return pd.DataFrame((low + high) / 2, self._future(steps), pd.Index(wanted, name="level"))
