"""The base class of components, which turns a component's parameters into its block of a model."""

import inspect
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpyro.distributions import Distribution

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.programs.trees import array_namespace
from jaxssm.spec import arrays
from jaxssm.spec.polynomials import pad_last_axis
from jaxssm.spec.sums import ComponentBlock, Sum

_Base = TypeVar("_Base")

# What a user gives for a component's parameter: its value, or a prior or None to estimate it.
ParameterInput: TypeAlias = ArrayInput | Distribution | None

_SHAPE_ADVICE = (
    " For one model of several series, each with its own value, pass shared=False. For one series "
    "whose obs_var varies in time too, pass num_series=1 to build."
)


class Parameter(NamedTuple):
    """One parameter of a component. Its kind sets its support, start and default prior."""

    kind: str  # "variance", "frequency", "period", "damping", "ar", "ma" or "loadings"
    value: ParameterInput
    shape: tuple[int, ...] = ()  # for one series
    is_timed: bool | None = None  # whether its first axis is time; None to infer it from its shape

    @property
    def is_free(self) -> bool:
        """Whether the parameter is to be estimated."""
        return self.value is None or isinstance(self.value, Distribution)


def _select_variances(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    return {key: parameter for key, parameter in parameters.items() if parameter.kind == "variance"}


def find_subclasses(base: type[_Base], name: str) -> list[type[_Base]]:
    """Returns the subclasses of `base`, at any depth, that have this name, the latest first.

    It imports nothing, so it finds only the classes that are defined already.
    """
    matches = []
    for subclass in reversed(base.__subclasses__()):
        matches += find_subclasses(subclass, name)
        if subclass.__qualname__ == name:
            matches.append(subclass)
    return matches


class Component(Sum):
    """One additive part of a series, such as a trend.

    A subclass describes one copy of it, for one series: it passes the names of its states, its row
    of the design and its parameters to `__init__`, and defines `_dynamics`. From that, this class
    makes a copy that n series share, or a copy for each.
    """

    _start: str | tuple[str, ...] = "diffuse"  # or "stationary": for all states, or for each
    _rhythm: tuple[float, ...] = ()  # its seasonal or cyclical periods; NaN for one not known
    _arguments: tuple[tuple, dict[str, object]]  # of the constructor, for saving a result

    def __new__(cls, *args: object, **keywords: object) -> "Component":
        component = super().__new__(cls)
        component._arguments = (
            arrays.copy_mutable_leaves(args),
            {name: arrays.copy_mutable_leaves(argument) for name, argument in keywords.items()},
        )
        return component

    def __init__(
        self,
        states: list[str],
        design: ArrayInput,
        parameters: dict[str, Parameter],
        *,
        name: str,
        shared: bool | None = None,
        correlated: bool = False,
        loadings: ParameterInput = None,
        initial: tuple[ArrayInput, ArrayInput] | None = None,
        **unknown: object,
    ) -> None:
        if unknown:
            signature = inspect.signature(type(self).__init__)
            argument_names = [key for key in signature.parameters if key not in ("self", "options")]
            raise TypeError(
                f"{type(self).__name__} has no argument {next(iter(unknown))!r}. It takes "
                f"{', '.join(argument_names)}, shared, correlated, loadings and initial."
            )
        if not isinstance(name, str) or not name:
            raise TypeError(f"A component's name must be a string that is not empty, not {name!r}.")
        if shared is None:
            shared = correlated is not True
        for key, flag in ("shared", shared), ("correlated", correlated):
            if isinstance(flag, str) or flag not in (True, False):
                raise TypeError(f"{key} of {name} must be True or False, not {flag!r}.")
        if correlated:
            variances = _select_variances(parameters).values()
            if shared or any(variance.shape for variance in variances):
                raise ValueError(
                    f"{name} cannot be correlated: it is shared, or a regression. Leave out "
                    "correlated=True or, if it is not a regression, shared=True."
                )
        if loadings is not None and not shared:
            raise ValueError(
                f"{name} has loadings, which only a shared component can have. Pass shared=True, "
                "or leave loadings out."
            )
        if initial is not None and (not isinstance(initial, tuple | list) or len(initial) != 2):
            raise ValueError(f"initial of {name} must be a pair (mean, variance), not {initial!r}.")
        self.name = name
        self.shared = shared
        self.correlated = correlated
        self._states = states
        self._design = arrays.as_floats(name, design)
        self._initial = arrays.copy_mutable_leaves(initial)
        if loadings is not None:
            parameters = parameters | {"loadings": Parameter("loadings", loadings)}
        self._parameters = {
            key: parameter._replace(value=arrays.copy_mutable_leaves(parameter.value))
            for key, parameter in parameters.items()
        }
        super().__init__(self)

    def _dynamics(self, **values: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Returns the transition (…, m, m), and the variances (…, r) of the disturbances.

        The r disturbances drive the first r states. The parameters' values may have leading axes,
        which all the variances share.
        """
        raise NotImplementedError

    def _design_row(self, values: dict[str, AnyArray]) -> AnyArray:
        """Returns one copy's design at these values of the parameters: (m,) or (T, 1 or n, m)."""
        return self._design

    def _shape(self, parameter: Parameter, n: int) -> tuple[int, ...]:
        """Returns a parameter's shape in one period of a model of n series."""
        if self.correlated and parameter.kind == "variance":
            return n, n
        is_per_series = parameter.kind == "loadings" or not self.shared
        return (n, *parameter.shape) if is_per_series else parameter.shape

    def _shape_over_time(
        self, parameter: Parameter, value_shape: tuple[int, ...], n: int
    ) -> tuple[int, ...] | None:
        """Returns the shape, with every axis, of a value that is a variance for each period.

        For any other value it returns None.
        """
        if parameter.is_timed is not None:
            return value_shape if parameter.is_timed else None
        period_shape = self._shape(parameter, n)
        if parameter.kind != "variance" or not value_shape:
            return None
        length = value_shape[0]
        has_extra_axis = len(value_shape) == len(period_shape) + 1
        # In place of one number, a row of 1 or n is taken for the series' values, not the periods'.
        if has_extra_axis and (period_shape or length not in (1, n)):
            return value_shape
        # In place of a row, one that cannot be broadcast to it has a number for each period.
        if len(value_shape) == len(period_shape) == 1 and length not in (1, *period_shape):
            return length, 1
        return None

    @property
    def _starts(self) -> np.ndarray:
        """How each state of one copy starts: "diffuse", "stationary" or "known"."""
        start = self._start if self._initial is None else "known"
        return np.broadcast_to(start, len(self._states))

    @property
    def _num_free_lag_coefficients(self) -> int:
        """How many AR and MA coefficients of one copy are to be estimated."""
        return sum(
            parameter.shape[0]
            for parameter in self._parameters.values()
            if parameter.is_free and parameter.kind in ("ar", "ma")
        )

    def _implied_num_series(self, params: Mapping[str, ArrayInput]) -> int:
        """Returns the number of series that the regressors and the parameters' shapes imply."""
        series_counts = [self._design.shape[1] if self._design.ndim == 3 else 1]
        for key, parameter in self._parameters.items():
            fixed_value = None if parameter.is_free else parameter.value
            value = params.get(f"{self.name}_{key}", fixed_value)
            if value is None:
                continue
            ndim = len(self._shape(parameter, 1))
            has_series_axis = ndim > len(parameter.shape)
            if np.ndim(value) >= ndim and has_series_axis:
                series_counts.append(np.shape(value)[-ndim])
        return max(series_counts)

    def _check_and_broadcast(
        self, name: str, value: ArrayInput, shape: tuple[int, ...], *, is_variance: bool
    ) -> AnyArray:
        """Returns a value broadcast to `shape`. It must be finite, and a variance not negative."""
        array = arrays.as_floats(name, value)
        arrays.check_finite(name, array)
        if is_variance:
            arrays.check_variances(name, array)
        try:
            return array_namespace(array).broadcast_to(array, shape)
        except ValueError:
            advice = _SHAPE_ADVICE if self.shared else ""
            raise ValueError(f"{name} has shape {array.shape}: expected {shape}.{advice}") from None

    def _resolve_values(self, params: Mapping[str, ArrayInput], n: int) -> dict[str, AnyArray]:
        """Returns each parameter's value with all its axes: from `params`, or its fixed one."""
        values = {}
        for key, parameter in self._parameters.items():
            name = f"{self.name}_{key}"
            if parameter.is_free and name not in params:
                raise ValueError(
                    f"{name} has no value. Give it to the component, or pass "
                    f"params={{{name!r}: ...}}, or estimate it with jaxssm.models.Structural."
                )
            array = arrays.as_floats(name, params.get(name, parameter.value))
            shape = self._shape(parameter, n)
            if shape_over_time := self._shape_over_time(parameter, array.shape, n):
                array = array.reshape(shape_over_time)
                shape = (len(array), *shape)
            if parameter.kind == "variance" and self.correlated:
                if array.ndim <= 1:
                    diagonal = self._check_and_broadcast(name, array, (n,), is_variance=True)
                    array = diagonal * np.eye(n)
                if array.shape != shape:
                    raise ValueError(f"{name} has shape {array.shape}: expected {shape}.")
                arrays.check_covariance(name, array)
            is_variance = parameter.kind == "variance" and not self.correlated
            values[key] = self._check_and_broadcast(name, array, shape, is_variance=is_variance)
        variances = {key: values[key] for key in _select_variances(self._parameters)}
        return values | self._share_time_axis(variances)

    def _share_time_axis(self, variances: dict[str, AnyArray]) -> dict[str, AnyArray]:
        """Returns the variances with a time axis for all of them, if one has it."""
        shapes = {variance.shape for variance in variances.values()}
        full_shape = max(shapes, key=len, default=())
        if any(len(shape) == len(full_shape) and shape != full_shape for shape in shapes):
            raise ValueError(
                f"The variances of {self.name} differ in length: {sorted(shapes)}. Those that vary "
                "in time must have the same number of periods."
            )
        return {
            key: array_namespace(variance).broadcast_to(variance, full_shape)
            for key, variance in variances.items()
        }

    def _state_names(self, n: int) -> list[str]:
        """Returns the names of the states of all copies, in a model of n series."""
        if self.shared:
            return self._states
        return [f"{state}[{i}]" for i in range(n) for state in self._states]

    def _initial_moments(self, num_copies: int) -> tuple[AnyArray, AnyArray]:
        """Returns the initial means and variances of all copies' states; zeros by default."""
        shape = (num_copies, len(self._states))
        if self._initial is None:
            return np.zeros(shape).ravel(), np.zeros(shape).ravel()
        mean, variance = self._initial
        means = self._check_and_broadcast(
            f"The initial mean of {self.name}", mean, shape, is_variance=False
        )
        variances = self._check_and_broadcast(
            f"The initial variance of {self.name}", variance, shape, is_variance=True
        )
        return means.ravel(), variances.ravel()

    def _build_block(
        self, params: Mapping[str, ArrayInput], n: int, selection: bool
    ) -> ComponentBlock:
        """Returns the component's part of a model of n series. The states go copy by copy.

        Without `selection`, a state that has no disturbance gets one of zero variance.
        """
        values = self._resolve_values(params, n)
        states_per_copy = len(self._states)
        num_copies = 1 if self.shared else n
        loadings = values.pop("loadings", None)
        row = self._design_row(values)
        if row.ndim == 3 and row.shape[1] not in (1, n):
            raise ValueError(f"{self.name} has regressors for {row.shape[1]} series, not {n}.")
        design = row if loadings is None else loadings[:, None] * row
        transition, variances = self._dynamics(**values)
        if not selection and variances.shape[-1] < states_per_copy:
            variances = pad_last_axis(variances, 0, states_per_copy)
        if not self.shared:  # Both matrices become block diagonal, with a block for each series.
            transition = transition[..., None, :] * np.eye(n)[:, None, :, None]
            transition = transition.reshape(n * states_per_copy, -1)
            design = design[..., None, :] * np.eye(n)[..., None]
            design = design.reshape(*design.shape[:-2], -1)
        num_disturbances = variances.shape[-1]
        if self.correlated:  # A disturbance is correlated only with the same one of other copies.
            noise = variances[..., None, :, :] * np.eye(num_disturbances)[:, None]
            noise = noise.reshape(*noise.shape[:-4], n * num_disturbances, n * num_disturbances)
        elif self.shared:
            noise = variances
        else:
            noise = variances.reshape(*variances.shape[:-2], -1)
        initial_means, initial_variances = self._initial_moments(num_copies)
        return ComponentBlock(
            name=self.name,
            state_names=self._state_names(n),
            design=design,
            transition=transition,
            has_disturbance=np.tile(np.arange(states_per_copy) < num_disturbances, num_copies),
            noise=noise,
            is_correlated=self.correlated,
            starts=np.tile(self._starts, num_copies),
            initial_means=initial_means,
            initial_variances=initial_variances,
        )
