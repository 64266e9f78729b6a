"""Moves the Minnesota prior's tightness λ inside a Gibbs sweep.

With dummy rows the prior of the coefficients is their normal prior times the density of those rows,
divided by the rows' marginal density. That divisor depends on λ, and so enters both steps here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.var.conjugate import Spectrum, log_evidence_kernel
from jaxssm.var.minnesota import MinnesotaTerms, log_tightness_prior

_NUM_COLLAPSED_STEPS = 3


class LearntTightness(NamedTuple):
    """What the steps of a tightness that is learnt need.

    Attributes:
        dummies: the spectrum of the dummy rows alone.
        step_size: of a random-walk step in log λ.
    """

    dummies: Spectrum
    step_size: AnyArray | float

    def move_collapsed(
        self, key: Array, prior: MinnesotaTerms, spectrum: Spectrum, tightness: Array
    ) -> Array:
        """Returns a new λ under the conjugate prior, with all other parameters integrated out."""

        def log_density(tightness: Array) -> AnyArray:
            with_data = log_evidence_kernel(prior, spectrum, tightness)
            dummies_alone = log_evidence_kernel(prior, self.dummies, tightness)
            return with_data - dummies_alone + log_tightness_prior(jnp.log(tightness))

        def take_step(
            point: tuple[Array, AnyArray], step_key: Array
        ) -> tuple[tuple[Array, AnyArray], None]:
            tightness, density = point
            proposal_key, accept_key = random.split(step_key)
            step = self.step_size * random.normal(proposal_key, (), tightness.dtype)
            proposal = tightness * jnp.exp(step)
            new_density = log_density(proposal)
            log_ratio = jnp.subtract(new_density, density)
            next_point, _ = accept(accept_key, log_ratio, (proposal, new_density), point)
            return next_point, None

        keys = jnp.stack(random.split(key, _NUM_COLLAPSED_STEPS))
        (tightness, _), _ = axes.scan(take_step, (tightness, log_density(tightness)), keys)
        return tightness

    def move_given_coefficients(
        self, key: Array, prior: MinnesotaTerms, coefficients: Array, tightness: Array
    ) -> Array:
        """Returns a new λ under the prior in which ψ stands for the errors' variances.

        The proposal is the conditional under a flat prior of log λ, in which λ² is inverse gamma.
        """
        proposal_key, accept_key = random.split(key)
        deviations = (coefficients - prior.mean)[:, prior.lag_columns]
        squares = jnp.sum(deviations**2 / (prior.scales[:, None] * prior.lag_variances))
        shape = jnp.full((), deviations.size / 2, tightness.dtype)
        proposal = jnp.sqrt(squares / (2 * random.gamma(proposal_key, shape)))

        def log_weight(tightness: Array) -> Array:
            dummy_squares = jnp.diagonal(self.dummies.residual_squares(tightness)) / prior.scales
            log_det = len(prior.scales) * self.dummies.log_det(tightness)
            return (jnp.sum(dummy_squares) + log_det) / 2 + log_tightness_prior(jnp.log(tightness))

        log_ratio = log_weight(proposal) - log_weight(tightness)
        new_tightness, _ = accept(accept_key, log_ratio, proposal, tightness)
        return new_tightness
