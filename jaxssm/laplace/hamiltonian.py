"""A move of the whole path that serves any state noise, and fixed and slow states as well as any.

It is Hamiltonian Monte Carlo with the approximation's precision as its mass (Beskos, Pinski,
Sanz-Serna and Stuart 2011). Under the Gaussian alone the path turns on an ellipse, which is exact.
The slopes of the log weights kick its velocity, at the cost of one smoothing pass each.

A step is half a rotation, a kick, and the other half. Rotations keep the Gaussian's energy, so the
acceptance ratio needs only the change in the log weight and the work that the kicks did.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.posterior import KalmanPosterior
from jaxssm.laplace.engines import Approximation
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.precision.moves import Move
from jaxssm.precision.terms import multiply_each_period
from jaxssm.spec.non_gaussian import NonGaussian, observation_signal

MAX_KICKS = 64


class _Trajectory(NamedTuple):
    """A point on the trajectory."""

    errors: Array  # the states less the approximation's mean, (T, m)
    velocity: Array  # (T, m)
    work: Array  # the kinetic energy that the kicks have added so far


def move_by_hamiltonian(
    key: Array,
    model: NonGaussian,
    y: Array,
    approximation: Approximation[KalmanPosterior],
    states: Array,
    kicks_per_quarter: Array,
) -> Move:
    """Moves the states by about a quarter turn, which under the Gaussian is an independent draw.

    Args:
        key: a random key.
        model: the model.
        y: the data, (T, n).
        approximation: one from the Kalman engine, with no negative curvature.
        states: the present path, (T, m).
        kicks_per_quarter: about how many kicks to a quarter turn. Now and then the steps are far
            shorter, to move a path where longer ones are rejected.
    """
    posterior = approximation.posterior
    rows = approximation.rows
    assert rows is not None
    jitter_key, velocity_key, decision_key = random.split(key, 3)
    angle_jitter, count_jitter = random.uniform(jitter_key, (2,), states.dtype)
    num_kicks = jnp.ceil(kicks_per_quarter - count_jitter)
    num_kicks = jnp.clip(num_kicks, 1, MAX_KICKS).astype(jnp.int32)
    total_angle = float(np.pi / 2) * jnp.minimum(num_kicks / kicks_per_quarter, 1)
    step_angle = total_angle / num_kicks * jnp.minimum(0.8 + 0.4 * angle_jitter, 10 * angle_jitter)
    cosine = jnp.cos(step_angle / 2)
    sine = jnp.sin(step_angle / 2)

    def rotate_half_step(errors: Array, velocity: Array) -> tuple[Array, Array]:
        return cosine * errors + sine * velocity, cosine * velocity - sine * errors

    def log_weight(signal: Array) -> Array:
        return jnp.sum(approximation.signal_log_weights(model, y, signal))

    def step(_: Array, point: _Trajectory) -> _Trajectory:
        errors, velocity = rotate_half_step(point.errors, point.velocity)
        slopes = axes.grad(log_weight)(observation_signal(model, y, posterior.mean + errors))
        forces = step_angle * jnp.where(rows.curvatures != 0, rows.to_row_gradient(slopes), 0)
        kick = posterior.response(forces)
        row_velocities = multiply_each_period(posterior.system.design, velocity + kick / 2)
        work = jnp.where(forces != 0, forces * row_velocities, 0)
        errors, velocity = rotate_half_step(errors, velocity + kick)
        return _Trajectory(errors, velocity, point.work + jnp.sum(work))

    velocity = posterior._states_from_normals(posterior.normals(velocity_key)) - posterior.mean
    start = _Trajectory(states - posterior.mean, velocity, jnp.zeros((), states.dtype))
    end = axes.fori_loop(0, num_kicks, step, start)
    proposal = posterior.mean + end.errors
    new_log_weight = log_weight(observation_signal(model, y, proposal))
    old_log_weight = log_weight(observation_signal(model, y, states))
    log_ratio = jnp.where(
        new_log_weight < jnp.inf, new_log_weight - old_log_weight - end.work, -jnp.inf
    )
    next_states, acceptance = accept(decision_key, log_ratio, proposal, states)
    return Move(next_states, acceptance, gave_up=jnp.bool_(False))
