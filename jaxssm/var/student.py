"""Student-t shocks, as normal ones whose precision has a gamma weight in each period.

A group of d shocks shares one weight. With the sum q of their standardised squares and ν degrees of
freedom, the weight's conditional is gamma with shape (ν + d) / 2 and rate (ν + q) / 2. Under
stochastic volatility each shock is a group, and otherwise all of them are one.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxssm.aliases import AnyArray
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.programs.trees import array_namespace

# The sizes of the random-walk steps in log ν. Its posterior is narrow where the tails are heavy,
# and wide where they are not.
_STEP_SIZES = (0.4, 1.5)


def sum_within_groups(squares: AnyArray, num_groups: int) -> AnyArray:
    """Returns q, (…, groups), from the standardised squares of the shocks, (…, n)."""
    return squares.reshape(*squares.shape[:-1], num_groups, -1).sum(axis=-1)


def weight_conditional(squares: AnyArray, df: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Returns the shapes and the rates of the weights, each (…, T, groups).

    Args:
        squares: the standardised squares of the shocks, (…, T, n).
        df: ν, (…, 1, groups) or (groups,).
    """
    num_groups = df.shape[-1]
    rates = (df + sum_within_groups(squares, num_groups)) / 2
    shapes = (df + squares.shape[-1] // num_groups) / 2
    return array_namespace(squares, df).broadcast_to(shapes, rates.shape), rates


def draw_weights(key: Array, squares: Array, df: Array) -> Array:
    """Draws the weights, (T, groups)."""
    shapes, rates = weight_conditional(squares, df)
    return random.gamma(key, jnp.asarray(shapes)) / rates


def move_degrees(
    key: Array, squares: Array, is_real: AnyArray, df: Array, bounds: tuple[float, float]
) -> Array:
    """Returns new degrees of freedom, (groups,), moved with the weights integrated out.

    Args:
        is_real: (T,), which is False in periods that are only padding.
        bounds: those of the prior, which is uniform in log ν.
    """
    group_size = squares.shape[1] // len(df)
    group_squares = sum_within_groups(squares, len(df)) * is_real[:, None]
    low, high = bounds

    def log_density(df: Array) -> Array:
        shape = (df + group_size) / 2
        log_constant = gammaln(shape) - gammaln(df / 2) - group_size * jnp.log(df) / 2
        log_kernel = -shape * jnp.sum(jnp.log(1 + group_squares / df), axis=0)
        is_inside = (df > low) & (df < high)
        return jnp.where(is_inside, jnp.sum(is_real) * log_constant + log_kernel, -jnp.inf)

    density = log_density(df)
    for step_key, step_size in zip(random.split(key, len(_STEP_SIZES)), _STEP_SIZES, strict=True):
        proposal_key, accept_key = random.split(step_key)
        proposal = df * jnp.exp(step_size * random.normal(proposal_key, df.shape, df.dtype))
        new_density = log_density(proposal)
        (df, density), _ = accept(
            accept_key, new_density - density, (proposal, new_density), (df, density)
        )
    return df
