"""The records that pass from a model to its result: data, then `Setup`, `Estimate` and `Fit`."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxssm.fit.verdict import Status
from jaxssm.labelled import idata
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.specification import Specification
from jaxssm.native import devices

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


class Axes(NamedTuple):
    """The dimensions of each variable, and the labels along any but "time" and "series"."""

    dims: dict[str, list[str]]
    coords: dict[str, Any]

    def group(
        self,
        frame: pd.DataFrame,
        values: Mapping[str, Any],
        leading: tuple[str, ...] = (),
        **attrs: Any,
    ) -> idata.Group:
        """Values for the periods and series of a frame, in the order of `dims`."""
        labels = {"time": frame.index, "series": frame.columns, "series_2": frame.columns}
        ordered = {k: np.asarray(values[k]) for k in [*self.dims, *values] if k in values}
        return idata.Group(ordered, self.dims, self.coords | labels, leading, attrs)

    def __or__(self, other: "Axes") -> "Axes":
        return Axes(self.dims | other.dims, self.coords | other.coords)


class Setup:
    """A model with its data. What a fit needs of them is worked out when it is first asked for.

    Attributes:
        traces: of a user's `build`. The series of a batch and the results share them.
    """

    def __init__(self, model: "Model", inputs: Inputs, traces: dict | None = None) -> None:
        self.model, self.inputs, self.traces = model, inputs, {} if traces is None else traces

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        return self.model._parameters(self)

    @property
    def start(self) -> dict[str, np.ndarray]:
        return {name: parameter.start for name, parameter in self.parameters.items()}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: parameter._prior.shape for name, parameter in self.parameters.items()}

    @functools.cached_property
    def specification(self) -> Specification:
        specification = self.model._specification(self.inputs, self.shapes, self.traces)
        spots = self.model._possible_blind_spots(self.inputs)
        return specification.look_for_blind_spots(spots, lambda: self.start)


class Estimate(NamedTuple):
    """The end of a search by maximum likelihood."""

    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    log_likelihood: float
    num_params: int
    status: Status


class Fit(NamedTuple):
    """All that a model hands to its result.

    Attributes:
        groups: ArviZ's, each an xarray Dataset or an `idata.Group`.
        traces: as for `Setup`.
    """

    inputs: Inputs
    groups: dict[str, Any]
    axes: Axes
    traces: dict


def stored_name(key: Hashable) -> str:
    """Of a regressor in the group "constant_data", where an axis may have its name already."""
    return key if isinstance(key, str) and key not in ("time", "series") else f"regressor {key}"


def observed(inputs: Inputs, axes: Axes) -> dict[str, idata.Group]:
    frame, known = inputs.frame, {stored_name(key): rows for key, rows in inputs.known.items()}
    groups = {"observed_data": Axes({"y": ["time", "series"]}, {}).group(frame, {"y": frame})}
    dims = {}
    for key, rows in inputs.known.items():
        name, by_series = stored_name(key), inputs.sources[key].needed == "cells"
        usual = ["time", *(f"{name}_dim_{i}" for i in range(rows.ndim - 1))]
        usual[1:2] = ["series"] if by_series else usual[1:2]
        declared = axes.dims.get(name, [])
        dims[name] = declared if len(declared) == rows.ndim and "time" in declared else usual
    if known:
        groups["constant_data"] = Axes(dims, axes.coords).group(frame, known)
    return groups


@contextlib.contextmanager
def computing(dtype: Any, device: Any, series: int, states: int) -> Iterator[None]:
    """The precision and the device for a model of this size."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    chosen = devices.for_one_fit(device, series, states)
    with jax.enable_x64(bool(np.dtype(dtype) == np.float64)), jax.default_device(chosen):
        yield
