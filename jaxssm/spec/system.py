"""A model and its data in the one form that every algorithm takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.aliases import AnyArray, PyTree
from jaxssm.linalg.covariance import is_covariance
from jaxssm.linalg.lyapunov import solve_lyapunov, stationary_mean
from jaxssm.linalg.small import diagonal, matmul, symmetrize
from jaxssm.native import axes, devices
from jaxssm.spec.arrays import common_dtype
from jaxssm.spec.initial import start_masks
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian

_Carry = TypeVar("_Carry")
_Period = TypeVar("_Period")
_Output = TypeVar("_Output")


class System(eqx.Module):
    """The data, and the arrays of a `LinearGaussian` with every default filled in.

    Every array but the initial `mean` and `cov` has a time axis, of length T or 1.

    `obs_noise` and `state_noise` are "noise arrays". Such an array holds covariance matrices
    (…, k, k), or only their diagonals (…, 1, k).

    In a `signed` system the observations' variances are a diagonal, and may be negative, as those
    of a Laplace approximation are. Its determinants count by their absolute value, and it is valid
    if the precision of the states given the data is positive definite. It cannot be sampled.
    """

    y: Array  # (T, n)
    obs_intercept: Array  # (…, n)
    design: Array  # (…, n, m)
    obs_noise: Array  # H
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

    def starting_from(self, state: Array) -> "System":
        """Returns the system with `state` as its initial mean, and no initial covariance."""
        return dataclasses.replace(self, mean=state, cov=jnp.zeros_like(self.cov))


def is_full(noise: AnyArray) -> bool:
    """Returns whether a noise array holds whole matrices, and not only their diagonals."""
    return noise.shape[-2] > 1


def variances(noise: Array) -> Array:
    """Returns the diagonals (…, k) of a noise array."""
    return diagonal(noise) if is_full(noise) else noise[..., 0, :]


def as_matrix(noise: Array) -> Array:
    """Returns a noise array as symmetric matrices (…, k, k)."""
    return symmetrize(noise) if is_full(noise) else noise * jnp.eye(noise.shape[-1], dtype=bool)


def drop_last_period(array: Array) -> Array:
    """Returns an array of the state equation without its last period, which leads to no state."""
    return array if len(array) == 1 else array[:-1]


def has_valid_covariances(system: System) -> Array:
    """Returns whether every covariance is positive semidefinite, but for H in a signed system."""
    is_valid = is_covariance(system.cov)
    noises = [system.state_noise] if system.signed else [system.obs_noise, system.state_noise]
    for noise in noises:
        is_valid &= is_covariance(noise) if is_full(noise) else jnp.all(noise >= 0)
    return is_valid


def scan_periods(
    step: Callable[[_Carry, _Period], tuple[_Carry, _Output]],
    carry: _Carry,
    arrays: PyTree,
    reverse: bool = False,
) -> tuple[_Carry, _Output]:
    """Runs `lax.scan` over a pytree in which a time axis of length one stands for every period."""
    leaves, structure = jax.tree.flatten(arrays)
    periods = max(len(leaf) for leaf in leaves)
    constant_leaves = [leaf[0] if len(leaf) < periods else None for leaf in leaves]

    def step_with_constants(carry: _Carry, rows: list[Array | None]) -> tuple[_Carry, _Output]:
        period_leaves = [
            row if constant is None else constant
            for row, constant in zip(rows, constant_leaves, strict=True)
        ]
        return step(carry, jax.tree.unflatten(structure, period_leaves))

    varying_leaves = [leaf if len(leaf) == periods else None for leaf in leaves]
    unroll = devices.periods_to_unroll(carry)
    return axes.scan(step_with_constants, carry, varying_leaves, reverse, unroll)


def map_periods(function: Callable[..., _Output], *arrays: PyTree) -> _Output:
    """Maps a function, by `vmap`, over time axes of length T or 1."""
    periods = max(len(leaf) for leaf in jax.tree.leaves(arrays))
    in_axes = jax.tree.map(lambda leaf: 0 if len(leaf) == periods else None, arrays)
    arrays = jax.tree.map(lambda leaf: leaf if len(leaf) == periods else leaf[0], arrays)
    return jax.vmap(function, in_axes=in_axes)(*arrays)


def _multiply_periods(a: Array, b: Array) -> Array:
    """Returns a[t] @ b[t] for each period, written as a sum where the matrices are small.

    A matrix routine wakes XLA's threads, which takes longer than filtering a small model.
    """
    return jnp.sum(a[..., None] * b[:, None], axis=-2) if a.shape[-1] <= 8 else matmul(a, b)


def _state_noise(model: LinearGaussian, dtype: DTypeLike) -> Array:
    """Returns R Q R' as a noise array."""
    noise = noise_array(model, dtype, "state")
    selection = array_with_time_axis(model, dtype, "selection")
    if selection is None:
        return noise
    # R could hide a negative variance from the checks that follow, but it cannot hide a NaN.
    noise = jnp.where(variances(noise)[:, None] >= 0, noise, jnp.nan)
    selected_noise = _multiply_periods(selection, noise) if is_full(noise) else selection * noise
    return _multiply_periods(selected_noise, selection.mT)


def assemble(model: LinearGaussian, y: AnyArray) -> System:
    """Returns the `System` of a model and its data, (T, n).

    It fills in the defaults and forms R Q R'. For the states with a stationary start it solves
    mean = c + A mean and cov = A cov A' + R Q R', in their block of the first period's arrays.
    """
    dtype = common_dtype(y, *jax.tree.leaves(model))
    n, m = model.num_series, model.num_states

    def intercept_or_zeros(name: str, size: int) -> Array:
        intercept = array_with_time_axis(model, dtype, name)
        return jnp.zeros((1, size), dtype) if intercept is None else intercept

    state_noise = _state_noise(model, dtype)
    transition = _with_time_axis(model, dtype, "transition")
    state_intercept = intercept_or_zeros("state_intercept", m)

    is_diffuse, is_stationary = start_masks(model.initial, m)
    is_known = ~(is_diffuse | is_stationary)
    mean = jnp.zeros(m, dtype)
    cov = jnp.zeros((m, m), dtype)
    if model.initial.mean is not None:
        mean = jnp.where(is_stationary, 0, model.initial.mean.astype(dtype))
    if model.initial.cov is not None:
        cov = jnp.where(np.outer(is_known, is_known), model.initial.cov.astype(dtype), 0)
    if is_stationary.any():
        block_transition = _extract_block(transition[0], is_stationary)
        block_noise = _extract_block(as_matrix(state_noise[0]), is_stationary)
        cov += _embed_block(solve_lyapunov(block_transition, block_noise), is_stationary)
        if model.state_intercept is not None:
            block_intercept = _extract_block(state_intercept[0], is_stationary)
            mean += _embed_block(stationary_mean(block_transition, block_intercept), is_stationary)

    return System(
        y=y.astype(dtype),  # type: ignore[arg-type]  # A program takes a NumPy array as a JAX one.
        obs_intercept=intercept_or_zeros("obs_intercept", n),
        design=_with_time_axis(model, dtype, "design"),
        obs_noise=noise_array(model, dtype, "obs"),
        transition=transition,
        state_intercept=state_intercept,
        state_noise=state_noise,
        mean=mean,
        cov=cov,
        diffuse=tuple(is_diffuse.tolist()),
        given_cov=model.initial.cov is not None and bool(is_known.any()),
    )


def _true_runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """Returns the start and the end of each stretch in which a mask is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _extract_block(array: Array, mask: np.ndarray) -> Array:
    """Returns the elements that a mask selects on every axis.

    It slices, since on a CPU a scatter, and so the derivative of a gather, is a separate loop.
    """
    for axis in range(array.ndim):
        slices = [jax.lax.slice_in_dim(array, *run, axis=axis) for run in _true_runs(mask)]
        array = jnp.concatenate(slices, axis)
    return array


def _embed_block(block: Array, mask: np.ndarray) -> Array:
    """Undoes `_extract_block`, with zeros outside the mask."""
    for axis in range(block.ndim):
        padded_slices = []
        offset = 0
        for start, end in _true_runs(mask):
            pad_widths = [(0, 0)] * block.ndim
            pad_widths[axis] = start, len(mask) - end
            rows = jax.lax.slice_in_dim(block, offset, offset + end - start, axis=axis)
            padded_slices.append(jnp.pad(rows, pad_widths))
            offset += end - start
        block = functools.reduce(jnp.add, padded_slices)
    return block


def _with_time_axis(model: LinearGaussian, dtype: DTypeLike, name: str) -> Array:
    """Returns an array that the model has, with a time axis of length T or 1."""
    array = getattr(model, name)
    return array.astype(dtype).reshape(-1, *array.shape[-len(AXES[name]) :])


def array_with_time_axis(model: LinearGaussian, dtype: DTypeLike, name: str) -> Array | None:
    """Returns one of the model's arrays with a time axis, or None if it was left out."""
    return None if getattr(model, name) is None else _with_time_axis(model, dtype, name)


def noise_array(model: LinearGaussian, dtype: DTypeLike, prefix: str) -> Array:
    """Returns a noise array: H for the prefix "obs", or Q for "state"."""
    cov = array_with_time_axis(model, dtype, f"{prefix}_cov")
    return _with_time_axis(model, dtype, f"{prefix}_var")[:, None, :] if cov is None else cov
