"""A sum of components as an argument of a program."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxssm.programs.lengths import padded
from jaxssm.programs.trees import Keyed
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.component import Component, Sum, assembled, state_slices
from jaxssm.spec.linear_gaussian import LinearGaussian

_NOISE = {"diagonal": "obs_var", "full": "obs_cov"}


def parameter_names(components: Sum, noise: str | None) -> list[str]:
    """Those that are estimated."""
    names = [
        f"{part.name}_{key}"
        for part in components
        for key, parameter in part._parameters.items()
        if parameter.is_free
    ]
    return names if noise is None else [*names, _NOISE[noise]]


def is_alike_for_all(part: Component) -> bool:
    """Whether every series gets the same amount of a component."""
    own_regressors = part._design.ndim == 3 and part._design.shape[1] > 1
    return part.shared and "loadings" not in part._parameters and not own_regressors


def _arrays(part: Component) -> dict[str, Any]:
    """All of a component that is not structure."""
    given = {k: own.value for k, own in part._parameters.items() if not own.is_free}
    return {
        "given": {key: as_floats(f"{part.name}_{key}", value) for key, value in given.items()},
        "initial": part._initial
        and [as_floats(f"initial of {part.name}", x) for x in part._initial],
        "regressors": part._design if part._design.ndim == 3 else None,
    }


def _key(part: Component) -> tuple:
    parameters = tuple((key, own.kind, own.shape) for key, own in part._parameters.items())
    return type(part), part.name, part.shared, part._start, part._period, parameters, *part._states


class Form(NamedTuple):
    """Makes the model from the values of its free parameters."""

    parts: Keyed
    arrays: list[dict[str, Any]]
    noise: str | None
    series: int

    @classmethod
    def of(cls, components: Sum, noise: str | None, series: int) -> "Form":
        parts = tuple(components)
        return cls(Keyed(parts, tuple(map(_key, parts))), list(map(_arrays, parts)), noise, series)

    @property
    def components(self) -> Sum:
        parts = []
        for original, arrays in zip(self.parts.value, self.arrays, strict=True):
            part = copy.copy(original)
            part._parameters = {
                key: own._replace(value=arrays["given"].get(key))
                for key, own in part._parameters.items()
            }
            part._initial = arrays["initial"]
            if arrays["regressors"] is not None:
                part._design = arrays["regressors"]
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
        varies = any(own["regressors"] is not None for own in self.arrays)
        return self.series * (1 + varies * self.num_states)

    def over(self, length: int, first: int = 0) -> "Form":
        """For so many periods, from one of its own. Regressors repeat their last row."""
        arrays = [
            own
            if (x := own["regressors"]) is None
            else own | {"regressors": padded(x[first:], length)}
            for own in self.arrays
        ]
        return self._replace(arrays=arrays)

    def __call__(self, values: Mapping[str, Any]) -> LinearGaussian:
        if self.noise is None:
            noise = {"obs_var": np.zeros(self.series)}
        else:
            noise = {_NOISE[self.noise]: values[_NOISE[self.noise]]}
        return assembled(self.components, values, self.series, selection=False, **noise)
