"""A model and its data in the one form that every algorithm takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.linalg.covariance import is_covariance
from jaxssm.linalg.lyapunov import solve_lyapunov, stationary_mean
from jaxssm.linalg.small import diagonal, matmul, symmetrize
from jaxssm.native import axes, devices
from jaxssm.spec.arrays import common_dtype
from jaxssm.spec.initial import masks
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian

Carry = TypeVar("Carry")


class System(eqx.Module):
    """Every array but the start has a time axis, of length T or 1.

    A noise array holds matrices (…, k, k), or diagonals (…, 1, k).

    In a `signed` system the observations' variances are a diagonal, and may be negative, as those
    of a Laplace approximation are. Its determinants count by their size, and it is valid if the
    precision of the states given the data is positive definite. It has no draws.
    """

    y: Array  # (T, n)
    obs_intercept: Array  # (…, n)
    design: Array  # (…, n, m)
    obs_noise: Array
    transition: Array  # (…, m, m)
    state_intercept: Array  # (…, m)
    state_noise: Array  # R Q R'
    mean: Array  # (m,)
    cov: Array  # (m, m), zero for the diffuse states
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    given_cov: bool = eqx.field(static=True)  # whether the user chose part of `cov`
    signed: bool = eqx.field(static=True, default=False)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """T, n and m."""
        return self.y.shape[0], self.y.shape[1], self.mean.shape[0]

    def known_from(self, state: Array) -> "System":
        """The system that starts from this very state."""
        return dataclasses.replace(self, mean=state, cov=jnp.zeros_like(self.cov))


def is_full(noise: Array) -> bool:
    return noise.shape[-2] > 1


def variances(noise: Array) -> Array:
    return diagonal(noise) if is_full(noise) else noise[..., 0, :]


def as_matrix(noise: Array) -> Array:
    return symmetrize(noise) if is_full(noise) else noise * jnp.eye(noise.shape[-1], dtype=bool)


def but_last(array: Array) -> Array:
    """A state array without its last period, which leads to no state."""
    return array if len(array) == 1 else array[:-1]


def has_valid_covariances(system: System) -> Array:
    valid = is_covariance(system.cov)
    for noise in [system.state_noise] if system.signed else [system.obs_noise, system.state_noise]:
        valid &= is_covariance(noise) if is_full(noise) else jnp.all(noise >= 0)
    return valid


def scan_periods(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    arrays: Any,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`lax.scan` over a pytree in which an axis of length one stands for every period."""
    leaves, structure = jax.tree.flatten(arrays)
    periods = max(len(leaf) for leaf in leaves)
    fixed = [leaf[0] if len(leaf) < periods else None for leaf in leaves]

    def body(carry: Carry, now: list[Array | None]) -> tuple[Carry, Any]:
        merged = [a if b is None else b for a, b in zip(now, fixed, strict=True)]
        return step(carry, jax.tree.unflatten(structure, merged))

    varying = [leaf if len(leaf) == periods else None for leaf in leaves]
    return axes.scan(body, carry, varying, reverse, devices.periods_per_turn(carry))


def each_period(function: Callable[..., Any], *arrays: Any) -> Any:
    """`vmap` over time axes of length T or 1."""
    periods = max(len(leaf) for leaf in jax.tree.leaves(arrays))
    axes = jax.tree.map(lambda leaf: 0 if len(leaf) == periods else None, arrays)
    arrays = jax.tree.map(lambda leaf: leaf if len(leaf) == periods else leaf[0], arrays)
    return jax.vmap(function, in_axes=axes)(*arrays)


def _product(a: Array, b: Array) -> Array:
    """A matrix routine wakes XLA's threads, which takes longer than filtering a small model."""
    return jnp.sum(a[..., None] * b[:, None], axis=-2) if a.shape[-1] <= 8 else matmul(a, b)


def assemble(model: LinearGaussian, y: Array) -> System:
    """Fills in the defaults, forms R Q R', and solves for a stationary start."""
    dtype = common_dtype(y, *jax.tree.leaves(model))
    n, m = model.num_series, model.num_states

    timed = functools.partial(timed_array, model, dtype)
    noise = functools.partial(noise_array, model, dtype)

    def intercept(name: str, size: int) -> Array:
        return jnp.zeros((1, size), dtype) if getattr(model, name) is None else timed(name)

    state_noise = noise("state")
    if model.selection is not None:
        selection = timed("selection")
        # R could hide a negative variance from the checks that follow.
        own = jnp.where(variances(state_noise)[:, None] >= 0, state_noise, jnp.nan)
        left = _product(selection, own) if is_full(own) else selection * own
        state_noise = _product(left, selection.mT)

    transition, state_intercept = timed("transition"), intercept("state_intercept", m)
    diffuse, stationary = masks(model.initial, m)
    known = ~(diffuse | stationary)
    mean, cov = jnp.zeros(m, dtype), jnp.zeros((m, m), dtype)
    if model.initial.mean is not None:
        mean = jnp.where(stationary, 0, model.initial.mean.astype(dtype))
    if model.initial.cov is not None:
        cov = jnp.where(np.outer(known, known), model.initial.cov.astype(dtype), 0)
    if stationary.any():
        block = _picked(transition[0], stationary)
        block_cov = solve_lyapunov(block, _picked(as_matrix(state_noise[0]), stationary))
        cov += _placed(block_cov, stationary)
        if model.state_intercept is not None:
            intercepts = _picked(state_intercept[0], stationary)
            mean += _placed(stationary_mean(block, intercepts), stationary)

    return System(
        y=y.astype(dtype),
        obs_intercept=intercept("obs_intercept", n),
        design=timed("design"),
        obs_noise=noise("obs"),
        transition=transition,
        state_intercept=state_intercept,
        state_noise=state_noise,
        mean=mean,
        cov=cov,
        diffuse=tuple(diffuse.tolist()),
        given_cov=model.initial.cov is not None and bool(known.any()),
    )


def _runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """The start and the end of each stretch in which it is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _picked(array: Array, mask: np.ndarray) -> Array:
    """The entries in a mask, on each axis. It slices, since on a CPU a scatter, and so the
    derivative of a gather, is a loop of its own."""
    for axis in range(array.ndim):
        parts = [jax.lax.slice_in_dim(array, *run, axis=axis) for run in _runs(mask)]
        array = jnp.concatenate(parts, axis)
    return array


def _placed(block: Array, mask: np.ndarray) -> Array:
    """The reverse, with zeros elsewhere."""
    for axis in range(block.ndim):
        parts, first = [], 0
        for start, end in _runs(mask):
            widths = [(0, 0)] * block.ndim
            widths[axis] = start, len(mask) - end
            rows = jax.lax.slice_in_dim(block, first, first + end - start, axis=axis)
            parts.append(jnp.pad(rows, widths))
            first += end - start
        block = functools.reduce(jnp.add, parts)
    return block


def timed_array(model: LinearGaussian, dtype: DTypeLike, name: str) -> Any:
    """One of the model's arrays with a time axis, or None if it has none by that name."""
    value = getattr(model, name)
    if value is None:
        return None
    return value.astype(dtype).reshape(-1, *value.shape[-len(AXES[name]) :])


def noise_array(model: LinearGaussian, dtype: DTypeLike, prefix: str) -> Array:
    """H for "obs", or Q for "state"."""
    cov = timed_array(model, dtype, f"{prefix}_cov")
    return timed_array(model, dtype, f"{prefix}_var")[:, None, :] if cov is None else cov
