"""A sum of components as an argument of a program."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.models.structural.families import FAMILIES
from jaxssm.native import devices
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.programs.trees import Keyed
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.component import Component
from jaxssm.spec.sums import Sum, assembled, state_slices

_NOISE = {"diagonal": "obs_var", "full": "obs_cov"}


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


def _arrays(part: Component, n: int) -> dict[str, Any]:
    """All of a component that is not structure. What is "timed" has a row for each period."""
    given: dict[str, Any] = {}
    timed = {"x": part._design} if part._design.ndim == 3 else {}
    for key, own in part._parameters.items():
        if not own.is_free:
            value = as_floats(f"{part.name}_{key}", own.value)
            (timed if part._over_time(own, value.shape, n) else given)[key] = value
    initial = part._initial and [as_floats(f"initial of {part.name}", x) for x in part._initial]
    return {"given": given, "initial": initial, "timed": timed}


def _key(part: Component) -> tuple:
    parameters = tuple((key, own.kind, own.shape) for key, own in part._parameters.items())
    options = part.shared, part.correlated, part._start, part._structure
    return type(part), part.name, options, parameters, *part._states


class Form(NamedTuple):
    """Makes the model from the values of its free parameters.

    Attributes:
        noise: "diagonal", "full", None, or the name of a family.
        sizes: that family's exposures or trials, (T, n).
    """

    parts: Keyed
    arrays: list[dict[str, Any]]
    noise: str | None
    series: int
    sizes: Any = None

    @classmethod
    def of(cls, components: Sum, noise: str | None, series: int, sizes: Any = None) -> "Form":
        parts = tuple(components)
        arrays = [_arrays(part, series) for part in parts]
        return cls(Keyed(parts, tuple(map(_key, parts))), arrays, noise, series, sizes)

    @property
    def components(self) -> Sum:
        parts = []
        for original, arrays in zip(self.parts.value, self.arrays, strict=True):
            part = copy.copy(original)
            part._parameters = {
                key: own._replace(value=(arrays["given"] | arrays["timed"]).get(key))
                for key, own in part._parameters.items()
            }
            part._initial = arrays["initial"]
            part._design = arrays["timed"].get("x", part._design)
            parts.append(part)
        return Sum(*parts)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each component's states lie."""
        return state_slices(self.parts.value, self.series)

    @property
    def num_states(self) -> int:
        return max(own.stop for own in self.slices.values())

    @property
    def state_names(self) -> list[str]:
        return [name for part in self.parts.value for name in part._state_names(self.series)]

    @property
    def row_size(self) -> int:
        """How many numbers the model and its data have for each period."""
        varies = any(own["timed"] for own in self.arrays)
        return self.series * (1 + varies * self.num_states)

    def length_for(self, periods: int, more: int = 0) -> int:
        """What so many periods are padded to, for work that keeps `more` numbers for each."""
        cheap = self.is_gaussian and devices.has_kernels()
        return shared_length(periods, self.row_size + more if cheap else None)

    def over(self, length: int, first: int = 0) -> "Form":
        """For so many periods, from one of its own. Arrays over time repeat their last row."""

        def rows(array: np.ndarray) -> np.ndarray:
            return padded(array[min(first, len(array) - 1) :], length)

        arrays = [own | {"timed": jax.tree.map(rows, own["timed"])} for own in self.arrays]
        sizes = jax.tree.map(rows, self.sizes)
        return self._replace(arrays=arrays, sizes=sizes)

    @property
    def is_gaussian(self) -> bool:
        return self.noise not in FAMILIES

    @property
    def linear(self) -> "Form":
        """Itself or, with a family, that of its signal."""
        return self if self.is_gaussian else self._replace(noise=None, sizes=None)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        noise: dict[str, Any] = {"obs_var": np.zeros(self.series)}
        if self.noise in FAMILIES:
            density, sizes = (
                FAMILIES[self.noise].density,
                jnp.asarray(1.0 if self.sizes is None else self.sizes),
            )
            noise = {
                "observation": lambda s, t: density(s, sizes[t] if sizes.ndim else sizes, values)
            }
        elif self.noise is not None:
            noise = {_NOISE[self.noise]: values[_NOISE[self.noise]]}
        return assembled(self.components, values, self.series, selection=False, **noise)
