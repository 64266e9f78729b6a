"""The linear Gaussian state space model."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.linalg.lyapunov import unit_root_margin
from jaxssm.programs.trees import is_traced, to_device
from jaxssm.spec import arrays
from jaxssm.spec.initial import Initial, as_initial, start_masks
from jaxssm.unstable import active_handlers

# The axes of each system array in one period: n series, m states, r disturbances.
AXES = {
    "design": "nm",
    "transition": "mm",
    "obs_var": "n",
    "obs_cov": "nn",
    "state_var": "r",
    "state_cov": "rr",
    "selection": "mr",
    "obs_intercept": "n",
    "state_intercept": "m",
}


class LinearGaussian(eqx.Module):
    """A linear Gaussian state space model, as an immutable pytree.

        y[t]   = d[t] + Z[t] x[t] + e[t],        e[t] ~ N(0, H[t])      t = 0 … T−1
        x[t+1] = c[t] + A[t] x[t] + R[t] u[t],   u[t] ~ N(0, Q[t])      x[0] ~ initial

    Any array may carry a leading time axis of length T; `transition[t]` leads from t to t+1.
    For a batch of models, use `jax.vmap`.

    Args:
        design: Z, (n, m).
        transition: A, (m, m).
        obs_var: the diagonal of H, (n,); zeros are allowed. Prefer it to `obs_cov` whenever H is
            diagonal: time and memory then grow only linearly with n.
        obs_cov: H, (n, n), which may be singular.
        state_var: the diagonal of Q, (r,); zeros are allowed.
        state_cov: Q, (r, r), which may be singular.
        selection: R, (m, r); the identity if left out.
        obs_intercept: d, (n,).
        state_intercept: c, (m,).
        initial: "diffuse", "stationary", or an `Initial` for any mix.
        state_names: a name for each state, used in messages and labelled results.
    """

    design: Array
    transition: Array
    obs_var: Array | None
    obs_cov: Array | None
    state_var: Array | None
    state_cov: Array | None
    selection: Array | None
    obs_intercept: Array | None
    state_intercept: Array | None
    initial: Initial
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    # The arrays that have a time axis. Shapes cannot tell it from the batch axes that `vmap` adds.
    _time_varying: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        design: ArrayInput,
        transition: ArrayInput,
        initial: Initial | str,
        obs_var: ArrayInput | None = None,
        obs_cov: ArrayInput | None = None,
        state_var: ArrayInput | None = None,
        state_cov: ArrayInput | None = None,
        selection: ArrayInput | None = None,
        obs_intercept: ArrayInput | None = None,
        state_intercept: ArrayInput | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        arguments = {
            "design": design,
            "transition": transition,
            "obs_var": obs_var,
            "obs_cov": obs_cov,
            "state_var": state_var,
            "state_cov": state_cov,
            "selection": selection,
            "obs_intercept": obs_intercept,
            "state_intercept": state_intercept,
        }
        for noise in ("obs", "state"):
            has_var = arguments[f"{noise}_var"] is not None
            has_cov = arguments[f"{noise}_cov"] is not None
            if has_var == has_cov:
                raise ValueError(
                    f"Give exactly one of {noise}_var (a diagonal) and {noise}_cov (a matrix). "
                    "Zeros stand for no noise."
                )
        system_arrays = {
            name: arrays.as_floats(name, argument)
            for name, argument in arguments.items()
            if argument is not None
        }
        system_arrays = _validate_arrays(system_arrays)
        for name in AXES:
            setattr(self, name, to_device(system_arrays[name]) if name in system_arrays else None)
        self._time_varying = tuple(
            name for name, array in system_arrays.items() if array.ndim > len(AXES[name])
        )
        self.initial = as_initial(initial, self.num_states)
        if isinstance(state_names, str):
            state_names = [state_names]
        self.state_names = None if state_names is None else tuple(map(str, state_names))
        if self.state_names is not None and len(self.state_names) != self.num_states:
            raise ValueError(
                f"state_names has {len(self.state_names)} names, but the model has "
                f"{self.num_states} states."
            )
        if not _may_be_a_draw(transition):
            _, is_stationary = start_masks(self.initial, self.num_states)
            _check_stationary(system_arrays["transition"], is_stationary)

    @property
    def num_series(self) -> int:
        """n, the length of an observation."""
        return self.design.shape[-2]

    @property
    def num_states(self) -> int:
        """m, the length of the state."""
        return self.design.shape[-1]


def replace(model: LinearGaussian, **changes: Any) -> LinearGaussian:
    """Returns the model with some arguments of its constructor changed, and checks it again."""
    arguments = {name: getattr(model, name) for name in (*AXES, "initial", "state_names")}
    return LinearGaussian(**(arguments | changes))


def batch_shape(model: LinearGaussian) -> tuple[int, ...]:
    """Returns the leading axes of a model that came out of `jax.vmap`; () for a single model."""
    unbatched_ndim = 3 if "design" in model._time_varying else 2
    return model.design.shape[:-unbatched_ndim]


def time_axis_lengths(model: LinearGaussian) -> dict[str, int]:
    """Returns the length of the time axis of each array that has one, by the array's name."""
    return {name: getattr(model, name).shape[-1 - len(AXES[name])] for name in model._time_varying}


# What looks like a time axis of the wrong length may be meant as an axis of models or series.
_BATCH_ADVICE = (
    " For a batch of models, as in a plate, build them under jax.vmap. For a component with a "
    "variance for each series, pass shared=False."
)


def check_periods(model: LinearGaussian, periods: int, length_source: str) -> None:
    """Raises a ValueError unless every time axis of the model has length `periods`.

    `length_source` says in the message where that length comes from, as "y has" does.
    """
    if not isinstance(model, LinearGaussian):
        raise TypeError(f"model must be a jaxssm.LinearGaussian, not {type(model).__name__}.")
    for name, length in time_axis_lengths(model).items():
        if length != periods:
            shape = getattr(model, name).shape[-1 - len(AXES[name]) :]
            advice = _BATCH_ADVICE if name.startswith("state_") else ""
            raise ValueError(
                f"{name} has shape {shape}, but {length_source} {periods} periods: expected "
                f"{(periods, *shape[1:])}, or {shape[1:]} if it does not vary.{advice}"
            )


def _axis_sizes(system_arrays: dict[str, AnyArray]) -> dict[str, int]:
    """Returns n, m and r by their letters, as the design, transition and selection imply them."""
    for name in ("design", "transition", "selection"):
        matrix = system_arrays.get(name)
        if matrix is not None and (matrix.ndim not in (0, 2, 3) or 0 in matrix.shape):
            axes = ", ".join(AXES[name])
            raise ValueError(
                f"{name} has shape {matrix.shape}: expected ({axes}) or (T, {axes}), for "
                "n series, m states and r disturbances."
            )

    def axis_size(name: str, axis: int) -> int:
        return system_arrays[name].shape[axis] if system_arrays[name].ndim else 1

    sizes = {"n": axis_size("design", -2), "m": axis_size("transition", -1)}
    sizes["r"] = axis_size("selection", -1) if "selection" in system_arrays else sizes["m"]
    return sizes


def _validate_arrays(system_arrays: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """Checks the shapes and values of the arrays, and returns them with axes added to a number."""
    sizes = _axis_sizes(system_arrays)
    valid_arrays = dict(system_arrays)
    time_lengths = {}
    # The transition comes first: it sets m, so a fault in it would be blamed on the other arrays.
    for name in sorted(system_arrays, key=lambda name: name != "transition"):
        array = system_arrays[name]
        period_shape = tuple(sizes[axis] for axis in AXES[name])
        if array.ndim == 0 and max(period_shape) == 1:
            array = valid_arrays[name] = array.reshape(period_shape)
        if array.shape != period_shape and array.shape[1:] != period_shape:
            raise ValueError(
                f"{name} has shape {array.shape}, but the model has {sizes['n']} series (the rows "
                f"of design), {sizes['m']} states (the columns of transition) and {sizes['r']} "
                f"disturbances: expected {period_shape}, or "
                f"(T, {', '.join(map(str, period_shape))}) if it varies in time."
            )
        if array.shape != period_shape:
            time_lengths[name] = len(array)
        arrays.check_finite(name, array)
        if name.endswith("_var"):
            arrays.check_variances(name, array)
        elif name.endswith("_cov"):
            arrays.check_covariance(name, array)
    if len(set(time_lengths.values())) > 1:
        shapes = ", ".join(f"{name} has shape {valid_arrays[name].shape}" for name in time_lengths)
        raise ValueError(f"Time axes must all have the same length T, but {shapes}.")
    return valid_arrays


def _may_be_a_draw(argument: ArrayInput) -> bool:
    """Returns whether NumPyro may have drawn this argument at random.

    NumPyro first runs a model on concrete random values to find its sites, and looks for a
    valid starting point only afterwards. An explosive draw must not end the run there.
    """
    if not active_handlers():
        return False
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(argument))


def _check_stationary(transition: AnyArray, is_stationary: np.ndarray) -> None:
    """Raises a ValueError if the states with a stationary start have no stationary distribution."""
    if is_traced(transition) or not is_stationary.any():
        return
    first_transition = transition[0] if transition.ndim == 3 else transition
    stationary_block = first_transition[np.ix_(is_stationary, is_stationary)]
    radius = np.abs(np.linalg.eigvals(stationary_block)).max()
    if radius >= 1 - unit_root_margin(jnp.result_type(transition)):
        raise ValueError(
            f"A stationary start needs a stable transition, but that of states "
            f"{np.flatnonzero(is_stationary).tolist()} has an eigenvalue of modulus {radius:.6g} "
            "(a unit root or an explosive one). Start such states as diffuse."
        )
