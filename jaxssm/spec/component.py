"""What every component is, and how a sum of them becomes one model."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxssm.linalg.small import block_diagonal
from jaxssm.programs.trees import namespace
from jaxssm.spec import arrays
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian


class Parameter(NamedTuple):
    kind: str  # "variance", "frequency", "period", "damping", "ar", "ma" or "loadings"
    value: Any  # a number or array; a prior or None if it is to be estimated
    shape: tuple[int, ...] = ()  # for one series

    @property
    def is_free(self) -> bool:
        return self.value is None or isinstance(self.value, Distribution)


class Sum:
    """Components added together. Make one with `+`."""

    def __init__(self, *parts: "Component") -> None:
        names = [part.name for part in parts]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"Two components are named {twice[0]!r}. Give one another name=.")
        names = [f"{part.name}_{key}" for part in parts for key in part._parameters]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"Two parameters are named {twice[0]!r}. Change a component's name=.")
        self._parts = parts

    def __add__(self, other: "Sum") -> "Sum":
        if not isinstance(other, Sum):
            return NotImplemented
        return Sum(*self, *other)

    def __radd__(self, other: int) -> "Sum":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __iter__(self) -> Iterator["Component"]:
        return iter(self._parts)

    def __repr__(self) -> str:
        return " + ".join(f"{type(part).__name__}(name={part.name!r})" for part in self)

    def build(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        obs_var: Any = None,
        obs_cov: Any = None,
        obs_intercept: Any = None,
        observation: Callable[..., Any] | None = None,
        num_series: int | None = None,
    ) -> Any:
        """The model in which each series is the sum of the components, plus noise: a
        `LinearGaussian`. With `observation`, a `NonGaussian` that has that sum as its signal.

        Args:
            params: values for the parameters that were left out, by names such as "level_var".
                It may hold "obs_var" or "obs_cov" too, as the estimates of `Structural` do.
            obs_var, obs_cov, obs_intercept: as for `LinearGaussian`. The noise sets the number
                of series; a single number means one.
            observation: as for `NonGaussian`, in place of the noise.
            num_series: of that signal. By default, what `obs_intercept`, the loadings, the
                regressors or the parameters of a component that is not shared say; or else one.
        """
        known = [f"{part.name}_{key}" for part in self for key in part._parameters]
        params = dict(params or {})
        noise = {
            key: params.pop(key) for key in ("obs_var", "obs_cov") if key in params.keys() - known
        }
        if noise and (obs_var is not None or obs_cov is not None):
            raise ValueError(f"The noise is given twice: params has {next(iter(noise))} too.")
        obs_var, obs_cov = noise.get("obs_var", obs_var), noise.get("obs_cov", obs_cov)
        if unknown := [name for name in params if name not in known]:
            raise ValueError(f"params names {unknown}, but the components have {known}.")
        if sum(own is not None for own in (obs_var, obs_cov, observation)) != 1:
            raise ValueError(
                "Give exactly one of obs_var (a diagonal), obs_cov (a matrix) and observation."
            )
        if observation is not None:
            n = num_series or max(
                [*np.shape(obs_intercept)[-1:], *(part._implied_series(params) for part in self)]
            )
            return assembled(self, params, n, observation=observation, obs_intercept=obs_intercept)
        shape = arrays.as_floats(
            "The observation noise", obs_var if obs_cov is None else obs_cov
        ).shape
        n = shape[-1] if shape else 1
        if num_series not in (None, n):
            raise ValueError(f"The noise has {n} series, but num_series is {num_series}.")
        given = {"obs_var": obs_var, "obs_cov": obs_cov, "obs_intercept": obs_intercept}
        return assembled(self, params, n, **given)

    def decompose(self, model: Any, states: Any) -> dict[str, Array]:
        """Each component's part in each series, (…, T, n), for states (…, T, m) of `model`."""
        states, model = jnp.asarray(states), linear_part(model)
        if states.ndim < 2 or states.shape[-1] != model.num_states:
            raise ValueError(
                f"states has shape {states.shape}: expected (..., T, {model.num_states})."
            )
        return {
            name: jnp.sum(model.design[..., own] * states[..., None, own], axis=-1)
            for name, own in state_slices(self, model.num_series).items()
        }


def _joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, axis=-1)


def assembled(
    components: Sum, params: Mapping[str, Any], n: int, selection: bool = True, **observation: Any
) -> Any:
    """The model for n series. Without `selection`, a state that has no disturbance gets one of
    zero variance, which keeps the state noise diagonal."""
    blocks = [part._block(params, n, selection) for part in components]
    lengths = {b.name: len(b.design) for b in blocks if b.design.ndim == 3}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The regressors must have the same number of rows, not {lengths}.")
    lead = (*set(lengths.values()), n)
    designs = [namespace(b.design).broadcast_to(b.design, (*lead, len(b.states))) for b in blocks]
    starts = np.repeat([b.start for b in blocks], [len(b.states) for b in blocks])
    moments = []
    if "known" in starts:
        mean, variances = (_joined([b.moments[i] for b in blocks]) for i in range(2))
        moments = [mean, variances * np.eye(len(starts))]
    noisy = np.concatenate([b.noisy for b in blocks])
    return (NonGaussian if "observation" in observation else LinearGaussian)(
        design=_joined(designs),
        transition=block_diagonal([b.transition for b in blocks]),
        state_var=_joined([b.variances for b in blocks]),
        selection=None if noisy.all() else np.eye(len(noisy))[:, noisy],
        initial=Initial(*moments, diffuse=starts == "diffuse", stationary=starts == "stationary"),
        state_names=[name for b in blocks for name in b.states],
        **observation,
    )


def state_slices(components: Iterable["Component"], num_series: int) -> dict[str, slice]:
    slices, start = {}, 0
    for part in components:
        size = len(part._states) * (1 if part.shared else num_series)
        slices[part.name] = slice(start, start := start + size)
    return slices


class _Block(NamedTuple):
    name: str
    states: list[str]
    design: Array  # (n, m) or (T, n, m)
    transition: Array
    noisy: np.ndarray  # which states have a disturbance
    variances: Array  # of those
    start: str
    moments: tuple[Array, Array]  # the mean and variance of a known start


class Component(Sum):
    """One part of a series. A subclass describes one copy of it, for one series."""

    _start = "diffuse"
    _period = 0.0  # of a trigonometric seasonal
    _rhythm: tuple[float, ...] = ()  # the periods of its waves; NaN for one that is not known
    _arguments: tuple[tuple, dict[str, Any]]  # of the constructor, for saving a result

    def __new__(cls, *args: Any, **keywords: Any) -> "Component":
        component = super().__new__(cls)
        component._arguments = args, keywords
        return component

    def __init__(
        self,
        states: list[str],
        design: Any,
        parameters: dict[str, Parameter],
        *,
        name: str,
        shared: bool = True,
        loadings: Any = None,
        initial: tuple[Any, Any] | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            own = inspect.signature(type(self).__init__).parameters
            names = [key for key in own if key not in ("self", "options")]
            raise TypeError(
                f"{type(self).__name__} has no argument {next(iter(unknown))!r}. It takes "
                f"{', '.join(names)}, shared, loadings and initial."
            )
        if not isinstance(name, str) or not name:
            raise TypeError(f"A component's name must be a string, not {name!r}.")
        if isinstance(shared, str) or shared not in (True, False):
            raise TypeError(f"shared of {name} must be True or False, not {shared!r}.")
        if loadings is not None and not shared:
            raise ValueError(f"{name} has loadings, which only a shared component can have.")
        if initial is not None and (not isinstance(initial, tuple | list) or len(initial) != 2):
            raise ValueError(f"initial of {name} must be a pair (mean, variance), not {initial!r}.")
        self.name, self.shared = name, shared
        self._states, self._design, self._initial = states, arrays.as_floats(name, design), initial
        self._parameters = parameters
        if loadings is not None:
            self._parameters = parameters | {"loadings": Parameter("loadings", loadings)}
        super().__init__(self)

    def _dynamics(self, **values: Array) -> tuple[Array, Array]:
        """The transition (…, m, m), and the variances (…, r) of the disturbances, which drive the
        first states. The values may have a leading axis for the series."""
        raise NotImplementedError

    def _row(self, values: dict[str, Array]) -> Any:
        """The design: (m,), or (T, 1 or n, m)."""
        return self._design

    def _shape(self, parameter: Parameter, n: int) -> tuple[int, ...]:
        each_series = parameter.kind == "loadings" or not self.shared
        return (n, *parameter.shape) if each_series else parameter.shape

    def _implied_series(self, params: Mapping[str, Any]) -> int:
        counts = [self._design.shape[1] if self._design.ndim == 3 else 1]
        for key, parameter in self._parameters.items():
            value = params.get(f"{self.name}_{key}", None if parameter.is_free else parameter.value)
            if len(self._shape(parameter, 1)) == np.ndim(value) > len(parameter.shape):
                counts.append(np.shape(value)[0])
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
                " For a batch of models, as in a plate, build them under jax.vmap. For one model "
                "of "
                "several series, each with its own value, pass shared=False."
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
            values[key] = self._spread(name, value, shape, parameter.kind == "variance")
        return values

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
            zeros = np.zeros((*variances.shape[:-1], size - variances.shape[-1]))
            variances = _joined([variances, zeros])
        if not self.shared:
            transition = transition[..., None, :] * np.eye(n)[:, None, :, None]
            transition = transition.reshape(n * size, -1)
            design = design[..., None, :] * np.eye(n)[..., None]
            design = design.reshape(*design.shape[:-2], -1)
        noisy = np.tile(np.arange(size) < variances.shape[-1], copies)
        start = self._start if self._initial is None else "known"
        moments = self._moments(copies)
        return _Block(
            self.name, states, design, transition, noisy, variances.ravel(), start, moments
        )
