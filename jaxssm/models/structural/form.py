"""A sum of components as a pytree, which a compiled program can take in place of `build`.

The numbers that the components were given become arguments of the program, and their other settings
become its key. So models that differ only in those numbers share a program.
"""

import copy
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import AnyArray, Params
from jaxssm.components import Regression
from jaxssm.models.structural.families import FAMILIES
from jaxssm.programs.trees import Static
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.component import Component
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.sums import Sum, build_sum_model, state_slices

# The parameter of each kind of Gaussian noise.
_NOISE_PARAMETERS = {"diagonal": "obs_var", "full": "obs_cov"}
# The attributes of a component that hold numbers, which are arguments. All others key a program.
_NUMERIC_ATTRIBUTES = {"_arguments", "_parts", "_regressors", "_design", "_parameters", "_initial"}


def parameter_names(components: Sum, noise: str | None) -> list[str]:
    """Returns the names of the parameters that are estimated. `noise` is as in `Form`."""
    names = [
        f"{part.name}_{argument}"
        for part in components
        for argument, parameter in part._parameters.items()
        if parameter.is_free
    ]
    if noise is None:
        return names
    if noise in FAMILIES:
        return [*names, *FAMILIES[noise].parameters]
    return [*names, _NOISE_PARAMETERS[noise]]


def is_same_in_all_series(part: Component) -> bool:
    """Returns whether a component adds the same amount to every series."""
    has_regressors_by_series = part._design.ndim == 3 and part._design.shape[1] > 1
    return part.shared and "loadings" not in part._parameters and not has_regressors_by_series


def design_key(part: Component) -> str:
    """Returns the key of a regression's rows among the model's regressors."""
    return f"{part.name}_x"


def variance_key(part: Component, argument: str) -> str:
    """Returns the key, among the model's regressors, of a variance that varies in time."""
    return f"{part.name}_{argument}_rows"


def time_varying_shapes(part: Component, num_series: int) -> dict[str, tuple[int, ...]]:
    """Returns the shape in one period of each variance that was given for every period."""
    shapes = {}
    for argument, parameter in part._parameters.items():
        if not parameter.is_free:
            assert parameter.value is not None
            shape_with_time = part._shape_over_time(
                parameter, np.shape(parameter.value), num_series
            )
            if shape_with_time:
                shapes[argument] = shape_with_time[1:]
    return shapes


class _ComponentNumbers(TypedDict):
    """The numbers that one component was given.

    Attributes:
        fixed: the parameters that are neither estimated nor vary in time, by their arguments.
        initial: the mean and the variance of its start, if it was given one.
        time_varying: its `time_varying_shapes`. Their rows are among the regressors.
    """

    fixed: dict[str, AnyArray]
    initial: tuple[AnyArray, AnyArray] | None
    time_varying: dict[str, tuple[int, ...]]


def _collect_numbers(part: Component, num_series: int) -> _ComponentNumbers:
    time_varying = time_varying_shapes(part, num_series)
    fixed = {
        argument: as_floats(f"{part.name}_{argument}", parameter.value)
        for argument, parameter in part._parameters.items()
        if not parameter.is_free and argument not in time_varying
    }
    initial = None
    if part._initial:
        mean, variance = (as_floats(f"initial of {part.name}", moment) for moment in part._initial)
        initial = mean, variance
    return {"fixed": fixed, "initial": initial, "time_varying": time_varying}


def _program_key(part: Component) -> Hashable:
    """Returns a key that is equal for components that differ only in their numbers."""
    settings = []
    for name, setting in vars(part).items():
        if name not in _NUMERIC_ATTRIBUTES:
            is_sequence = isinstance(setting, list | tuple | np.ndarray)
            settings.append((name, tuple(map(repr, setting)) if is_sequence else setting))
    parameters = [
        (argument, parameter.kind, parameter.shape)
        for argument, parameter in part._parameters.items()
    ]
    return type(part), *settings, *parameters


def _copy_with_numbers(
    original: Component, numbers: _ComponentNumbers, regressors: Mapping[Hashable, AnyArray]
) -> Component:
    """Returns a copy of a component that holds the program's arguments in place of its numbers."""
    part = copy.copy(original)
    part._initial = numbers["initial"]
    if isinstance(part, Regression):
        part._design = regressors.get(design_key(part), part._design)
    part._parameters = {}
    for argument, parameter in original._parameters.items():
        value = numbers["fixed"].get(argument)
        is_timed = argument in numbers["time_varying"]
        if is_timed:
            rows = regressors.get(variance_key(part, argument), parameter.value)
            rows = as_floats(argument, rows)
            value = rows.reshape(len(rows), *numbers["time_varying"][argument])
        part._parameters[argument] = parameter._replace(value=value, is_timed=is_timed)
    return part


class Form(NamedTuple):
    """Builds the state space model from the values of its free parameters, and its regressors.

    Attributes:
        parts: the components, which count as equal to others of the same `_program_key`.
        numbers: those of each component.
        noise: "diagonal", "full", None, or the name of a family.
        num_series: the number of series in the data.
    """

    parts: Static
    numbers: list[_ComponentNumbers]
    noise: str | None
    num_series: int

    @classmethod
    def from_components(cls, components: Sum, noise: str | None, num_series: int) -> "Form":
        parts = tuple(components)
        numbers = [_collect_numbers(part, num_series) for part in parts]
        key = tuple(map(_program_key, parts))
        return cls(Static(parts, key), numbers, noise, num_series)

    @property
    def components(self) -> tuple[Component, ...]:
        """The components as they were given."""
        return self.parts.value

    @property
    def slices(self) -> dict[str, slice]:
        """Where each component's states lie, by its name."""
        return state_slices(self.components, self.num_series)

    @property
    def state_names(self) -> list[str]:
        """The names of all the states, in order."""
        return [name for part in self.components for name in part._state_names(self.num_series)]

    def _build_noise(
        self, params: Params, regressors: Mapping[Hashable, AnyArray]
    ) -> dict[str, object]:
        """Returns the keyword that gives the model its noise, or its family's density."""
        if self.noise is None:
            return {"obs_var": np.zeros(self.num_series)}
        if self.noise not in FAMILIES:
            name = _NOISE_PARAMETERS[self.noise]
            return {name: params[name]}
        family = FAMILIES[self.noise]
        sizes = jnp.asarray(regressors.get(family.size_keyword, 1.0))
        sizes = jnp.where(sizes > 0, sizes, 1)  # A size is zero only in a gap.

        def observation(signal: Array, t: Array) -> dist.Distribution:
            return family.density(signal, sizes[t] if sizes.ndim else sizes, params)

        return {"observation": observation}

    def __call__(self, params: Params, regressors: Mapping[Hashable, AnyArray]) -> AnyModel:
        noise = self._build_noise(params, regressors)
        parts = [
            _copy_with_numbers(part, numbers, regressors)
            for part, numbers in zip(self.components, self.numbers, strict=True)
        ]
        return build_sum_model(Sum(*parts), params, self.num_series, selection=False, **noise)
