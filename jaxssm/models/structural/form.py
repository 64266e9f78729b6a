"""A sum of components as a pytree, which a compiled program can take in place of `build`."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.components import Regression
from jaxssm.models.structural.families import FAMILIES
from jaxssm.programs.trees import Keyed
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.component import Component
from jaxssm.spec.sums import Sum, assembled, state_slices

_NOISE = {"diagonal": "obs_var", "full": "obs_cov"}
# The attributes of a component that hold numbers, which are arguments. All others key a program.
_DATA = {"_arguments", "_parts", "_regressors", "_design", "_parameters", "_initial"}


def parameter_names(components: Sum, noise: str | None) -> list[str]:
    """Those that are estimated."""
    names = [
        f"{part.name}_{key}"
        for part in components
        for key, parameter in part._parameters.items()
        if parameter.is_free
    ]
    if noise in FAMILIES:
        return [*names, *FAMILIES[noise].parameters]
    return names if noise is None else [*names, _NOISE[noise]]


def is_alike_for_all(part: Component) -> bool:
    """Whether every series gets the same amount of a component."""
    own_regressors = part._design.ndim == 3 and part._design.shape[1] > 1
    return part.shared and "loadings" not in part._parameters and not own_regressors


def design_key(part: Component) -> str:
    """Among the regressors."""
    return f"{part.name}_x"


def variance_key(part: Component, argument: str) -> str:
    return f"{part.name}_{argument}_rows"


def timed_variances(part: Component, n: int) -> dict[str, tuple[int, ...]]:
    """The variances that were given for each period, with the shape of one period's."""
    given = {key: parameter for key, parameter in part._parameters.items() if not parameter.is_free}
    shapes = {key: part._over_time(x, np.shape(x.value), n) for key, x in given.items()}
    return {key: shape[1:] for key, shape in shapes.items() if shape}


def _numbers(part: Component, n: int) -> dict[str, Any]:
    timed = timed_variances(part, n)
    given = {
        key: as_floats(f"{part.name}_{key}", parameter.value)
        for key, parameter in part._parameters.items()
        if not parameter.is_free and key not in timed
    }
    initial = part._initial and [as_floats(f"initial of {part.name}", x) for x in part._initial]
    return {"given": given, "initial": initial, "timed": timed}


def _key(part: Component) -> Hashable:
    def hashable(value: Any) -> Hashable:
        return tuple(map(repr, value)) if isinstance(value, list | tuple | np.ndarray) else value

    settings = [(name, hashable(value)) for name, value in vars(part).items() if name not in _DATA]
    parameters = [(key, x.kind, x.shape) for key, x in part._parameters.items()]
    return type(part), *settings, *parameters


class Form(NamedTuple):
    """Makes the model from the values of its free parameters, and its regressors.

    Attributes:
        noise: "diagonal", "full", None, or the name of a family.
    """

    parts: Keyed
    numbers: list[dict[str, Any]]
    noise: str | None
    series: int

    @classmethod
    def of(cls, components: Sum, noise: str | None, series: int) -> "Form":
        parts = tuple(components)
        numbers = [_numbers(part, series) for part in parts]
        return cls(Keyed(parts, tuple(map(_key, parts))), numbers, noise, series)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each component's states lie."""
        return state_slices(self.parts.value, self.series)

    @property
    def state_names(self) -> list[str]:
        return [name for part in self.parts.value for name in part._state_names(self.series)]

    def _components(self, regressors: Mapping[Hashable, Any]) -> Sum:
        parts = []
        for original, numbers in zip(self.parts.value, self.numbers, strict=True):
            parts.append(part := copy.copy(original))
            part._initial, part._parameters = numbers["initial"], dict(part._parameters)
            if isinstance(part, Regression):
                part._design = regressors.get(design_key(part), part._design)
            for key, parameter in original._parameters.items():
                value, is_timed = numbers["given"].get(key), key in numbers["timed"]
                if is_timed:
                    rows = as_floats(key, regressors.get(variance_key(part, key), parameter.value))
                    value = rows.reshape(len(rows), *numbers["timed"][key])
                part._parameters[key] = parameter._replace(value=value, is_timed=is_timed)
        return Sum(*parts)

    def __call__(self, values: Mapping[str, Any], regressors: Mapping[Hashable, Any]) -> Any:
        noise: dict[str, Any] = {"obs_var": np.zeros(self.series)}
        if self.noise in FAMILIES:
            family = FAMILIES[self.noise]
            sizes = jnp.asarray(regressors.get(family.size, 1.0))
            sizes = jnp.where(sizes > 0, sizes, 1)  # It is zero only in a gap.
            noise = {
                "observation": lambda s, t: family.density(
                    s, sizes[t] if sizes.ndim else sizes, values
                )
            }
        elif self.noise is not None:
            noise = {_NOISE[self.noise]: values[_NOISE[self.noise]]}
        return assembled(
            self._components(regressors), values, self.series, selection=False, **noise
        )
