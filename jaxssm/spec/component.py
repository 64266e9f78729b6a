"""What every component is, and how a sum of them becomes one model."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from numpyro.distributions import Distribution

from jaxssm.spec import arrays
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian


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
    ) -> LinearGaussian:
        """The model in which each series is the sum of the components, plus noise.

        Args:
            params: values for the parameters that were left out, by names such as "level_var".
            obs_var, obs_cov, obs_intercept: as for `LinearGaussian`. The noise sets the number
                of series; a single number means one.
        """
        if (obs_var is None) == (obs_cov is None):
            raise ValueError("Give exactly one of obs_var (a diagonal) and obs_cov (a matrix).")
        noise = arrays.as_floats("The observation noise", obs_var if obs_cov is None else obs_cov)
        n = noise.shape[-1] if noise.ndim else 1
        known = [f"{part.name}_{key}" for part in self for key in part._parameters]
        if unknown := [name for name in params or {} if name not in known]:
            raise ValueError(f"params names {unknown}, but the components have {known}.")
        blocks = [part._block(params or {}, n) for part in self]

        lengths = {b.name: len(b.design) for b in blocks if b.design.ndim == 3}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The regressors must have the same number of rows, not {lengths}.")
        lead = (*set(lengths.values()), n)
        diffuse, stationary, known_start = (
            np.concatenate([np.full(len(b.states), b.start == kind) for b in blocks])
            for kind in ("diffuse", "stationary", "known")
        )
        mean, variances = (
            jnp.concatenate(x) for x in zip(*(b.moments for b in blocks), strict=True)
        )
        moments = (mean, jnp.diag(variances)) if known_start.any() else ()
        noisy = np.concatenate([b.noisy for b in blocks])
        return LinearGaussian(
            design=jnp.concatenate(
                [jnp.broadcast_to(b.design, (*lead, len(b.states))) for b in blocks], axis=-1
            ),
            transition=block_diag(*(b.transition for b in blocks)),
            state_var=jnp.concatenate([b.variances for b in blocks]),
            selection=None if noisy.all() else np.eye(len(noisy))[:, noisy],
            obs_var=obs_var,
            obs_cov=obs_cov,
            obs_intercept=obs_intercept,
            initial=Initial(*moments, diffuse=diffuse, stationary=stationary),
            state_names=[name for b in blocks for name in b.states],
        )

    def decompose(self, model: LinearGaussian, states: Any) -> dict[str, Array]:
        """Each component's part in each series, (…, T, n), for states (…, T, m) of `model`."""
        states = jnp.asarray(states)
        if states.ndim < 2 or states.shape[-1] != model.num_states:
            raise ValueError(
                f"states has shape {states.shape}: expected (..., T, {model.num_states})."
            )
        return {
            name: jnp.sum(model.design[..., own] * states[..., None, own], axis=-1)
            for name, own in state_slices(self, model.num_series).items()
        }


def state_slices(components: Sum, num_series: int) -> dict[str, slice]:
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
    ) -> None:
        if loadings is not None and not shared:
            raise ValueError(f"{name} has loadings, which only a shared component can have.")
        if initial is not None and (not isinstance(initial, tuple | list) or len(initial) != 2):
            raise ValueError(f"initial of {name} must be a pair (mean, variance), not {initial!r}.")
        self.name, self.shared = name, shared
        self._states, self._design, self._initial = states, design, initial
        self._parameters = parameters
        if loadings is not None:
            self._parameters = parameters | {"loadings": Parameter("loadings", loadings)}
        super().__init__(self)

    def _dynamics(self, **values: Array) -> tuple[Array, Array]:
        """The transition, and the variances of the disturbances, which drive the first states."""
        raise NotImplementedError

    def _row(self, values: dict[str, Array]) -> Any:
        """The design: (m,), or (T, 1 or n, m)."""
        return self._design

    def _shape(self, parameter: Parameter, n: int) -> tuple[int, ...]:
        each_series = parameter.kind == "loadings" or not self.shared
        return (n, *parameter.shape) if each_series else parameter.shape

    def _spread(self, name: str, value: Any, shape: tuple[int, ...], variance: bool) -> Array:
        value = arrays.as_floats(name, value)
        arrays.check_finite(name, value)
        if variance:
            arrays.check_variances(name, value)
        try:
            return jnp.broadcast_to(value, shape)
        except ValueError:
            hint = " For a value for each series, pass shared=False." * self.shared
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

    def _block(self, params: Mapping[str, Any], n: int) -> _Block:
        values, size = self._values(params, n), len(self._states)
        loadings = values.pop("loadings", jnp.ones(n))
        row = jnp.asarray(self._row(values))
        if row.ndim == 3 and row.shape[1] not in (1, n):
            raise ValueError(f"{self.name} has regressors for {row.shape[1]} series, not {n}.")
        design, states, copies = loadings[:, None] * row, self._states, 1 if self.shared else n
        if self.shared:
            transition, variances = self._dynamics(**values)
        else:
            each, variances = jax.vmap(self._dynamics)(**values)
            transition = (each[:, :, None] * np.eye(n)[:, None, :, None]).reshape(n * size, -1)
            design = (design[..., None, :] * np.eye(n)[..., None]).reshape(*design.shape[:-1], -1)
            states = [f"{state}[{i}]" for i in range(n) for state in states]
        mean, variance = (
            self._spread(
                f"The initial {what} of {self.name}", value, (copies, size), bool(i)
            ).ravel()
            for i, (what, value) in enumerate(
                zip(("mean", "variance"), self._initial or (0, 0), strict=True)
            )
        )
        noisy = np.tile(np.arange(size) < variances.shape[-1], copies)
        start = self._start if self._initial is None else "known"
        return _Block(
            self.name, states, design, transition, noisy, variances.ravel(), start, (mean, variance)
        )
