"""Series that are seen only as weighted sums over several periods."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_floats, as_observations
from jaxssm.spec.initial import Initial, masks
from jaxssm.spec.linear_gaussian import LinearGaussian, time_varying
from jaxssm.spec.polynomials import shifted

# From the last month back. "growth" is Mariano and Murasawa's (2003).
WEIGHTS = {
    "growth": np.array([1, 2, 3, 2, 1]) / 3,
    "average": np.ones(3) / 3,
    "sum": np.ones(3),
    "last": np.ones(1),
}


def as_weights(kind: Any) -> np.ndarray:
    own = WEIGHTS.get(kind) if isinstance(kind, str) else np.asarray(as_floats("weights", kind))
    if own is None or own.ndim != 1 or not own.size:
        raise ValueError(
            f"Weights must be a row of numbers, or one of {list(WEIGHTS)}, not {kind!r}."
        )
    return own


def with_aggregates(model: LinearGaussian, weights: Mapping[int, np.ndarray]) -> LinearGaussian:
    """The design and the noise of those series are taken from the first period.

    For each, the state gains its noise, and the past values of its signal and that noise.
    """
    m, n = model.num_states, model.num_series
    size, design = m + sum(map(len, weights.values())), jnp.asarray(model.design)
    transition, whole = (
        shifted(shifted(model.transition, 0, size).mT, 0, size).mT,
        shifted(design, 0, size),
    )
    variances, intercept, place = jnp.asarray(model.obs_var), model.obs_intercept, m
    names = list(model.state_names or (f"state {i}" for i in range(m)))
    noises, units = [], np.eye(size)
    for series, own in weights.items():
        value = shifted(design.reshape(-1, n, m)[0, series], 0, size) + units[place]
        past = units[place + 1 : place + len(own)]
        transition = transition + past.T @ jnp.vstack([value, past])[: len(past)]
        whole = whole.at[..., series, :].set(own[0] * value + own[1:] @ past)
        noises.append(variances.reshape(-1, n)[0, series] * units[place])
        variances = variances.at[..., series].set(0)
        if intercept is not None:
            rows = jnp.asarray(intercept).reshape(-1, n)
            lagged = rows[
                np.maximum(np.arange(len(rows))[:, None] - np.arange(len(own)), 0), series
            ]
            intercept = rows.at[:, series].set(lagged @ own).reshape(intercept.shape)
        names += [
            f"series_{series}_noise",
            *(f"series_{series}_lag{k}" for k in range(1, len(own))),
        ]
        place += len(own)
    own_var: Any = model.state_var
    cov = (
        own_var[..., None] * np.eye(own_var.shape[-1])
        if model.state_cov is None
        else model.state_cov
    )
    cov = cov if model.selection is None else model.selection @ cov @ model.selection.mT
    diffuse, stationary = masks(model.initial, m)
    start = Initial(stationary=True)
    if not stationary.all():
        mean, first = model.initial.mean, model.initial.cov
        wider = 0 if first is None else shifted(shifted(first, 0, size).T, 0, size)
        start = Initial(
            None if mean is None else shifted(mean, 0, size),
            wider + jnp.diag(sum(noises)),
            diffuse=shifted(diffuse, 0, size),
            stationary=shifted(stationary, 0, size),
        )
    return LinearGaussian(
        design=whole,
        obs_var=variances,
        obs_intercept=intercept,
        transition=transition,
        state_cov=shifted(shifted(cov, 0, size).mT, 0, size) + jnp.diag(sum(noises)),
        state_intercept=None
        if model.state_intercept is None
        else shifted(model.state_intercept, 0, size),
        initial=start,
        state_names=names,
    )


def aggregate(model: LinearGaussian, y: Any, weights: Mapping[int, Any]) -> LinearGaussian:
    """The model in which some series are seen only as aggregates, as a quarter's is of its months.

    Put each aggregate into y at the last period that it covers, with NaN between. The series' own
    noise is aggregated too. The model's states keep their places, and further ones follow them.

    Args:
        model: of the series in every period, with `obs_var`. Its design and that noise are
            constant.
        y: the data, (T, n). Unless the model is stationary, no value may reach back before them.
        weights: by the series' positions: a row of numbers from the last period back; or "growth"
            for a quarter's growth rate from monthly ones, "average", "sum" or "last".

    Returns:
        A `LinearGaussian` for y.

    Example:
        >>> import numpy as np, jaxssm
        >>> y = [np.nan, np.nan, 3.0, np.nan, np.nan, 6.0]
        >>> model = jaxssm.aggregate(jaxssm.components.Level(1.0).build(obs_var=0.0), y, {0: "sum"})
        >>> np.asarray(jaxssm.smooth(model, y).mean[:, 0]).round(1)
        array([0.8, 0.9, 1.3, 1.7, 2.1, 2.2]...)
    """
    if not isinstance(model, LinearGaussian) or model.obs_var is None:
        raise TypeError("model must be a LinearGaussian with obs_var.")
    if varying := {"design", "obs_var"} & set(time_varying(model)):
        raise ValueError(f"aggregate needs a constant {varying.pop()}.")
    if (
        not isinstance(weights, Mapping)
        or not weights
        or not set(weights) <= set(range(model.num_series))
    ):
        raise ValueError(
            f"weights must be a dict by positions below {model.num_series}, not {weights!r}."
        )
    rows, y = (
        {k: as_weights(own) for k, own in weights.items()},
        as_observations(y, model.num_series),
    )
    steady = masks(model.initial, model.num_states)[1].all() and not time_varying(model)
    for series, own in rows.items():
        if not (steady or is_traced(y) or np.isnan(np.asarray(y)[: len(own) - 1, series]).all()):
            raise ValueError(
                f"Series {series} has a value in its first {len(own) - 1} rows, which reaches back "
                "before the model starts. Mark it as NaN, or add rows of NaN before the data."
            )
    return with_aggregates(model, rows)
