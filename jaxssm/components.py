"""Parts of a time series that add up to a `LinearGaussian`.

    model = (Trend(0.1, 0.01) + Seasonal(12, 0.05)).build(obs_var=1.0)

A parameter may be a number, an array or a traced value. One that is left out, or given as a
NumPyro prior, is filled in by `build(params)` or estimated by `jaxssm.models.Structural`. Its
name there is the component's name, an underscore and the argument's: "seasonal_var".

A variance may vary in time, as `Level(var)` with `var` of shape (T,). Its row t is that of the step
from t to t + 1.

Every component also takes these keywords:

- `name`: the prefix of its states and parameters.
- `shared`: with several series, whether all see one copy (the default) or each has its own. A
  parameter of an own copy may have a leading axis with a value for each series.
- `correlated`: each series has its own copy, and their disturbances are correlated. A variance is
  then a covariance, (n, n) or (T, n, n).
- `loadings`: (n,), how much of a shared component each series gets.
- `initial`: (mean, variance) of independent first states, in place of the component's own start.
"""

import copy
import numbers
from typing import Any

import numpy as np
from jax import Array

from jaxssm.labelled.regressors import Regressors, as_regressors
from jaxssm.labelled.rounding import without_rounding_errors
from jaxssm.programs.limits import MOST_LAGS
from jaxssm.programs.trees import is_traced, namespace
from jaxssm.spec.arrays import as_floats, check_finite
from jaxssm.spec.component import Component, Parameter
from jaxssm.spec.polynomials import differencing, lag_polynomials, shifted
from jaxssm.spec.sums import Sum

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


_NONE = np.zeros(0)
_MOST_DIFFERENCES = 20


def _rotation(angle: Any) -> Any:
    xp, angle = namespace(angle), angle[..., None, None]
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])


def _lags(name: str, count: int) -> list[str]:
    return [name, *(f"{name}_lag{k}" for k in range(1, count))]


def _companion(first_row: Any) -> Any:
    size = first_row.shape[-1]
    return np.eye(size, 1) * first_row[..., None, :] + np.eye(size, k=-1)


def _whole(what: str, value: Any, least: int) -> int:
    if (
        not isinstance(value, numbers.Real)
        or value != int(float(value))
        or int(float(value)) < least
    ):
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if int(float(value)) > MOST_LAGS:
        raise ValueError(f"{what} must be at most {MOST_LAGS:,}, not {value!r}.")
    return int(float(value))


def _is_damped(what: str, damping: Any) -> bool:
    if isinstance(damping, numbers.Real) and not 0 <= float(damping) <= 1:
        raise ValueError(f"The damping of a {what} must lie from 0 to 1, not {damping!r}.")
    return not (isinstance(damping, numbers.Real) and damping == 1)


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

    def __init__(self, var: Any = None, *, name: str = "level", **options: Any) -> None:
        super().__init__([name], [1.0], {"var": Parameter("variance", var)}, name=name, **options)

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        return np.eye(1), values["var"][..., None]


class Trend(Component):
    """A level that moves by a slope, both random walks, from a diffuse start.

    `level_var=0` gives a smooth trend, and `slope_var=0` a random walk with a fixed drift.

    Args:
        level_var: of the level's own steps.
        slope_var: of the slope's steps.
        damping: the share of the slope left after a step; None to estimate it. With any but the
            plain number 1, the slope is stationary about zero, and forecasts level off.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        level_var: Any = None,
        slope_var: Any = None,
        *,
        damping: Any = 1,
        name: str = "trend",
        **options: Any,
    ) -> None:
        parameters = {
            "level_var": Parameter("variance", level_var),
            "slope_var": Parameter("variance", slope_var),
        }
        if _is_damped("trend", damping):
            parameters["damping"] = Parameter("damping", damping)
            self._start = "diffuse", "stationary"
        states = [f"{name}_level", f"{name}_slope"]
        super().__init__(states, [1.0, 0.0], parameters, name=name, **options)

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        variances = namespace(values).stack([values["level_var"], values["slope_var"]], axis=-1)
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
        self, period: int, var: Any = None, *, name: str = "seasonal", **options: Any
    ) -> None:
        size = _whole("The period of a dummy seasonal", period, 2) - 1
        parameters, self._rhythm = {"var": Parameter("variance", var)}, (size + 1.0,)
        super().__init__(_lags(name, size), np.eye(1, size)[0], parameters, name=name, **options)

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        return _companion(-np.ones(len(self._states))), values["var"][..., None]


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
        var: Any = None,
        *,
        harmonics: int | None = None,
        name: str = "seasonal",
        **options: Any,
    ) -> None:
        if not isinstance(period, numbers.Real) or not 2 <= float(period) < np.inf:
            raise ValueError(f"The period of a seasonal must be at least 2, not {period!r}.")
        most = int(period // 2)
        count = _whole("harmonics", most if harmonics is None else harmonics, 1)
        if count > most:
            raise ValueError(f"A period of {period} has at most {most} harmonics, not {count}.")
        size = 2 * count - (2 * count == period)
        self._rhythm = (float(period),)
        states = [f"{name}_{j}{star}" for j in range(1, count + 1) for star in ("", "*")][:size]
        design, parameters = np.tile([1.0, 0.0], count)[:size], {"var": Parameter("variance", var)}
        super().__init__(states, design, parameters, name=name, **options)

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        size = len(self._states)
        count = (size + 1) // 2
        blocks = _rotation(2 * np.pi * np.arange(1, count + 1) / self._rhythm[0])
        transition = (blocks[:, :, None] * np.eye(count)[:, None, :, None]).reshape(2 * count, -1)
        return transition[:size, :size], values["var"][..., None] * np.ones(size)


class Cycle(Component):
    """A damped wave driven by noise of variance `var`, from its stationary distribution.

    Args:
        period: in steps; it need not be whole.
        damping: the share of the amplitude left after a step. The plain number 1 gives an undamped
            cycle with a diffuse start.
        var: of the noise of each of its two states.
        frequency: in radians a step, in place of `period`.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        period: Any = None,
        damping: Any = None,
        var: Any = None,
        *,
        frequency: Any = None,
        name: str = "cycle",
        **options: Any,
    ) -> None:
        if period is not None and frequency is not None:
            raise ValueError("Give a cycle its period or its frequency, not both.")
        kind, value = ("frequency", frequency) if period is None else ("period", period)
        if isinstance(period, numbers.Real) and not float(period) >= 2:
            raise ValueError(f"The period of a cycle must be at least 2, not {period!r}.")
        parameters = {
            kind: Parameter(kind, value),
            "damping": Parameter("damping", damping),
            "var": Parameter("variance", var),
        }
        self._rhythm = (float(period) if isinstance(period, numbers.Real) else np.nan,)
        self._start = "stationary" if _is_damped("cycle", damping) else "diffuse"
        super().__init__([name, f"{name}*"], [1.0, 0.0], parameters, name=name, **options)

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        angle = 2 * np.pi / values["period"] if "period" in values else values["frequency"]
        transition = values["damping"][..., None, None] * _rotation(angle)
        return transition, values["var"][..., None] * np.ones(2)


def _orders(what: str, order: Any) -> tuple[int, ...]:
    return tuple(_whole(f"Each part of {what}", own, 0) for own in order)


def _coefficients(name: str, given: dict[str, Any], counts: Any) -> dict[str, Parameter]:
    """Those that have any. A count of None is that of the value."""
    parameters = {}
    for (key, value), wanted in zip(given.items(), counts, strict=True):
        shape, count = None, 0
        if value is not None:
            free = Parameter(key, value).is_free
            shape = value.shape() if free else as_floats(f"{name}_{key}", value).shape
            count = shape[-1] if shape else 1
        if wanted not in (None, count) and shape:
            raise ValueError(f"{name}_{key} has {count} coefficients, but order is {wanted}.")
        if count := count if wanted is None else wanted:
            parameters[key] = Parameter(key[-2:], value, (count,))
    return parameters


class ARMA(Component):
    """u[t] = Σ ar[i] u[t−1−i] + e[t] + Σ ma[j] e[t−1−j], from its stationary distribution.

    The states are lags of the autoregression that the moving average is then applied to.

    Args:
        ar: (p,), stationary.
        ma: (q,).
        var: of e[t].
        order: (p, q), for coefficients that are left out.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    _start = "stationary"

    def __init__(
        self,
        ar: Any = None,
        ma: Any = None,
        var: Any = None,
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
        counts = (None, None) if order is None else _orders("order", order)
        parameters = _coefficients(name, {"ar": ar, "ma": ma}, counts)
        p, q = (parameters[key].shape[0] if key in parameters else 0 for key in ("ar", "ma"))
        parameters["var"], states = Parameter("variance", var), _lags(name, max(p, q + 1))
        super().__init__(states, np.eye(1, len(states))[0], parameters, name=name, **options)

    def _row(self, values: dict[str, Array]) -> Any:
        return self._design + shifted(values.get("ma", _NONE), 1, len(self._states))

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        ar = shifted(values.get("ar", _NONE), 0, len(self._states))
        return _companion(ar), values["var"][..., None]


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
        var: of e.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(
        self,
        order: tuple[int, int, int],
        seasonal_order: tuple[int, int, int, int] | None = None,
        *,
        ar: Any = None,
        ma: Any = None,
        seasonal_ar: Any = None,
        seasonal_ma: Any = None,
        var: Any = None,
        name: str = "arima",
        **options: Any,
    ) -> None:
        if np.shape(order) != (3,):
            raise ValueError(f"order must be (p, d, q), not {order!r}.")
        if seasonal_order is not None and np.shape(seasonal_order) != (4,):
            raise ValueError(f"seasonal_order must be (P, D, Q, period), not {seasonal_order!r}.")
        p, d, q = self.order = _orders("order", order)
        seasonal = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
        big_p, big_d, big_q, period = self.seasonal_order = _orders("seasonal_order", seasonal)
        if any(self.seasonal_order[:3]):
            self._rhythm = (float(_whole("The period of seasonal_order", period, 2)),)
        _whole("The longest lag of an ARIMA", max(p, q, d) + period * max(big_p, big_d, big_q), 0)
        if max(d, big_d) > _MOST_DIFFERENCES:
            raise ValueError(
                f"An ARIMA takes at most {_MOST_DIFFERENCES} differences of each kind."
            )
        given = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
        parameters = _coefficients(name, given, (p, q, big_p, big_q))
        parameters["var"] = Parameter("variance", var)
        self._differences = differencing(d, big_d, period)
        size = max(p + period * big_p, q + period * big_q + 1)
        past = _lags(name, len(self._differences) + 1)[1:]
        self._start = ("stationary",) * size + ("diffuse",) * len(past)
        design = np.append(np.eye(1, size), self._differences)
        super().__init__(
            _lags(f"{name}_arma", size) + past, design, parameters, name=name, **options
        )

    def _row(self, values: dict[str, Array]) -> Any:
        ma = lag_polynomials(values, self.seasonal_order[3])[1]
        return self._design + shifted(ma, 1, len(self._states))

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        size, first = len(self._states), len(self._states) - len(self._differences)
        ar = shifted(lag_polynomials(values, self.seasonal_order[3])[0], 0, size)
        is_past = np.arange(size)[:, None] == first
        own = _companion(ar) * ~is_past + is_past * self._row(values)[..., None, :]
        return own, values["var"][..., None]


class Regression(Component):
    """Regressors whose coefficients are states with a diffuse start.

    Args:
        x: (T,) or (T, k), or (T, n, k) if the series have different regressors. A DataFrame's
            columns name the states. `Structural` matches labelled rows to the data by label, and
            needs no value where those have a gap. `build` goes by position.
        var: of each coefficient's random steps, a number or (k,). Zero keeps them fixed.
        name: the prefix of its states and parameters.
        **options: `shared`, `correlated`, `loadings` and `initial`, as in `jaxssm.components`.
    """

    def __init__(self, x: Any, var: Any = 0.0, *, name: str = "regression", **options: Any) -> None:
        self._regressors = as_regressors(f"x of {name}", x)
        design, _, labels = self._regressors
        if not 1 <= design.ndim <= 3 or not design.size:
            raise ValueError(
                f"x of {name} has shape {design.shape}: expected (T,), (T, k) or (T, n, k)."
            )
        design = design.reshape(len(design), -1, design.shape[-1] if design.ndim > 1 else 1)
        design, count = without_rounding_errors(design), design.shape[-1]
        states = [f"{name}_{label}" for label in (range(count) if labels is None else labels)]
        parameters = {"var": Parameter("variance", var, (count,))}
        super().__init__(states, design, parameters, name=name, **options)

    def _with_columns(self, kept: np.ndarray) -> "Regression":
        part, (_, rows, columns), var = copy.copy(self), self._regressors, self._parameters["var"]
        part._design, part._states = self._design[..., kept], np.array(self._states)[kept].tolist()
        part._regressors = Regressors(
            part._design, rows, None if columns is None else columns[kept]
        )
        is_by_column = not var.is_free and np.shape(var.value)[-1:] == kept.shape
        value = np.asarray(var.value)[..., kept] if is_by_column else var.value
        part._parameters = self._parameters | {
            "var": Parameter("variance", value, (int(kept.sum()),))
        }
        return part

    def _row(self, values: dict[str, Array]) -> Any:
        _, rows, columns = self._regressors
        if not is_traced(self._design) and not np.isfinite(self._design).all():
            if rows is not None and columns is not None:
                row, _, column = np.argwhere(~np.isfinite(self._design))[0]
                raise ValueError(
                    f"Regressor {columns[column]!r} has no finite value at {rows[row]}."
                )
            check_finite(f"x of {self.name}", self._regressors.values)
        return self._design

    def _dynamics(self, **values: Array) -> tuple[Any, Any]:
        return np.eye(len(self._states)), values["var"]
