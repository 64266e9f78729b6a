"""Parts of a time series that add up to a `LinearGaussian`.

    model = (Trend(0.1, 0.01) + Seasonal(12, 0.05)).build(obs_var=1.0)

A parameter may be a number, an array or a traced value. One that is left out, or given as a
NumPyro prior, is filled in by `build(params)` or estimated by `jaxssm.models.Structural`. Its
name there is the component's name, an underscore and the argument's: "seasonal_var".

A variance may vary in time, as `Level(var)` with `var` of shape (T,). Its row t is that of the step
from t to t + 1.

Every component also takes these keywords:

- `name`: the prefix of its states and parameters.
- `shared`: with several series, whether all share one copy (the default) or each has a separate
  one. A parameter of separate copies may have a leading axis with a value for each series.
- `correlated`: each series has a separate copy, and their disturbances are correlated. A variance
  is then a covariance, (n, n) or (T, n, n).
- `loadings`: (n,), how much of a shared component each series gets.
- `initial`: (mean, variance) of independent first states, in place of the default start.
"""

import copy
import numbers
from typing import Any

import numpy as np

from jaxssm.aliases import AnyArray, DataInput
from jaxssm.labelled.regressors import Regressors, as_regressors
from jaxssm.labelled.rounding import zero_rounding_errors
from jaxssm.programs.trees import array_namespace, is_traced
from jaxssm.spec.arrays import check_finite
from jaxssm.spec.component import Component, Parameter, ParameterInput
from jaxssm.spec.component_arguments import (
    as_orders,
    as_whole_number,
    is_damped,
    make_lag_parameters,
)
from jaxssm.spec.polynomials import differencing_polynomial, lag_polynomials, pad_last_axis
from jaxssm.spec.sums import Sum
from jaxssm.spec.transitions import companion_matrix, name_with_lags, rotation_matrix

__all__ = [
    "ARIMA",
    "ARMA",
    "Cycle",
    "Level",
    "Regression",
    "Seasonal",
    "Sum",
    "Trend",
    "TrigSeasonal",
]


_NO_COEFFICIENTS = np.zeros(0)
_MAX_DIFFERENCES = 20


class Level(Component):
    """A random walk whose steps have variance `var`, from a diffuse start.

    Args:
        var: a number, or (T,). Zero gives a constant.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.

    Example:
        >>> from jaxssm.components import Level, Seasonal
        >>> (Level(0.1) + Seasonal(4, 0.0)).build(obs_var=1.0).state_names
        ('level', 'seasonal', 'seasonal_lag1', 'seasonal_lag2')
    """

    def __init__(self, var: ParameterInput = None, *, name: str = "level", **options: Any) -> None:
        super().__init__([name], [1.0], {"var": Parameter("variance", var)}, name=name, **options)

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        return np.eye(1), values["var"][..., None]


class Trend(Component):
    """A level that moves by a slope, both random walks, from a diffuse start.

    `level_var=0` gives a smooth trend, and `slope_var=0` a random walk with a fixed drift.

    Args:
        level_var: the variance of the level's steps, apart from the slope.
        slope_var: the variance of the slope's steps.
        damping: the share of the slope left after a step; None to estimate it. With any but the
            plain number 1, the slope is stationary about zero, and forecasts level off.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        level_var: ParameterInput = None,
        slope_var: ParameterInput = None,
        *,
        damping: ParameterInput = 1,
        name: str = "trend",
        **options: Any,
    ) -> None:
        parameters = {
            "level_var": Parameter("variance", level_var),
            "slope_var": Parameter("variance", slope_var),
        }
        if is_damped("trend", damping):
            parameters["damping"] = Parameter("damping", damping)
            self._start = "diffuse", "stationary"
        states = [f"{name}_level", f"{name}_slope"]
        super().__init__(states, [1.0, 0.0], parameters, name=name, **options)

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        variances = array_namespace(values).stack(
            [values["level_var"], values["slope_var"]], axis=-1
        )
        damping = values.get("damping", np.ones(()))[..., None, None]
        return np.array([[1.0, 1.0], [0.0, 0.0]]) + damping * np.diag([0.0, 1.0]), variances


class Seasonal(Component):
    """Effects whose sum over `period` steps is noise of variance `var`, from a diffuse start.

    For a long or fractional period, or a smooth pattern, choose `TrigSeasonal`.

    Args:
        period: in steps, a whole number: 12 for months.
        var: a number, or (T,). Zero gives a fixed pattern.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self, period: int, var: ParameterInput = None, *, name: str = "seasonal", **options: Any
    ) -> None:
        period = as_whole_number("The period of a dummy seasonal", period, 2)
        self._rhythm = (float(period),)
        states = name_with_lags(name, period - 1)
        parameters = {"var": Parameter("variance", var)}
        super().__init__(states, np.eye(1, len(states))[0], parameters, name=name, **options)

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        return companion_matrix(-np.ones(len(self._states))), values["var"][..., None]


class TrigSeasonal(Component):
    """Waves of period `period` / j, whose coefficients drift with variance `var`. Diffuse start.

    Args:
        period: in steps; it need not be whole.
        var: a number, or (T,). Zero gives a fixed pattern.
        harmonics: how many waves, j = 1, 2, …; by default all period / 2. A wave of period two has
            one state, and the others two.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        period: float,
        var: ParameterInput = None,
        *,
        harmonics: int | None = None,
        name: str = "seasonal",
        **options: Any,
    ) -> None:
        if not isinstance(period, numbers.Real) or not 2 <= float(period) < np.inf:
            raise ValueError(f"The period of a seasonal must be at least 2, not {period!r}.")
        max_waves = int(period // 2)
        num_waves = as_whole_number("harmonics", max_waves if harmonics is None else harmonics, 1)
        if num_waves > max_waves:
            raise ValueError(
                f"A period of {period} has at most {max_waves} harmonics, not {num_waves}."
            )
        size = 2 * num_waves - 1 if 2 * num_waves == period else 2 * num_waves
        self._rhythm = (float(period),)
        states = [f"{name}_{j}{star}" for j in range(1, num_waves + 1) for star in ("", "*")]
        design = np.tile([1.0, 0.0], num_waves)
        parameters = {"var": Parameter("variance", var)}
        super().__init__(states[:size], design[:size], parameters, name=name, **options)

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        size = len(self._states)
        num_waves = (size + 1) // 2
        (period,) = self._rhythm
        rotations = rotation_matrix(2 * np.pi * np.arange(1, num_waves + 1) / period)
        diagonal_blocks = rotations[:, :, None] * np.eye(num_waves)[:, None, :, None]
        transition = diagonal_blocks.reshape(2 * num_waves, -1)
        return transition[:size, :size], values["var"][..., None] * np.ones(size)


class Cycle(Component):
    """A damped wave driven by noise of variance `var`, from its stationary distribution.

    Args:
        period: in steps; it need not be whole.
        damping: the share of the amplitude left after a step. The plain number 1 gives an undamped
            cycle with a diffuse start.
        var: the variance of the noise of each of its two states.
        frequency: in radians a step, in place of `period`.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        period: ParameterInput = None,
        damping: ParameterInput = None,
        var: ParameterInput = None,
        *,
        frequency: ParameterInput = None,
        name: str = "cycle",
        **options: Any,
    ) -> None:
        if period is not None and frequency is not None:
            raise ValueError("Give a cycle its period or its frequency, not both.")
        kind, timing = ("frequency", frequency) if period is None else ("period", period)
        if isinstance(period, numbers.Real) and not float(period) >= 2:
            raise ValueError(f"The period of a cycle must be at least 2, not {period!r}.")
        parameters = {
            kind: Parameter(kind, timing),
            "damping": Parameter("damping", damping),
            "var": Parameter("variance", var),
        }
        self._rhythm = (float(period) if isinstance(period, numbers.Real) else np.nan,)
        self._start = "stationary" if is_damped("cycle", damping) else "diffuse"
        super().__init__([name, f"{name}*"], [1.0, 0.0], parameters, name=name, **options)

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        angle = 2 * np.pi / values["period"] if "period" in values else values["frequency"]
        transition = values["damping"][..., None, None] * rotation_matrix(angle)
        return transition, values["var"][..., None] * np.ones(2)


class ARMA(Component):
    """u[t] = Σ ar[i] u[t−1−i] + e[t] + Σ ma[j] e[t−1−j], from its stationary distribution.

    The states are lags of the autoregression that the moving average is then applied to.

    Args:
        ar: (p,), stationary.
        ma: (q,).
        var: the variance of e[t].
        order: (p, q), for coefficients that are left out.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    _start = "stationary"

    def __init__(
        self,
        ar: ParameterInput = None,
        ma: ParameterInput = None,
        var: ParameterInput = None,
        *,
        order: tuple[int, int] | None = None,
        name: str = "arma",
        **options: Any,
    ) -> None:
        if order is not None and (np.ndim(order) != 1 or len(order) != 2):
            raise ValueError(
                f"order must be a pair (p, q), not {order!r}. For an order (p, d, q) with "
                "differences, use ARIMA."
            )
        orders = (None, None) if order is None else as_orders("order", order)
        parameters = make_lag_parameters(name, {"ar": ar, "ma": ma}, orders)
        p = parameters["ar"].shape[0] if "ar" in parameters else 0
        q = parameters["ma"].shape[0] if "ma" in parameters else 0
        parameters["var"] = Parameter("variance", var)
        states = name_with_lags(name, max(p, q + 1))
        super().__init__(states, np.eye(1, len(states))[0], parameters, name=name, **options)

    def _design_row(self, values: dict[str, AnyArray]) -> AnyArray:
        return self._design + pad_last_axis(
            values.get("ma", _NO_COEFFICIENTS), 1, len(self._states)
        )

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        ar = pad_last_axis(values.get("ar", _NO_COEFFICIENTS), 0, len(self._states))
        return companion_matrix(ar), values["var"][..., None]


class ARIMA(Component):
    """A series whose differences are a seasonal ARMA, with the signs of `ARMA` and of R.

        (1 − Σ ar B)(1 − Σ seasonal_ar Bˢ)(1 − B)ᵈ(1 − Bˢ)ᴰ u = (1 + Σ ma B)(1 + Σ seasonal_ma Bˢ) e

    The states are those of an `ARMA`, and then the last d + sD values of u, which start diffuse. So
    with differences it holds a level already. For an ARIMA alone, `models.SARIMAX` is faster.

    Args:
        order: (p, d, q).
        seasonal_order: (P, D, Q, s).
        ar: (p,).
        ma: (q,).
        seasonal_ar: (P,).
        seasonal_ma: (Q,).
        var: the variance of e.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        order: tuple[int, int, int],
        seasonal_order: tuple[int, int, int, int] | None = None,
        *,
        ar: ParameterInput = None,
        ma: ParameterInput = None,
        seasonal_ar: ParameterInput = None,
        seasonal_ma: ParameterInput = None,
        var: ParameterInput = None,
        name: str = "arima",
        **options: Any,
    ) -> None:
        if np.shape(order) != (3,):
            raise ValueError(f"order must be (p, d, q), not {order!r}.")
        if seasonal_order is not None and np.shape(seasonal_order) != (4,):
            raise ValueError(f"seasonal_order must be (P, D, Q, period), not {seasonal_order!r}.")
        p, d, q = self.order = as_orders("order", order)
        seasonal = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
        big_p, big_d, big_q, period = self.seasonal_order = as_orders("seasonal_order", seasonal)
        if big_p or big_d or big_q:
            self._rhythm = (float(as_whole_number("The period of seasonal_order", period, 2)),)
        longest_lag = max(p, q, d) + period * max(big_p, big_d, big_q)
        as_whole_number("The longest lag of an ARIMA", longest_lag, 0)
        if max(d, big_d) > _MAX_DIFFERENCES:
            raise ValueError(
                f"An ARIMA takes at most {_MAX_DIFFERENCES} differences of each kind, but d is {d} "
                f"and D is {big_d}."
            )
        coefficients = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
        parameters = make_lag_parameters(name, coefficients, (p, q, big_p, big_q))
        parameters["var"] = Parameter("variance", var)
        self._differences = differencing_polynomial(d, big_d, period)
        arma_size = max(p + period * big_p, q + period * big_q + 1)
        lag_names = name_with_lags(name, len(self._differences) + 1)[1:]
        self._start = ("stationary",) * arma_size + ("diffuse",) * len(lag_names)
        states = name_with_lags(f"{name}_arma", arma_size) + lag_names
        design = np.append(np.eye(1, arma_size), self._differences)
        super().__init__(states, design, parameters, name=name, **options)

    def _design_row(self, values: dict[str, AnyArray]) -> AnyArray:
        _, ma = lag_polynomials(values, period=self.seasonal_order[-1])
        return self._design + pad_last_axis(ma, 1, len(self._states))

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        size = len(self._states)
        ar, _ = lag_polynomials(values, period=self.seasonal_order[-1])
        companion = companion_matrix(pad_last_axis(ar, 0, size))
        # The first lag of u is the period before's u, so its row of the transition is the design.
        is_first_lag = np.arange(size)[:, None] == size - len(self._differences)
        other_rows = companion * ~is_first_lag
        transition = other_rows + is_first_lag * self._design_row(values)[..., None, :]
        return transition, values["var"][..., None]


class Regression(Component):
    """Regressors whose coefficients are states with a diffuse start.

    Args:
        x: (T,) or (T, k), or (T, n, k) if the series have different regressors. A DataFrame's
            columns name the states. `Structural` matches labelled rows to the data by label, and
            needs no value where those have a gap. `build` goes by position.
        var: the variance of each coefficient's steps, a number or (k,). Zero keeps them fixed.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self, x: DataInput, var: ParameterInput = 0.0, *, name: str = "regression", **options: Any
    ) -> None:
        self._regressors = as_regressors(f"x of {name}", x)
        design, _, labels = self._regressors
        if not 1 <= design.ndim <= 3 or not design.size:
            raise ValueError(
                f"x of {name} has shape {design.shape}: expected (T,), (T, k) or (T, n, k)."
            )
        num_columns = design.shape[-1] if design.ndim > 1 else 1
        design = zero_rounding_errors(design.reshape(len(design), -1, num_columns))
        states = [f"{name}_{label}" for label in (range(num_columns) if labels is None else labels)]
        parameters = {"var": Parameter("variance", var, (num_columns,))}
        super().__init__(states, design, parameters, name=name, **options)

    def _with_columns(self, is_kept: np.ndarray) -> "Regression":
        """Returns a copy that has only the regressors in a mask, (k,)."""
        _, rows, columns = self._regressors
        subset = copy.copy(self)
        subset._design = self._design[..., is_kept]
        subset._states = np.array(self._states)[is_kept].tolist()
        kept_columns = None if columns is None else columns[is_kept]
        subset._regressors = Regressors(subset._design, rows, kept_columns)
        var = self._parameters["var"]
        value = var.value
        if value is not None and not var.is_free and np.shape(value)[-1:] == is_kept.shape:
            value = np.asarray(value)[..., is_kept]
        kept_var = Parameter("variance", value, (int(is_kept.sum()),))
        subset._parameters = self._parameters | {"var": kept_var}
        return subset

    def _design_row(self, values: dict[str, AnyArray]) -> AnyArray:
        _, rows, columns = self._regressors
        if not is_traced(self._design) and not np.isfinite(self._design).all():
            if rows is not None and columns is not None:
                row, _, column = np.argwhere(~np.isfinite(self._design))[0]
                raise ValueError(
                    f"Regressor {columns[column]!r} has no finite value at {rows[row]}. Fill it "
                    "in, or drop the column."
                )
            check_finite(f"x of {self.name}", self._regressors.values)
        return self._design

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        return np.eye(len(self._states)), values["var"]
