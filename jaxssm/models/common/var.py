"""What the vector autoregressions share.

A VAR of n series is y[t] = coefficients @ x[t] + error, where x[t] = [1, y[t − 1], …, y[t − lags]].
So its coefficients are (n, 1 + n lags), with the intercept first.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.labelled import frames
from jaxssm.labelled.calendars import format_label
from jaxssm.mcmc.variances import read_inverse_gamma_prior, read_inverse_wishart_prior
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.ready_made import ReadyMade
from jaxssm.native import axes
from jaxssm.programs.lengths import pad_to_length
from jaxssm.var.gap_plan import Aggregation, mark_unknown

_StepInputs = TypeVar("_StepInputs")


def last_lags(frame: pd.DataFrame, lags: int) -> np.ndarray:
    """Returns the lags of the period after the frame as one vector, with the latest first."""
    return frame.to_numpy()[::-1][:lags].ravel()


def iterate_var(
    first_lags: Array, next_values: Callable[[Array, _StepInputs], Array], step_inputs: _StepInputs
) -> Array:
    """Runs a VAR forward, and returns its values (steps, n).

    Args:
        first_lags: the lags of the first step, as `last_lags` gives them.
        next_values: returns a step's values from its regressors x and its row of `step_inputs`.
        step_inputs: arrays with a row for each step, such as the shocks.
    """

    def step(lags: Array, step_input: _StepInputs) -> tuple[Array, Array]:
        y = next_values(jnp.concatenate([jnp.ones(1), lags]), step_input)
        return jnp.concatenate([y, lags])[: len(lags)], y

    _, path = axes.scan(step, first_lags, step_inputs)
    return path


def pad_regression(y: np.ndarray, x: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Pads the data with gaps, and their regressors with zeros, to `length` periods."""
    return pad_to_length(y, length, np.nan), pad_to_length(x, length, 0)


def prior_mode(name: str, prior: dist.Distribution) -> Array:
    """Returns the mode of an inverse gamma prior, for a `name` with "_var" in it, or else of an
    inverse Wishart. A prior without a scale gives variances of 0.001."""
    ones = jnp.ones(prior.shape())
    if "_var" in name:
        shape, rate = read_inverse_gamma_prior(name, prior)
        return ones * jnp.where(rate > 0, rate / (shape + 1), 1e-3)
    degrees, scale = read_inverse_wishart_prior(name, prior, ones)
    if isinstance(scale, float) or not jnp.ndim(scale):
        return 1e-3 * jnp.eye(len(ones))
    return scale / (degrees + len(ones) + 1)


class VARBase(ReadyMade):
    """The base of the VARs. They are fitted to all their series at once."""

    lags: int

    _has_batches: ClassVar[bool] = False
    _fit_method_names: ClassVar[Mapping[str, str]] = {"mcmc": "fit"}
    _data_options: ClassVar[tuple[str, ...]] = ()

    @property
    def _takes_gaps(self) -> bool:
        """Whether the model draws the gaps in its data. Otherwise it refuses them."""
        return False

    def _aggregation(self, columns: pd.Index) -> Aggregation:
        """Returns the weights of the months of any quarterly series."""
        return {}

    def _min_rows(self, num_series: int) -> int:
        """Returns the fewest rows that a fit needs."""
        return self._presample + num_series * (self.lags + 1) + 2

    @property
    def _outlier_remedy(self) -> str | None:
        return 'It cannot have gaps, so fit a VAR with volatility="stochastic"'

    def _validate_inputs(self, inputs: Inputs) -> Inputs:
        frame = inputs.frame
        name = type(self).__name__
        frames.check_variation(frame, 2, name)
        if self._takes_gaps:
            is_covered = frame.notna()
            for column in self._aggregation(frame.columns):  # A quarter covers its three months.
                is_covered.iloc[:, column] = frame.iloc[:, column].bfill(limit=2).notna()
            start = frames.find_common_start(is_covered)
        else:
            start = len(frame) - len(frames.require_no_gaps(frame, name))
        inputs = inputs.select_periods(slice(start, None))
        n = frame.shape[1]
        frames.check_variation(inputs.frame, self._min_rows(n), f"{self!r} on {n} series")
        return inputs

    def _gap_axes(self, frame: pd.DataFrame) -> Axes:
        """Returns the axis of "gaps", the draws of the unknown values, each named by its cell."""
        is_unknown = mark_unknown(frame.to_numpy(), self._aggregation(frame.columns))
        labels = [
            f"{frame.columns[column]} at {format_label(frame.index[row])}"
            for row, column in np.argwhere(is_unknown)
        ]
        return Axes({"gaps": ["gap"]}, {"gap": labels})

    def _count_series_and_states(self, frame: pd.DataFrame) -> tuple[int, int]:
        n = frame.shape[1]
        return n, n * (1 + n * self.lags)

    def _regressor_names(self, frame: pd.DataFrame) -> list[str]:
        """Returns the labels of x: "intercept", and then "name(-k)" for each lag and series."""
        lags = (f"{name}(-{k})" for k in range(1, self.lags + 1) for name in frame.columns)
        return ["intercept", *lags]
