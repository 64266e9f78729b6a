"""The records that pass from a model to its result.

A `Setup` is a model with its data. A search ends in an `Estimate`, and a sampler in draws. Either
is labelled by `Axes` to give a `Fit`, from which the result is made.
"""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from jaxssm.aliases import ArrayInput
from jaxssm.fit.convergence import Status
from jaxssm.fit.plan import Device
from jaxssm.labelled import idata
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.parameter import Parameter
from jaxssm.models.common.specification import Specification, TraceCache
from jaxssm.models.common.tables import AxisLabels
from jaxssm.native import devices

if TYPE_CHECKING:
    import xarray as xr

    from jaxssm.models.common.model import Model

# One of ArviZ's groups. An `idata.DatasetParts` becomes a Dataset only when someone needs one.
FitGroup: TypeAlias = "xr.Dataset | idata.DatasetParts"

# What a file keeps of a model beside its arrays: its name, its settings and so on, as plain data.
ModelDescription: TypeAlias = dict[str, Any]


class Axes(NamedTuple):
    """The labels of a fit's arrays.

    Attributes:
        dims: the names of each variable's dimensions.
        coords: the labels along each dimension, but for "time" and "series", which the data give.
    """

    dims: dict[str, list[str]]
    coords: dict[str, AxisLabels]

    def make_group(
        self,
        frame: pd.DataFrame,
        arrays: Mapping[str, ArrayInput],
        leading: tuple[str, ...] = (),
        **attrs: object,
    ) -> idata.DatasetParts:
        """Labels some arrays with the periods and series of `frame`, in the order of `dims`.

        Args:
            leading: the dimensions that every array has before its own, such as chain and draw.
            **attrs: the group's attributes.
        """
        data_labels = {"time": frame.index, "series": frame.columns, "series_2": frame.columns}
        names = [name for name in [*self.dims, *arrays] if name in arrays]
        ordered_arrays = {name: np.asarray(arrays[name]) for name in names}
        coords = self.coords | data_labels
        return idata.DatasetParts(ordered_arrays, self.dims, coords, leading, attrs)

    def __or__(self, other: "Axes") -> "Axes":
        return Axes(self.dims | other.dims, self.coords | other.coords)


class Setup:
    """A model with its data. What a fit needs of them is worked out when it is first asked for.

    Attributes:
        traces: the traces of a user's `build`. The series of a batch and the results share them.
    """

    def __init__(self, model: "Model", inputs: Inputs, traces: TraceCache | None = None) -> None:
        self.model = model
        self.inputs = inputs
        self.traces = {} if traces is None else traces

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The model's parameters, each with a prior and a start of its full shape."""
        return self.model._parameters(self)

    @property
    def start(self) -> dict[str, np.ndarray]:
        """The starting values, in a new dict that the caller may change."""
        return {name: parameter.start for name, parameter in self.parameters.items()}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter."""
        return {name: parameter._prior.shape for name, parameter in self.parameters.items()}

    @functools.cached_property
    def specification(self) -> Specification:
        """The model as compiled programs take it, with its blind spots at the starting values."""
        specification = self.model._specification(self.inputs, self.shapes, self.traces)
        candidates = self.model._possible_blind_spots(self.inputs)
        return specification.look_for_blind_spots(candidates, lambda: self.start)


class Estimate(NamedTuple):
    """The outcome of a search by maximum likelihood.

    Attributes:
        values, errors: the estimates and their standard errors, by the parameters' names.
    """

    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    log_likelihood: float
    num_params: int
    status: Status


class Fit(NamedTuple):
    """All that a model hands to its result.

    Attributes:
        groups: the estimates or the draws, and the data, as ArviZ's groups.
        traces: the traces of a user's `build`, as in `Setup`.
    """

    inputs: Inputs
    groups: Mapping[str, FitGroup]
    axes: Axes
    traces: TraceCache


def stored_regressor_name(key: Hashable) -> str:
    """Returns a regressor's name in the group "constant_data". That is its key, unless the key is
    not a string or is already the name of an axis."""
    if isinstance(key, str) and key not in ("time", "series"):
        return key
    return f"regressor {key}"


def build_data_groups(inputs: Inputs, axes: Axes) -> dict[str, idata.DatasetParts]:
    """Returns the group "observed_data" with the data, and "constant_data" with any regressors."""
    frame = inputs.frame
    regressors = {stored_regressor_name(key): rows for key, rows in inputs.regressors.items()}
    groups = {"observed_data": Axes({"y": ["time", "series"]}, {}).make_group(frame, {"y": frame})}
    dims = {}
    for key, rows in inputs.regressors.items():
        name = stored_regressor_name(key)
        default_dims = ["time", *(f"{name}_dim_{i}" for i in range(rows.ndim - 1))]
        if inputs.sources[key].required_in == "cells":
            default_dims[1:2] = ["series"]
        declared_dims = axes.dims.get(name, [])
        is_declared = len(declared_dims) == rows.ndim and "time" in declared_dims
        dims[name] = declared_dims if is_declared else default_dims
    if regressors:
        groups["constant_data"] = Axes(dims, axes.coords).make_group(frame, regressors)
    return groups


@contextlib.contextmanager
def use_precision_and_device(
    dtype: DTypeLike, device: Device, num_series: int, num_states: int
) -> Iterator[None]:
    """Sets JAX's precision, and its default device to the one that suits a model of this size."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    chosen_device = devices.choose_for_one_fit(device, num_series, num_states)
    is_double = bool(np.dtype(dtype) == np.float64)
    with jax.enable_x64(is_double), jax.default_device(chosen_device):
        yield
