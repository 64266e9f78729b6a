"""What the vector autoregressions share. Coefficients are (n, 1 + n lags): the intercept first."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.labelled import frames
from jaxssm.linalg.small import mm
from jaxssm.mcmc.variances import inverse_gamma_prior, inverse_wishart_prior
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.ready_made import ReadyMade
from jaxssm.native import axes
from jaxssm.programs.lengths import padded
from jaxssm.spec.arrays import as_floats


def lagged(y: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows after the first `lags`, and their regressors."""
    past = [y[lags - k : len(y) - k] for k in range(1, lags + 1)]
    return y[lags:], np.column_stack([np.ones(len(y) - lags), *past])


def last_lags(frame: pd.DataFrame, lags: int) -> np.ndarray:
    """The lags that the period after the frame sees, as one vector."""
    return frame.to_numpy()[::-1][:lags].ravel()


class LeastSquares(NamedTuple):
    coefficients: np.ndarray
    cov: np.ndarray  # of the errors
    inverse_gram: np.ndarray


def least_squares(y: np.ndarray, x: np.ndarray) -> LeastSquares:
    size = np.linalg.norm(x, axis=0)
    size = np.where(size > 0, size, 1)
    inverse = np.linalg.pinv(x / size) / size[:, None]
    errors = y - x @ (inverse @ y)
    return LeastSquares((inverse @ y).T, errors.T @ errors / len(y), inverse @ inverse.T)


def iterate(past: Array, observe: Callable[[Array, Any], Array], inputs: Any) -> Array:
    """Runs a VAR on. `observe(regressors, input)` gives the next values from [1, past]."""

    def step(past: Array, now: Any) -> tuple[Array, Array]:
        values = observe(jnp.concatenate([jnp.ones(1), past]), now)
        return jnp.concatenate([values, past])[: len(past)], values

    return axes.scan(step, past, inputs)[1]


def as_size(size: Any, shocks: int) -> Any:
    if size is None:
        return None
    size = as_floats("size", size)
    if size.shape not in ((), (1,), (shocks,)) or not np.isfinite(size).all():
        raise ValueError(f"size must be a number, or one for each of {shocks} shocks, not {size}.")
    return size


def with_gaps_after(y: np.ndarray, x: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    return padded(y, length, np.nan), padded(x, length, 0)


def impacts(lower: Array, size: Any) -> Array:
    """The columns of a Cholesky factor, rescaled so that each moves its own series by `size`."""
    return lower if size is None else lower * (jnp.asarray(size) / jnp.diagonal(lower))


def linear_responses(coefficients: Array, pulses: Array) -> Array:
    """(horizon, response, shock), for pulses of that shape added to the equations."""
    slopes, past = coefficients.at[:, 0].set(0), jnp.zeros(coefficients.shape[1] - 1)
    respond = jax.vmap(lambda own: iterate(past, lambda x, e: mm(slopes, x) + e, own), 2, 2)
    return respond(pulses)


def on_impact(impact: Array, steps: int) -> Array:
    return jnp.pad(impact[None], ((0, steps), (0, 0), (0, 0)))


def prior_mode(name: str, prior: dist.Distribution) -> Array:
    """Of a conjugate prior for variances or a covariance."""
    ones = jnp.ones(prior.shape())
    if "_var" in name:
        shape, rate = inverse_gamma_prior(name, prior)
        return ones * jnp.where(rate > 0, rate / (shape + 1), 1e-3)
    degrees, scale = inverse_wishart_prior(name, prior, ones)
    return scale / (degrees + len(ones) + 1) if jnp.ndim(scale) else 1e-3 * jnp.eye(len(ones))


class VAR(ReadyMade):
    lags: int

    _has_batches: ClassVar[bool] = False
    _fits: ClassVar[Mapping[str, str]] = {"mcmc": "fit"}
    _data_options: ClassVar[tuple[str, ...]] = ()

    @property
    def _outlier_remedy(self) -> str | None:
        return 'It cannot have gaps, so fit a TVPVAR with volatility="stochastic"'

    def _checked(self, inputs: Inputs) -> Inputs:
        frame, name = inputs.frame, type(self).__name__
        frames.check_variation(frame, 2, name)
        frame = frames.without_gaps(frame, name)
        least = self._presample + frame.shape[1] * (self.lags + 1) + 2
        frames.check_variation(frame, least, f"{self!r} on {frame.shape[1]} series")
        return inputs._replace(frame=frame)

    def _size(self, frame: pd.DataFrame) -> tuple[int, int]:
        n = frame.shape[1]
        return n, n * (1 + n * self.lags)

    def _regressor_names(self, frame: pd.DataFrame) -> list[str]:
        lags = (f"{name}(-{k})" for k in range(1, self.lags + 1) for name in frame.columns)
        return ["intercept", *lags]
