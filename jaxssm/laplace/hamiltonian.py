"""A move of the whole path that serves any state noise, and fixed and slow states as well as any.

It is Hamiltonian Monte Carlo with the approximation's precision as its mass (Beskos, Pinski,
Sanz-Serna and Stuart 2011). Under the Gaussian alone the path turns on an ellipse, which is exact.
The weights' slopes kick it, at the cost of one smoothing pass each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.laplace.engines import Approximation
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.precision.moves import Move
from jaxssm.precision.terms import times
from jaxssm.spec.non_gaussian import NonGaussian, seen_signal

MOST_KICKS = 64


def hamiltonian(
    key: Array, model: NonGaussian, y: Array, found: Approximation, states: Array, kicks: Array
) -> Move:
    """About a quarter turn, which under the Gaussian would give an independent draw.

    Args:
        found: from the Kalman engine.
        kicks: about how many to a quarter turn. Now and then the steps are far shorter, for the
            hard places.
    """
    posterior, rows, keys = found.posterior, found.rows, random.split(key, 3)
    assert rows is not None
    turn, short = random.uniform(keys[0], (2,), states.dtype)
    count = jnp.clip(jnp.ceil(kicks - short), 1, MOST_KICKS).astype(jnp.int32)
    angle = (
        float(np.pi / 2)
        * jnp.minimum(count / kicks, 1)
        / count
        * jnp.minimum(0.8 + 0.4 * turn, 10 * turn)
    )
    cosine, sine = jnp.cos(angle / 2), jnp.sin(angle / 2)

    def turned(errors: Array, velocity: Array) -> tuple[Array, Array]:
        return cosine * errors + sine * velocity, cosine * velocity - sine * errors

    def log_weight(signal: Array) -> Array:
        return jnp.sum(found.of_signal(model, y, signal))

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        errors, velocity = turned(*carry[:2])
        slopes = axes.grad(log_weight)(seen_signal(model, y, posterior.mean + errors))
        forces = angle * jnp.where(rows.curvatures != 0, rows.shares(slopes), 0)
        kick = posterior.response(forces)
        work = jnp.where(
            forces != 0, forces * times(posterior.system.design, velocity + kick / 2), 0
        )
        return *turned(errors, velocity + kick), carry[2] + jnp.sum(work)

    velocity = posterior._coloured(posterior.normals(keys[1])) - posterior.mean
    start = states - posterior.mean, velocity, jnp.zeros((), states.dtype)
    errors, _, work = axes.fori_loop(0, count, step, start)
    new = posterior.mean + errors
    after, before = (log_weight(seen_signal(model, y, own)) for own in (new, states))
    ratio = jnp.where(after < jnp.inf, after - before - work, -jnp.inf)
    return Move(*accept(keys[2], ratio, new, states), jnp.bool_(False))
