"""Models of series that are observed only as weighted sums over several periods."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_floats, as_observations
from jaxssm.spec.initial import Initial, start_masks
from jaxssm.spec.linear_gaussian import LinearGaussian, time_axis_lengths
from jaxssm.spec.polynomials import pad_last_axis

# The weights of months in a quarter's value, from its last month back. "growth" is Mariano and
# Murasawa's (2003).
AGGREGATION_WEIGHTS = {
    "growth": np.array([1, 2, 3, 2, 1]) / 3,
    "average": np.ones(3) / 3,
    "sum": np.ones(3),
    "last": np.ones(1),
}


def _as_weights(scheme: str | ArrayInput) -> np.ndarray:
    """Returns one series' weights, from a name in `AGGREGATION_WEIGHTS` or a row of numbers."""
    if isinstance(scheme, str):
        weights = AGGREGATION_WEIGHTS.get(scheme)
    else:
        weights = np.asarray(as_floats("weights", scheme))
    if weights is None or weights.ndim != 1 or not weights.size:
        raise ValueError(
            f"Weights must be a row of numbers, or one of {list(AGGREGATION_WEIGHTS)}, not "
            f"{scheme!r}."
        )
    return weights


def _disturbance_cov(model: LinearGaussian) -> Array:
    """Returns R Q R', (m, m) or (T, m, m)."""
    cov = model.state_cov
    if cov is None:
        assert model.state_var is not None
        cov = model.state_var[..., None] * np.eye(model.state_var.shape[-1])
    return cov if model.selection is None else model.selection @ cov @ model.selection.mT


def _augment_initial(model: LinearGaussian, size: int, noise_variances: list[Array]) -> Initial:
    """Returns the start of `size` states, of which the model's come first.

    Unless all those are stationary, an added noise starts with its variance, and a lag at zero.
    """
    is_diffuse, is_stationary = start_masks(model.initial, model.num_states)
    if is_stationary.all():
        return Initial(stationary=True)
    mean, cov = model.initial.mean, model.initial.cov
    padded_cov = 0 if cov is None else pad_last_axis(pad_last_axis(cov, 0, size).T, 0, size)
    return Initial(
        None if mean is None else pad_last_axis(mean, 0, size),
        padded_cov + jnp.diag(sum(noise_variances)),
        diffuse=pad_last_axis(is_diffuse, 0, size),
        stationary=pad_last_axis(is_stationary, 0, size),
    )


def with_aggregates(model: LinearGaussian, weights: Mapping[int, np.ndarray]) -> LinearGaussian:
    """Returns the model in which each series in `weights` is observed as Σ weights[k] y[t − k].

    For each such series, the state gains its noise, and the past values of its signal plus that
    noise. Its design and the variance of its noise are taken from the first period.
    """
    m, n = model.num_states, model.num_series
    size = m + sum(map(len, weights.values()))
    original_design = jnp.asarray(model.design)
    transition = pad_last_axis(pad_last_axis(model.transition, 0, size).mT, 0, size).mT
    design = pad_last_axis(original_design, 0, size)
    obs_var = jnp.asarray(model.obs_var)
    obs_intercept = model.obs_intercept
    state_names = list(model.state_names or (f"state {i}" for i in range(m)))
    noise_variances = []  # for each series, (size,) with its variance at the state of its noise
    identity = np.eye(size)
    noise_index = m
    for series, lag_weights in weights.items():
        span = len(lag_weights)
        # These rows read the series' value in this period, and in earlier ones, off the state.
        signal_row = pad_last_axis(original_design.reshape(-1, n, m)[0, series], 0, size)
        present_row = signal_row + identity[noise_index]
        lag_rows = identity[noise_index + 1 : noise_index + span]
        transition = transition + lag_rows.T @ jnp.vstack([present_row, lag_rows])[: span - 1]
        aggregate_row = lag_weights[0] * present_row + lag_weights[1:] @ lag_rows
        design = design.at[..., series, :].set(aggregate_row)
        noise_variances.append(obs_var.reshape(-1, n)[0, series] * identity[noise_index])
        obs_var = obs_var.at[..., series].set(0)
        if obs_intercept is not None:
            intercepts = jnp.asarray(obs_intercept).reshape(-1, n)
            lagged_periods = np.maximum(np.arange(len(intercepts))[:, None] - np.arange(span), 0)
            aggregated = intercepts[lagged_periods, series] @ lag_weights
            obs_intercept = intercepts.at[:, series].set(aggregated).reshape(obs_intercept.shape)
        state_names.append(f"series_{series}_noise")
        state_names += [f"series_{series}_lag{k}" for k in range(1, span)]
        noise_index += span
    disturbance_cov = _disturbance_cov(model)
    initial = _augment_initial(model, size, noise_variances)
    padded_cov = pad_last_axis(pad_last_axis(disturbance_cov, 0, size).mT, 0, size)
    state_intercept = model.state_intercept
    return LinearGaussian(
        design=design,
        obs_var=obs_var,
        obs_intercept=obs_intercept,
        transition=transition,
        state_cov=padded_cov + jnp.diag(sum(noise_variances)),
        state_intercept=None
        if state_intercept is None
        else pad_last_axis(state_intercept, 0, size),
        initial=initial,
        state_names=state_names,
    )


def aggregate(
    model: LinearGaussian, y: DataInput, weights: Mapping[int, str | ArrayInput]
) -> LinearGaussian:
    """Returns the model in which some series are observed only as sums over several periods.

    A quarterly series in a monthly model is one. Put each aggregate into y at the last period that
    it covers, with NaN between. The series' observation noise is aggregated too. The model's states
    keep their positions, and further ones follow them.

    Args:
        model: the model of the series in every period. It must have `obs_var`, and neither that nor
            its design may vary in time.
        y: the data, (T, n). Unless the model is stationary, no aggregate may cover a period before
            the first row.
        weights: for each aggregated series, by its position in y: a row of numbers from the last
            period back; or "growth" for a quarter's growth rate from monthly ones, "average", "sum"
            or "last".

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
        raise TypeError(
            "model must be a LinearGaussian with obs_var: aggregate cannot take another kind of "
            "model, or one with obs_cov."
        )
    if varying_names := {"design", "obs_var"} & set(time_axis_lengths(model)):
        raise ValueError(
            f"aggregate needs a constant {varying_names.pop()}, but the model's varies in time."
        )
    positions = set(range(model.num_series))
    if not isinstance(weights, Mapping) or not weights or not set(weights) <= positions:
        raise ValueError(
            "weights must be a dict whose keys are the series' positions below "
            f"{model.num_series}, such as {{0: 'sum'}}, not {weights!r}."
        )
    series_weights = {series: _as_weights(scheme) for series, scheme in weights.items()}
    observations = as_observations(y, model.num_series)
    _, is_stationary = start_masks(model.initial, model.num_states)
    # Only a stationary model says what the periods before its first were like.
    has_past = is_stationary.all() and not time_axis_lengths(model)
    if not has_past and not is_traced(observations):
        for series, lag_weights in series_weights.items():
            num_lags = len(lag_weights) - 1
            if not np.isnan(np.asarray(observations)[:num_lags, series]).all():
                raise ValueError(
                    f"Series {series} has a value in its first {num_lags} rows, which reaches back "
                    "before the model starts. Mark it as NaN, or add rows of NaN before the data."
                )
    return with_aggregates(model, series_weights)
