"""The results of a `Structural` with a family: its expected values and forecasts, on the data's
scale."""

from statistics import NormalDist
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.models.common import predictive, tables
from jaxssm.models.common.result import Result
from jaxssm.models.structural import checks, known
from jaxssm.models.structural.families import FAMILIES, Family
from jaxssm.models.structural.result import StructuralDraws, StructuralEstimate
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import padded, shared_count

_DRAWS = 20_000  # behind a quantile of a forecast


def _log_density(name: str, signal: Any, size: Any, values: Any, y: Any) -> Any:
    found = FAMILIES[name].density(signal, size, values)
    return found.log_prob(y + 0 * signal)


class _WithFamily(Result):
    model: Any
    _fitted_path = "mean"

    @property
    def _family(self) -> Family:
        return FAMILIES[self.model.family]

    @property
    def _is_discrete(self) -> bool:
        return self._family.is_discrete

    def _sizes(self) -> np.ndarray:
        return known.sizes(self._known, self.data.shape)

    def _future_sizes(self, steps: int, **given: Any) -> np.ndarray:
        return known.future_sizes(
            self.model.family, self._known, given, self.data, self._future(steps)
        )

    def _mixed(self, mean: Any, var: Any, size: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under a normal signal: the mean of the data, that mean's variance and the rest of
        theirs."""
        points, weights = np.polynomial.hermite_e.hermegauss(48)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            signal = mean + np.sqrt(np.maximum(var, 0)) * points[:, None, None]
            means, variances = self._family.moments(signal, size, self._point())
            centre = np.average(means, 0, weights)
            return (
                centre,
                np.average((means - centre) ** 2, 0, weights),
                np.average(variances, 0, weights),
            )

    def _known_after(  # type: ignore[override]
        self, new: pd.DataFrame, regressors: Any = None, exposure: Any = None, trials: Any = None
    ) -> dict[str, np.ndarray]:
        given, shared = {"exposure": exposure, "trials": trials}, cast(Any, super())
        rows = shared._known_after(new, regressors)
        own = self.model.family, self._known, given, self.data, new.index, new.notna().to_numpy()
        sizes = np.vstack([self._sizes(), known.future_sizes(*own)])
        return rows | ({self._family.size: sizes} if self._family.size else {})

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Pearson's residuals, with the signal integrated out."""
        signal, var, _ = self._at_point(checks.predictions)  # type: ignore[attr-defined]
        centre, spread, noise = self._mixed(signal, var, self._sizes())
        return centre, (self.data.to_numpy() - centre) / np.sqrt(spread + noise)

    def _mixture(
        self, actual: np.ndarray, signal: np.ndarray, size: Any, values: Any
    ) -> np.ndarray:
        """The log-density of some values, over draws of their signal."""
        length = shared_count(len(actual))
        size, y = (padded(np.nan_to_num(own, nan=1), length) for own in (size, actual))
        logs = run(_log_density, self.model.family, padded(signal, length, axis=2), size, values, y)
        return predictive.log_mean_exp(np.asarray(logs)[:, :, : len(actual)]) + 0 * actual

    def _observed(self, seed: int, signal: np.ndarray, size: Any, values: Any) -> np.ndarray:
        with np.errstate(over="ignore", divide="ignore"):
            mean = self._family.moments(signal, size, values)[0]
        return self._family.draw(np.random.default_rng(seed), mean, size, values).astype(float)


class FamilyDraws(_WithFamily, StructuralDraws):
    """A `Result` of `Structural.fit` with a family."""

    def _values(self) -> dict[str, np.ndarray]:
        return {name: own[:, :, None] for name, own in self._draws(-1).items()}

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        if name != "mean":
            return super()._paths(name, prob)
        means = self._family.moments(self._path_draws("signal"), self._sizes(), self._values())[0]
        return tables.from_draws(means, self._times, self.data.columns, prob)

    def _forecast_draws(  # type: ignore[override]
        self,
        steps: int,
        seed: int,
        regressors: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> np.ndarray:
        size = self._future_sizes(steps, exposure=exposure, trials=trials)
        signal = super()._forecast_draws(steps, seed, regressors)
        return self._observed(seed, signal, size, self._values())

    def _log_scores(self, actual: np.ndarray, regressors: Any = None, **sizes: Any) -> np.ndarray:  # type: ignore[override]
        signal = super()._forecast_draws(len(actual), 0, regressors)
        return self._mixture(
            actual, signal, self._future_sizes(len(actual), **sizes), self._values()
        )


class FamilyEstimate(_WithFamily, StructuralEstimate):
    """A `LikelihoodResult` of `Structural.fit_mle` with a family. Its signal is the Gaussian of the
    Laplace approximation."""

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        if name != "mean":
            return super()._paths(name, prob)
        (mean, var), size = self._moments(self._form(), "signal"), self._sizes()
        centre, spread, _ = self._mixed(mean, var, size)
        levels = [
            self._family.moments(own, size, self.params)[0]
            for own in tables.normal_levels(mean, var, prob)
        ]
        return tables.from_parts([centre, spread**0.5, *levels], self._times, self.data.columns)

    def _forecast_draws(  # type: ignore[override]
        self,
        steps: int,
        seed: int,
        regressors: Any = None,
        exposure: Any = None,
        trials: Any = None,
        num_samples: int = 1000,
    ) -> np.ndarray:
        size = self._future_sizes(steps, exposure=exposure, trials=trials)
        signal = super()._forecast_draws(
            steps, seed, regressors, as_count("num_samples", num_samples)
        )
        return self._observed(seed, signal, size, self.params)

    def _forecast_table(  # type: ignore[override]
        self,
        steps: int,
        prob: float,
        regressors: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        size = self._future_sizes(steps, exposure=exposure, trials=trials)
        mean, var = self._moments(self._form(steps, regressors), "signal", steps)
        centre, spread, noise = self._mixed(mean, var, size)
        normals = np.random.default_rng(1).normal(size=(_DRAWS // 2, 1, 1))
        signal = mean + np.sqrt(np.maximum(var, 0)) * np.concatenate([normals, -normals])
        levels = tables.levels_of(
            self._observed(0, signal, size, self.params), prob, self._is_discrete
        )
        return tables.from_parts(
            [centre, np.sqrt(spread + noise), *levels], self._future(steps), self.data.columns
        )

    def _scored(self, actual: np.ndarray, prob: float, **options: Any) -> dict[str, np.ndarray]:
        steps, table = len(actual), self._forecast_table(len(actual), prob, **options)
        mean, var = self._moments(self._form(steps, options.pop("regressors")), "signal", steps)
        size, levels = (
            self._future_sizes(steps, **options),
            (np.arange(_DRAWS // 5) + 0.5) / (_DRAWS // 5),
        )
        signal = (
            mean + np.sqrt(var) * np.vectorize(NormalDist().inv_cdf)(levels)[None, :, None, None]
        )
        with self._computing():
            logs = self._mixture(actual, signal, size, self._point())
        crps = predictive.crps_of_draws(actual, self._observed(0, signal, size, self.params))
        return {k: table[k].to_numpy() for k in tables.STATISTICS} | {
            "crps": crps,
            "log_score": logs,
        }
