"""The collapsed step of Chan and Strachan (2012, section 3.3.3), in an exact form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, polygamma

from jaxssm.linalg.small import cholesky, lower_inverse, mm
from jaxssm.mcmc.context import Block, Context, Update
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.mcmc.metropolis import adapted, first_spread, random_step
from jaxssm.mcmc.state_moves import carry
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.precision.tails import log_kernel, white_draws
from jaxssm.spec.non_gaussian import NonGaussian

_DF = 4.0  # With lighter tails, a chain that gets into a tail of the posterior stays there.
_WALKING = 0.15  # the share of steps that are those of the random walk


class _PreRun(NamedTuple):
    walk: Any
    inverse: Array  # the mean of exp(−x), weighted like the walk's moments


def _gamma_shape(gap: Array) -> Array:
    """Solves log c − ψ(c) = gap, the condition for the gamma of least cross-entropy."""
    shape = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    return shape - (jnp.log(shape) - digamma(shape) - gap) / (1 / shape - polygamma(1, shape))


class CrossEntropy(Block):
    """An independence step with the states integrated out, from the member of a family that is
    nearest to the draws of a pre-run. The warm-up is that pre-run: a random walk, and
    then both steps in turn. Some steps of the walk go on afterwards, so the chain cannot stand
    still where the family fits badly.

    With a `NonGaussian` model the states move along with the sites, at fixed whitened errors from
    their mode, and both are accepted together. That is exact, and needs no importance sample.

    Args:
        sites: the name of a sample site, or several.
        family: "normal" fits the mean and covariance of the unconstrained sites, and proposes from
            a Student-t. "gamma" is the paper's, for variances: independent gammas for their
            reciprocals.
    """

    given_states = False

    def __init__(self, sites: str | Sequence[str], *, family: str = "normal") -> None:
        super().__init__(sites)
        if family not in ("normal", "gamma"):
            raise ValueError(f'family must be "normal" or "gamma", not {family!r}.')
        self._family = family

    def _start(self, context: Context) -> _PreRun:
        x = Unconstrained(context, self.sites).x
        return _PreRun(first_spread(x), jnp.exp(0.05 - x))

    def _independent(self, key: Array, x: Array, memory: _PreRun) -> tuple[Array, Array]:
        """A proposal, and the log of its density at the old point over that at the new."""
        if self._family == "gamma":
            shape = _gamma_shape(jnp.maximum(jnp.log(memory.inverse) + memory.walk.mean, 1e-6))
            new = -jnp.log(random.gamma(key, shape) * memory.inverse / shape)
            return new, jnp.sum(shape * (new - x + (jnp.exp(-new) - jnp.exp(-x)) / memory.inverse))
        root, white = cholesky(memory.walk.cov), white_draws(key, x, 1, _DF)[:, 0]
        squares = jnp.sum(
            jnp.stack([mm(lower_inverse(root), x - memory.walk.mean), white]) ** 2, axis=1
        )
        return memory.walk.mean + mm(root, white), -jnp.diff(log_kernel(squares, len(x), _DF))[0]

    def _update(self, key: Array, context: Context, memory: _PreRun) -> Update:
        space, (first, second, third, fourth) = (
            Unconstrained(context, self.sites),
            random.split(key, 4),
        )
        share = jnp.where(
            context.is_warmup, 0.5 + (2 * context.iteration < context.num_warmup), _WALKING
        )
        walking = random.uniform(third, (), space.x.dtype) < share
        new, ratio = self._independent(first, space.x, memory)
        new = jnp.where(walking, random_step(first, space.x, memory.walk), new)
        moved, latent = context.with_values(space.constrain(new)), None
        ratio = jnp.where(walking, 0, ratio) + space.log_jacobian(new) - space.log_jacobian(space.x)
        if isinstance(context.model, NonGaussian):
            carried = carry(fourth, context, moved)
            ratio += (
                carried.approximate + carried.correction + moved.log_prior() - context.log_prior()
            )
            (x, latent), chance = accept(
                second, ratio, (new, carried.latent), (space.x, context.latent)
            )
        else:
            x, chance = accept(
                second, ratio + moved.log_density(False) - context.log_density(False), new, space.x
            )
        walk, gain = adapted(memory.walk, context, x, chance)
        walk = walk._replace(log_scale=jnp.where(walking, walk.log_scale, memory.walk.log_scale))
        memory = _PreRun(walk, memory.inverse + gain * (jnp.exp(-x) - memory.inverse))
        return Update(space.constrain(x), memory, chance, latent=latent)
