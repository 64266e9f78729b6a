"""The linear Gaussian state space model."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.lyapunov import unit_root_margin
from jaxssm.programs.trees import is_traced, to_device
from jaxssm.spec import arrays
from jaxssm.spec.initial import Initial, as_initial, masks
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
    # Tells a time axis from the batch axes that `vmap` puts in front of it.
    _time_varying: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        design: Any,
        transition: Any,
        initial: Initial | str,
        obs_var: Any = None,
        obs_cov: Any = None,
        state_var: Any = None,
        state_cov: Any = None,
        selection: Any = None,
        obs_intercept: Any = None,
        state_intercept: Any = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        given = {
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
            if (given[f"{noise}_var"] is None) == (given[f"{noise}_cov"] is None):
                raise ValueError(
                    f"Give exactly one of {noise}_var (a diagonal) and {noise}_cov (a matrix). "
                    "Zeros stand for no noise."
                )
        values = _checked({name: value for name, value in given.items() if value is not None})
        for name in AXES:
            setattr(self, name, to_device(values[name]) if name in values else None)
        self._time_varying = tuple(k for k, v in values.items() if v.ndim > len(AXES[k]))
        self.initial = as_initial(initial, self.num_states)
        state_names = [state_names] if isinstance(state_names, str) else state_names
        self.state_names = None if state_names is None else tuple(map(str, state_names))
        if self.state_names is not None and len(self.state_names) != self.num_states:
            raise ValueError(
                f"state_names has {len(self.state_names)} names, but the model has "
                f"{self.num_states} states."
            )
        if not _may_be_a_draw(transition):
            _check_stationary(values["transition"], masks(self.initial, self.num_states)[1])

    @property
    def num_series(self) -> int:
        """n, the length of an observation."""
        return self.design.shape[-2]

    @property
    def num_states(self) -> int:
        """m, the length of the state."""
        return self.design.shape[-1]


def replace(model: LinearGaussian, **changes: Any) -> LinearGaussian:
    """The model with some arguments changed, checked again."""
    names = (*AXES, "initial", "state_names")
    return LinearGaussian(**({name: getattr(model, name) for name in names} | changes))


def batch_shape(model: LinearGaussian) -> tuple[int, ...]:
    """The leading axes of a model that `jax.vmap` returned."""
    return model.design.shape[: -2 - ("design" in model._time_varying)]


def time_varying(model: LinearGaussian) -> dict[str, int]:
    """The length of the time axis of each array that has one."""
    return {k: getattr(model, k).shape[-1 - len(AXES[k])] for k in model._time_varying}


_NO_BATCH = (
    " For a batch of models, as in a plate, build them under jax.vmap. For a component with a "
    "variance for each series, pass shared=False."
)


def check_periods(model: LinearGaussian, periods: int, source: str) -> None:
    if not isinstance(model, LinearGaussian):
        raise TypeError(f"model must be a jaxssm.LinearGaussian, not {type(model).__name__}.")
    for name, length in time_varying(model).items():
        if length != periods:
            shape = getattr(model, name).shape[-1 - len(AXES[name]) :]
            raise ValueError(
                f"{name} has shape {shape}, but {source} {periods} periods: expected "
                f"{(periods, *shape[1:])}, or {shape[1:]} if it does not vary."
                + _NO_BATCH
                * name.startswith("state_")
            )


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    values = {name: arrays.as_floats(name, value) for name, value in given.items()}
    for name in ("design", "transition", "selection"):
        if name in values and (values[name].ndim not in (0, 2, 3) or 0 in values[name].shape):
            axes = ", ".join(AXES[name])
            raise ValueError(
                f"{name} has shape {values[name].shape}: expected ({axes}) or (T, {axes}), for "
                "n series, m states and r disturbances."
            )

    def size(name: str, axis: int) -> int:
        return values[name].shape[axis] if values[name].ndim else 1

    sizes = {"n": size("design", -2), "m": size("transition", -1)}
    sizes["r"] = size("selection", -1) if "selection" in values else sizes["m"]
    lengths = {}
    for name in sorted(values, key=lambda name: name != "transition"):
        value, wanted = values[name], tuple(sizes[axis] for axis in AXES[name])
        if value.ndim == 0 and max(wanted) == 1:
            value = values[name] = value.reshape(wanted)
        if value.shape != wanted and value.shape[1:] != wanted:
            raise ValueError(
                f"{name} has shape {value.shape}, but the model has {sizes['n']} series (the rows "
                f"of design), {sizes['m']} states (the columns of transition) and {sizes['r']} "
                f"disturbances: expected {wanted}, or (T, {', '.join(map(str, wanted))}) if it "
                "varies in time."
            )
        if value.shape != wanted:
            lengths[name] = len(value)
        arrays.check_finite(name, value)
        if name.endswith("_var"):
            arrays.check_variances(name, value)
        elif name.endswith("_cov"):
            arrays.check_covariance(name, value)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has shape {values[name].shape}" for name in lengths)
        raise ValueError(f"Time axes must all have the same length T, but {found}.")
    return values


def _may_be_a_draw(value: Any) -> bool:
    """Whether NumPyro may have drawn this value.

    NumPyro first runs a model on concrete random values to find its sites, and looks for a
    valid starting point only afterwards. An explosive draw must not end the run there.
    """
    in_model = bool(active_handlers())
    return in_model and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def _check_stationary(transition: Any, stationary: np.ndarray) -> None:
    if is_traced(transition) or not stationary.any():
        return
    first = transition[0] if transition.ndim == 3 else transition
    radius = np.abs(np.linalg.eigvals(first[np.ix_(stationary, stationary)])).max()
    if radius >= 1 - unit_root_margin(jnp.result_type(transition)):
        raise ValueError(
            f"A stationary start needs a stable transition, but that of states "
            f"{np.flatnonzero(stationary).tolist()} has an eigenvalue of modulus {radius:.6g} (a "
            "unit root or an explosive one). Start such states as diffuse."
        )
