"""The collapsed step of Chan and Strachan (2012, section 3.3.3), in an exact form."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, polygamma

from jaxssm.linalg.small import cholesky, lower_inverse, mm
from jaxssm.mcmc.context import Block, Context, Update
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.mcmc.metropolis import WalkTuning, adapt_walk, propose_walk, start_walk
from jaxssm.mcmc.state_moves import carry_states
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.precision.tails import draw_standardized, log_kernel
from jaxssm.spec.non_gaussian import NonGaussian

# With lighter tails, a chain that gets into a tail of the posterior stays there.
_DF = 4.0
# After warm-up, this share of the steps are those of the random walk.
_WALK_SHARE = 0.15


class _PreRunMoments(NamedTuple):
    """What the warm-up has learnt of the unconstrained sites x.

    Attributes:
        walk: holds the running mean and covariance of x.
        mean_reciprocal: the running mean of exp(−x), which is the reciprocal of a variance.
    """

    walk: WalkTuning
    mean_reciprocal: Array


def _solve_gamma_shape(gap: Array) -> Array:
    """Solves log c − ψ(c) = gap for the shape c of the gamma of least cross-entropy.

    `gap` is the log of the draws' mean, less the mean of their logs. One Newton step refines a
    closed-form approximation.
    """
    shape = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    return shape - (jnp.log(shape) - digamma(shape) - gap) / (1 / shape - polygamma(1, shape))


def _propose_gamma(key: Array, x: Array, moments: _PreRunMoments) -> tuple[Array, Array]:
    """Returns a proposal whose exp(−x) are independent gammas, and log q(x) − log q(proposal)."""
    mean_reciprocal = moments.mean_reciprocal
    shape = _solve_gamma_shape(jnp.maximum(jnp.log(mean_reciprocal) + moments.walk.mean, 1e-6))
    proposal = -jnp.log(random.gamma(key, shape) * mean_reciprocal / shape)
    terms = shape * (proposal - x + (jnp.exp(-proposal) - jnp.exp(-x)) / mean_reciprocal)
    return proposal, jnp.sum(terms)


def _propose_student(key: Array, x: Array, moments: _PreRunMoments) -> tuple[Array, Array]:
    """Returns a proposal from a Student-t at the moments, and log q(x) − log q(proposal)."""
    mean = moments.walk.mean
    root = cholesky(moments.walk.cov)
    white_proposal = draw_standardized(key, x, 1, _DF)[:, 0]
    white_x = mm(lower_inverse(root), x - mean)
    squares = jnp.sum(jnp.stack([white_x, white_proposal]) ** 2, axis=1)
    proposal = mean + mm(root, white_proposal)
    return proposal, -jnp.diff(log_kernel(squares, len(x), _DF))[0]


class CrossEntropy(Block):
    """An independence step with the states integrated out, from a proposal fitted to a pre-run.

    The proposal is the member of a family that is nearest to the draws of the pre-run. The warm-up
    is that pre-run: a random walk in its first half, and then either step at random. Some steps of
    the walk go on afterwards, so the chain cannot stand still where the family fits badly.

    With a `NonGaussian` model the states move along with the sites, at fixed whitened errors from
    their mode, and both are accepted together. That is exact, and needs no importance sample.

    Args:
        sites: the name of a sample site, or several.
        family: "normal" fits the mean and covariance of the unconstrained sites, and proposes from
            a Student-t. "gamma" is Chan and Strachan's, for variances: independent gammas for their
            reciprocals.
    """

    given_states = False

    def __init__(self, sites: str | Sequence[str], *, family: str = "normal") -> None:
        super().__init__(sites)
        if family not in ("normal", "gamma"):
            raise ValueError(f'family must be "normal" or "gamma", not {family!r}.')
        self._family = family

    def _start(self, context: Context) -> _PreRunMoments:
        x = Unconstrained(context, self.sites).x
        return _PreRunMoments(start_walk(x), jnp.exp(0.05 - x))

    def _update(self, key: Array, context: Context, memory: _PreRunMoments) -> Update:
        space = Unconstrained(context, self.sites)
        proposal_key, accept_key, choice_key, states_key = random.split(key, 4)

        # The walk takes every step in the first half of warm-up, where its share exceeds one, and
        # half of the steps in the second.
        is_warmup = context.is_warmup
        is_first_half = 2 * context.iteration < context.num_warmup
        walk_share = jnp.where(is_warmup, 0.5 + is_first_half, _WALK_SHARE)
        is_walk = random.uniform(choice_key, (), space.x.dtype) < walk_share
        propose = _propose_gamma if self._family == "gamma" else _propose_student
        fitted_proposal, log_proposal_ratio = propose(proposal_key, space.x, memory)
        walk_proposal = propose_walk(proposal_key, space.x, memory.walk)
        proposal = jnp.where(is_walk, walk_proposal, fitted_proposal)

        proposed = context.with_values(space.constrain(proposal))
        log_ratio = (
            jnp.where(is_walk, 0, log_proposal_ratio)  # The walk is symmetric.
            + space.log_jacobian(proposal)
            - space.log_jacobian(space.x)
        )
        latent = None
        if isinstance(context.model, NonGaussian):
            carried = carry_states(states_key, context, proposed)
            log_ratio += (
                carried.log_likelihood_change
                + carried.log_weight_change
                + proposed.log_prior()
                - context.log_prior()
            )
            (x, latent), acceptance = accept(
                accept_key,
                log_ratio,
                (proposal, carried.latent),
                (space.x, context.require_latent()),
            )
        else:
            log_ratio = (
                log_ratio
                + proposed.log_density(given_states=False)
                - context.log_density(given_states=False)
            )
            x, acceptance = accept(accept_key, log_ratio, proposal, space.x)

        walk, gain = adapt_walk(memory.walk, context, x, acceptance)
        # Only the walk's acceptance says anything about the walk's scale.
        walk = walk._replace(log_scale=jnp.where(is_walk, walk.log_scale, memory.walk.log_scale))
        mean_reciprocal = memory.mean_reciprocal + gain * (jnp.exp(-x) - memory.mean_reciprocal)
        moments = _PreRunMoments(walk, mean_reciprocal)
        return Update(space.constrain(x), moments, acceptance, latent=latent)
