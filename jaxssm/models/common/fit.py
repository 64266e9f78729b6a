"""The interface between a ready-made model and its result.

A model takes data, and hands a `Fit` to a subclass of `Result`. After that it is never called
back: the result reads the fit and the model's public settings, and shares functions with the model
through the other modules of their folder. It supplies what `Result` leaves open: `_path_names`,
`_paths`, `_forecast_draws` and `_responses`, and for maximum likelihood `_forecast_moments`.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxssm.labelled import idata
from jaxssm.native import devices


class Fit(NamedTuple):
    """All that a model hands to its result.

    Attributes:
        data: with a row for each period.
        groups: ArviZ's, each an xarray Dataset or an `idata.Group`.
        presample: the first rows, which have no states: they are lags, or train a prior.
        description: the model's class name, its settings and the names of its given priors, from
            which `load` makes it again.
    """

    data: pd.DataFrame
    groups: dict[str, Any]
    presample: int
    description: dict[str, Any]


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
        own = {"time": frame.index, "series": frame.columns, "series_2": frame.columns}
        ordered = {k: np.asarray(values[k]) for k in [*self.dims, *values] if k in values}
        return idata.Group(ordered, self.dims, own | self.coords, leading, attrs)


class Inputs(NamedTuple):
    """What a model is fitted to.

    Attributes:
        frame: the data, with a row for each period.
        known: regressors and the like, by name, each with a row for each period.
    """

    frame: pd.DataFrame
    known: dict[str, np.ndarray]


def observed(inputs: Inputs, axes: Axes) -> dict[str, idata.Group]:
    frame, known = inputs
    data = Axes({"y": ["time", "series"]}, {}).group(frame, {"y": frame.to_numpy()})
    return {"observed_data": data} | ({"constant_data": axes.group(frame, known)} if known else {})


@contextlib.contextmanager
def computing(dtype: Any, device: Any, series: int, states: int) -> Iterator[None]:
    """The precision and the device for a model of this size."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    chosen = devices.for_one_fit(device, series, states)
    with jax.enable_x64(bool(np.dtype(dtype) == np.float64)), jax.default_device(chosen):
        yield
