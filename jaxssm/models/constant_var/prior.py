"""`Minnesota`: the settings of a `VAR`'s prior, and how they meet its data."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_positive
from jaxssm.spec.arrays import as_floats
from jaxssm.var.gap_plan import Aggregation, interpolate_gaps
from jaxssm.var.minnesota import MinnesotaTerms, build_minnesota_terms, estimate_scales

# A setting for each series: one number for all, a list in the columns' order, or a dict by column.
BySeries: TypeAlias = float | Sequence[float] | Mapping[Hashable, float]

# Under own_lag="auto", a series is taken for a level if its first autocorrelation passes this.
_LEVEL_AUTOCORRELATION = 0.8
# A series whose first autocorrelation is below this is plainly no random walk.
_GROWTH_AUTOCORRELATION = 0.5
# A series whose own autoregression leaves less than this share of its variance has no errors.
_EXACT_FIT_SHARE = 1e-20


def _read_by_series(name: str, setting: BySeries | np.ndarray | pd.Series) -> BySeries:
    """Returns a setting as plain floats, or raises unless they are finite."""
    if isinstance(setting, Mapping | pd.Series):
        numbers = _read_by_series(name, [number for _, number in setting.items()])
        assert isinstance(numbers, list)
        return dict(zip(setting.keys(), numbers, strict=True))
    values = np.asarray(as_floats(name, setting), float)
    if values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must be a finite number, a list with one for each series, or a dict by "
            f"column, not {setting!r}."
        )
    return values.tolist()


def _match_columns(
    name: str, setting: BySeries, columns: pd.Index, defaults: np.ndarray
) -> np.ndarray:
    """Returns a setting for each column. Those that a dict leaves out take their defaults."""
    if isinstance(setting, Mapping):
        unknown_labels = [label for label in setting if label not in columns]
        if unknown_labels:
            raise ValueError(f"{name} names {unknown_labels}, but the series are {list(columns)}.")
        pairs = zip(columns, defaults, strict=True)
        return np.array([setting.get(label, default) for label, default in pairs])
    if np.shape(setting) not in ((), (len(columns),)):
        raise ValueError(
            f"{name} has {np.size(setting)} numbers, but there are {len(columns)} series: "
            f"{list(columns)}. Give one for each, or a dict by column."
        )
    return np.full(len(columns), setting)


def _first_autocorrelations(frame: pd.DataFrame) -> np.ndarray:
    """Returns each series' correlation with its previous value, by ranks, against outliers."""
    return np.array([column.dropna().rank().autocorr() for _, column in frame.items()])


@dataclasses.dataclass(frozen=True, repr=False)
class Minnesota:
    """The prior of a `VAR`, which shrinks each series towards a random walk, or towards noise.

    The coefficient of lag l of series j in equation i has the prior standard deviation
    tightness × σ[i] / (l √scales[j]), where σ[i] is that of the equation's errors. The intercept
    and any regressors are all but free (Giannone, Lenza and Primiceri 2015).

    `own_lag` and `scales` take one number, a list in the order of the columns, or a dict by column.

    Args:
        tightness: smaller values shrink more. By default it is learnt from the data, under a gamma
            prior with mode 0.2 and standard deviation 0.4. With stochastic volatility two are
            learnt: "tightness" for a series' own lags, and "cross_tightness" for the others.
        own_lag: the prior mean of each series' first own lag. **The default of one assumes data in
            levels.** Give zero for a growth rate. "auto" gives one to each series whose first
            autocorrelation is above 0.8, and zero to the others.
        scales: the variance of each series' errors, as the prior expects it. By default it is that
            of the series' own autoregression.
        sum_of_coefficients: the tightness of the prior that each series in levels has a unit root
            of its own. One is usual. By default it is left out.
        single_unit_root: that of the prior that, if all series stand at their first values, they
            stay there. It allows for cointegration. One is usual. By default it is left out.

    Example:
        >>> import jaxssm
        >>> jaxssm.models.Minnesota(own_lag={"growth": 0}, sum_of_coefficients=1)
        Minnesota(own_lag={'growth': 0.0}, sum_of_coefficients=1.0)
    """

    tightness: float | None = None
    own_lag: BySeries | str = 1.0
    scales: BySeries | None = None
    sum_of_coefficients: float | None = None
    single_unit_root: float | None = None

    def __post_init__(self) -> None:
        settings: dict[str, object] = {}
        for name in "tightness", "sum_of_coefficients", "single_unit_root":
            number = getattr(self, name)
            if isinstance(number, bool):
                raise TypeError(f"{name} must be a positive number or None, not {number}.")
            settings[name] = None if number is None else float(as_positive(name, number))
        if not isinstance(self.own_lag, str):
            settings["own_lag"] = _read_by_series("own_lag", self.own_lag)
        elif self.own_lag != "auto":
            raise ValueError(f'own_lag must be numbers or "auto", not {self.own_lag!r}.')
        if self.scales is not None:
            settings["scales"] = _read_by_series("scales", self.scales)
            if (pd.Series(settings["scales"]) <= 0).any():
                raise ValueError(f"scales are variances, and must be positive, not {self.scales}.")
        for name, setting in settings.items():
            object.__setattr__(self, name, setting)

    def __repr__(self) -> str:
        arguments = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        ]
        return f"Minnesota({', '.join(arguments)})"

    def _own_lags(self, frame: pd.DataFrame) -> np.ndarray:
        """Returns the prior mean of each series' first own lag."""
        if isinstance(self.own_lag, str):
            return np.where(_first_autocorrelations(frame) > _LEVEL_AUTOCORRELATION, 1.0, 0.0)
        return _match_columns("own_lag", self.own_lag, frame.columns, np.ones(frame.shape[1]))

    def _build_terms(
        self, frame: pd.DataFrame, exogenous: np.ndarray, lags: int, aggregation: Aggregation
    ) -> MinnesotaTerms:
        """Returns the prior's arrays for these data."""
        y = frame.to_numpy()
        scales = estimate_scales(y, lags, aggregation)
        if self.scales is not None:
            scales = _match_columns("scales", self.scales, frame.columns, scales)
        is_exact = scales <= _EXACT_FIT_SHARE * np.nanvar(y, axis=0)
        if is_exact.any():
            raise ValueError(
                f"Column {frame.columns[is_exact][0]!r} follows exactly from its own past, as a "
                "trend does, so it has no errors. Pass it in regressors= instead."
            )
        return build_minnesota_terms(
            interpolate_gaps(y, lags, aggregation),
            exogenous,
            lags,
            self._own_lags(frame),
            scales,
            self.sum_of_coefficients,
            self.single_unit_root,
        )

    def _describe_centre(self, frame: pd.DataFrame) -> str:
        """Returns a note on what the prior assumes of these series, with any doubt about it."""
        own_lags = self._own_lags(frame)
        if not own_lags.any():
            note = "The prior shrinks every series towards white noise, which suits growth rates."
        elif (own_lags == 1).all():
            note = "The prior shrinks every series towards a random walk, which suits levels."
        else:
            groups = [
                f"{mean:g} for {list(frame.columns[own_lags == mean])}"
                for mean in np.unique(own_lags)
            ]
            note = f"The prior mean of the first own lag is {', and '.join(groups)}."
        is_doubtful = (own_lags == 1) & (_first_autocorrelations(frame) < _GROWTH_AUTOCORRELATION)
        if is_doubtful.any():
            note += (
                f" But {list(frame.columns[is_doubtful])} have little memory, as growth rates do: "
                'for them pass prior=Minnesota(own_lag="auto").'
            )
        return note
