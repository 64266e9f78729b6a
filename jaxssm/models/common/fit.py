"""The interface between a ready-made model and its result.

A model takes data, and hands a `Fit` to a subclass of `Result`. The result reads that
and the model's settings, and shares functions with the model through the other modules of their
folder. It calls back only `_checked` and `_axes`, for new data. Each supplies what its base class
leaves open:

- a model: `_aligned`, `_checked`, `_axes`, `_sampler`, and those of `LikelihoodModel`;
- a result: `_path_names`, `_paths`, `_forecast_draws`, `_one_step`, `_given`, and for maximum
  likelihood `_forecast_moments` and `_likelihood_of`.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxssm.fit.verdict import Status
from jaxssm.labelled import idata
from jaxssm.labelled.calendars import shown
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

    def rows(self, span: slice, indexes: dict | None = None) -> "Inputs":
        """Through `indexes`, equal spans of one index share theirs."""
        index = self.frame.index
        if len(range(len(index))[span]) == len(index):
            return self
        key = id(index), span.start, span.stop
        own = ({} if indexes is None else indexes).setdefault(key, (index[span], index))[0]
        frame = pd.DataFrame(self.frame.to_numpy()[span], own, self.frame.columns)
        return Inputs(frame, {name: rows[span] for name, rows in self.known.items()})

    def check_known(self) -> None:
        """For data that may have a value where there was a gap."""
        seen = self.frame.notna().to_numpy()
        for name, rows in self.known.items():
            unknown = np.isnan(rows).reshape(len(seen), -1)
            own = seen if name in ("exposure", "trials") else seen.any(axis=1, keepdims=True)
            if (bad := (unknown & own).any(axis=1)).any():
                date = shown(self.frame.index[bad][0])
                raise ValueError(f"There is a value at {date} now, but no {name}. Fit it again.")


class Estimate(NamedTuple):
    """The end of a search by maximum likelihood."""

    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    log_likelihood: float
    num_params: int
    status: Status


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
