"""What every component is."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxssm.programs.trees import namespace
from jaxssm.spec import arrays
from jaxssm.spec.polynomials import shifted
from jaxssm.spec.sums import Sum

Kind = TypeVar("Kind")


class Parameter(NamedTuple):
    kind: str  # "variance", "frequency", "period", "damping", "ar", "ma" or "loadings"
    value: Any  # a number or array; a prior or None if it is to be estimated
    shape: tuple[int, ...] = ()  # for one series
    is_timed: bool | None = None  # whether its first axis is time; None to go by its axes

    @property
    def is_free(self) -> bool:
        return self.value is None or isinstance(self.value, Distribution)


class _Block(NamedTuple):
    name: str
    states: list[str]
    design: Array  # (n, m) or (T, n, m)
    transition: Array
    noisy: np.ndarray  # which states have a disturbance
    noise: Array  # their variances or, if `full`, their covariance; perhaps for each period
    full: bool
    starts: np.ndarray
    moments: tuple[Array, Array]  # the mean and variance of a known start


def _variances(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    return {key: own for key, own in parameters.items() if own.kind == "variance"}


def subclasses_named(base: type[Kind], name: str) -> list[type[Kind]]:
    """Among the classes that are defined already, the latest first. Nothing is imported."""
    matches = []
    for kind in reversed(base.__subclasses__()):
        matches += subclasses_named(kind, name)
        if kind.__qualname__ == name:
            matches.append(kind)
    return matches


class Component(Sum):
    """One part of a series. A subclass describes one copy of it, for one series."""

    _start: str | tuple[str, ...] = "diffuse"  # of all states, or of each
    _rhythm: tuple[float, ...] = ()  # the periods of its waves; NaN for one that is not known
    _arguments: tuple[tuple, dict[str, Any]]  # of the constructor, for saving a result

    def __new__(cls, *args: Any, **keywords: Any) -> "Component":
        component = super().__new__(cls)
        component._arguments = (
            arrays.copied(args),
            {k: arrays.copied(v) for k, v in keywords.items()},
        )
        return component

    def __init__(
        self,
        states: list[str],
        design: Any,
        parameters: dict[str, Parameter],
        *,
        name: str,
        shared: bool | None = None,
        correlated: bool = False,
        loadings: Any = None,
        initial: tuple[Any, Any] | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            own = inspect.signature(type(self).__init__).parameters
            names = [key for key in own if key not in ("self", "options")]
            raise TypeError(
                f"{type(self).__name__} has no argument {next(iter(unknown))!r}. It takes "
                f"{', '.join(names)}, shared, correlated, loadings and initial."
            )
        if not isinstance(name, str) or not name:
            raise TypeError(f"A component's name must be a string, not {name!r}.")
        shared = correlated is not True if shared is None else shared
        for key, flag in ("shared", shared), ("correlated", correlated):
            if isinstance(flag, str) or flag not in (True, False):
                raise TypeError(f"{key} of {name} must be True or False, not {flag!r}.")
        if correlated and (shared or any(own.shape for own in _variances(parameters).values())):
            raise ValueError(f"{name} cannot be correlated: it is shared, or a regression.")
        if loadings is not None and not shared:
            raise ValueError(f"{name} has loadings, which only a shared component can have.")
        if initial is not None and (not isinstance(initial, tuple | list) or len(initial) != 2):
            raise ValueError(f"initial of {name} must be a pair (mean, variance), not {initial!r}.")
        self.name, self.shared, self.correlated = name, shared, correlated
        self._states, self._design, self._initial = (
            states,
            arrays.as_floats(name, design),
            arrays.copied(initial),
        )
        if loadings is not None:
            parameters = parameters | {"loadings": Parameter("loadings", loadings)}
        self._parameters = {
            k: x._replace(value=arrays.copied(x.value)) for k, x in parameters.items()
        }
        super().__init__(self)

    def _dynamics(self, **values: Array) -> tuple[Array, Array]:
        """The transition (…, m, m), and the variances (…, r) of the disturbances, which drive the
        first states. The values may have leading axes, which all variances share."""
        raise NotImplementedError

    def _row(self, values: dict[str, Array]) -> Any:
        """The design: (m,), or (T, 1 or n, m)."""
        return self._design

    def _shape(self, parameter: Parameter, n: int) -> tuple[int, ...]:
        if self.correlated and parameter.kind == "variance":
            return n, n
        each_series = parameter.kind == "loadings" or not self.shared
        return (n, *parameter.shape) if each_series else parameter.shape

    def _over_time(self, parameter: Parameter, given: tuple[int, ...], n: int) -> tuple | None:
        """If a value of this shape is a variance for each period, its shape with every axis."""
        if parameter.is_timed is not None:
            return given if parameter.is_timed else None
        shape = self._shape(parameter, n)
        if parameter.kind != "variance" or not given:
            return None
        if len(given) == len(shape) + 1 and (shape or given[0] not in (1, n)):
            return given
        alone = len(given) == len(shape) == 1 and given[0] not in (1, *shape)
        return (*given, *[1] * len(shape)) if alone else None

    @property
    def _starts(self) -> np.ndarray:
        """Of the states of one copy."""
        start = self._start if self._initial is None else "known"
        return np.broadcast_to(start, len(self._states))

    @property
    def _lag_coefficients(self) -> int:
        """How many AR and MA coefficients of one copy are to be estimated."""
        return sum(
            x.shape[0] for x in self._parameters.values() if x.is_free and x.kind in ("ar", "ma")
        )

    def _implied_series(self, params: Mapping[str, Any]) -> int:
        counts = [self._design.shape[1] if self._design.ndim == 3 else 1]
        for key, parameter in self._parameters.items():
            value = params.get(f"{self.name}_{key}", None if parameter.is_free else parameter.value)
            if np.ndim(value) >= (rank := len(self._shape(parameter, 1))) > len(parameter.shape):
                counts.append(np.shape(value)[-rank])
        return max(counts)

    def _spread(self, name: str, value: Any, shape: tuple[int, ...], variance: bool) -> Array:
        value = arrays.as_floats(name, value)
        arrays.check_finite(name, value)
        if variance:
            arrays.check_variances(name, value)
        try:
            return namespace(value).broadcast_to(value, shape)
        except ValueError:
            hint = (
                " For one model of several series, each with its own value, pass shared=False. For "
                "one series whose obs_var varies in time too, pass num_series=1 to build."
            ) * self.shared
            raise ValueError(f"{name} has shape {value.shape}: expected {shape}.{hint}") from None

    def _values(self, params: Mapping[str, Any], n: int) -> dict[str, Array]:
        values = {}
        for key, parameter in self._parameters.items():
            name = f"{self.name}_{key}"
            if parameter.is_free and name not in params:
                raise ValueError(
                    f"{name} has no value. Give it to the component, or pass "
                    f"params={{{name!r}: ...}}, or estimate it with jaxssm.models.Structural."
                )
            value, shape = params.get(name, parameter.value), self._shape(parameter, n)
            value, variance = arrays.as_floats(name, value), parameter.kind == "variance"
            if timed := self._over_time(parameter, value.shape, n):
                value, shape = value.reshape(timed), (timed[0], *shape)
            if variance and self.correlated:
                value = (
                    value if value.ndim > 1 else self._spread(name, value, (n,), True) * np.eye(n)
                )
                if value.shape != shape:
                    raise ValueError(f"{name} has shape {value.shape}: expected {shape}.")
                arrays.check_covariance(name, value)
            values[key] = self._spread(name, value, shape, variance and not self.correlated)
        return values | self._alike({key: values[key] for key in _variances(self._parameters)})

    def _alike(self, variances: dict[str, Array]) -> dict[str, Array]:
        """With a time axis for all, if one has it."""
        shapes = {own.shape for own in variances.values()}
        if len({shape for shape in shapes if len(shape) == max(map(len, shapes))}) > 1:
            raise ValueError(f"The variances of {self.name} differ in length: {sorted(shapes)}.")
        return {k: namespace(v).broadcast_to(v, max(shapes, key=len)) for k, v in variances.items()}

    def _state_names(self, n: int) -> list[str]:
        if self.shared:
            return self._states
        return [f"{state}[{i}]" for i in range(n) for state in self._states]

    def _moments(self, copies: int) -> tuple[Any, Any]:
        shape = (copies, len(self._states))
        if self._initial is None:
            return np.zeros(shape).ravel(), np.zeros(shape).ravel()
        mean = self._spread(f"The initial mean of {self.name}", self._initial[0], shape, False)
        var = self._spread(f"The initial variance of {self.name}", self._initial[1], shape, True)
        return mean.ravel(), var.ravel()

    def _block(self, params: Mapping[str, Any], n: int, selection: bool) -> _Block:
        values, size = self._values(params, n), len(self._states)
        loadings = values.pop("loadings", None)
        row = self._row(values)
        if row.ndim == 3 and row.shape[1] not in (1, n):
            raise ValueError(f"{self.name} has regressors for {row.shape[1]} series, not {n}.")
        design = row if loadings is None else loadings[:, None] * row
        states, copies = self._state_names(n), 1 if self.shared else n
        transition, variances = self._dynamics(**values)
        if not selection and variances.shape[-1] < size:
            variances = shifted(variances, 0, size)
        if not self.shared:
            transition = transition[..., None, :] * np.eye(n)[:, None, :, None]
            transition = transition.reshape(n * size, -1)
            design = design[..., None, :] * np.eye(n)[..., None]
            design = design.reshape(*design.shape[:-2], -1)
        count = variances.shape[-1]
        if self.correlated:
            noise = variances[..., None, :, :] * np.eye(count)[:, None]
            noise = noise.reshape(*noise.shape[:-4], n * count, n * count)
        else:
            noise = variances if self.shared else variances.reshape(*variances.shape[:-2], -1)
        noisy, starts = (np.tile(own, copies) for own in (np.arange(size) < count, self._starts))
        own = noisy, noise, self.correlated, starts, self._moments(copies)
        return _Block(self.name, states, design, transition, *own)
