"""Settles which block serves each site, and refuses one that would give a wrong posterior."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_uniform

from jaxssm.inference.explanations import raise_if_nan
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.mcmc.context import Block, Context, Custom, ExactBlock, Program, Values, bare, is_flat
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.mcmc.regression import Loadings, Regression
from jaxssm.mcmc.sites import check_no_other_non_gaussian, check_plain
from jaxssm.mcmc.state_moves import States
from jaxssm.mcmc.sweep import draw_latent
from jaxssm.mcmc.variances import InverseGamma, InverseWishart
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.restricted import Restricted


def start_values(key: Array, program: Program, strategy: Any = None) -> Values:
    """From one of NumPyro's strategies, or else a point near the origin of the unconstrained space,
    at which large matrices are regular."""

    def near_origin(site: dict) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if strategy is not None:
            return (strategy if isinstance(strategy, functools.partial) else strategy())(site)
        return init_to_uniform(
            site, radius=min(0.5, 1 / max(1, np.prod(site["fn"].shape())) ** 0.5)
        )

    seeded = handlers.substitute(handlers.seed(program.model, key), substitute_fn=near_origin)
    with handlers.block():
        trace = handlers.trace(seeded).get_trace(*program.args, **program.kwargs)
    return {
        k: s["value"] for k, s in trace.items() if s["type"] == "sample" and not s["is_observed"]
    }


def valid_context(program: Program) -> Context:
    """The model at a point where it has a density."""

    @jax.jit
    def attempt(key: Array) -> tuple[Values, Array]:
        context = Context(program, start_values(key, program))
        named_blocks(context, [])
        if isinstance(context.model, Restricted):
            return context.values, draw_latent(key, context).states.sum()
        return context.values, context.log_density(given_states=False)

    for seed in range(50):
        values, density = attempt(jax.random.key(seed))
        if np.isfinite(density):
            break
    else:
        context = Context(program, values)
        raise_if_nan(density, context.model, context.y, context.distribution.method)
        raise ValueError("The model has no density near the origin of its unconstrained sites.")
    return Context(program, values)


def _for_site(context: Context, site: str) -> Block:
    prior, supports = bare(context.trace[site]["fn"]), dist.constraints
    if isinstance(prior, dist.InverseGamma) or is_flat(prior, supports.positive):
        return InverseGamma(site)
    if isinstance(prior, dist.InverseWishart) or is_flat(prior, supports.positive_definite):
        return InverseWishart(site)
    if isinstance(prior, dist.Normal | dist.MultivariateNormal) or is_flat(prior, supports.real):
        moved = context.arrays_moved_by(site)
        if "design" in moved:
            return Loadings(site)
        linear = isinstance(context.model, LinearGaussian)
        return Regression(site, given_states="transition" in moved or not linear)
    raise ValueError(
        f"The prior of {site!r} is {type(prior).__name__}, which is not conjugate. Exact blocks "
        "need InverseGamma, InverseWishart, Normal or MultivariateNormal. Change the prior, or "
        "leave the site to NUTS."
    )


def named_blocks(context: Context, given: Sequence[Block | str]) -> list[Block]:
    """The blocks, with one chosen from its prior for each site that is only named."""
    check_plain("CollapsedGibbs", context.trace, context.site)
    check_no_other_non_gaussian("CollapsedGibbs", context.trace, context.site)
    sites = [s for item in given for s in ([item] if isinstance(item, str) else item.sites)]
    if unknown := [site for site in sites if site not in context.values]:
        raise ValueError(
            f"blocks names {unknown}, but the latent sites are {list(context.values)}."
        )
    blocks = [_for_site(context, item) if isinstance(item, str) else item for item in given]
    movers = [block for block in blocks if isinstance(block, States)]
    if isinstance(context.model, LinearGaussian):
        if movers:
            raise ValueError(
                "The states of a LinearGaussian are drawn exactly: drop the States block."
            )
        return blocks
    return (movers or [States()]) + [block for block in blocks if block not in movers]


def check_restricted(context: Context, blocks: Sequence[Block], rest: Sequence[str]) -> None:
    """Its likelihood is unknown, and so are the derivatives of the chance of a start inside."""
    if integrated := [*rest, *(s for b in blocks if not b.given_states for s in b.sites)]:
        raise ValueError(
            f"The states of a Restricted model cannot be integrated out, so {integrated} need "
            "blocks that condition on them, such as Metropolis(sites, given_states=True)."
        )
    for site in context.values:
        if context.arrays_moved_by(site) & {"mean", "cov", "region"}:
            raise ValueError(
                f"The start and the region of a Restricted model cannot depend on {site!r}."
            )


def _mismatch(key: Array, context: Context, block: Block) -> tuple[Array, Array]:
    """Over a few values of its sites: how far the block's conditional is from the model's, and how
    far they move an equation that has no noise. Both as multiples of what rounding explains."""
    keys = jax.random.split(key, 5)
    if block.given_states:
        context = context.with_latent(draw_latent(keys[4], context))
    dtype = context.system.y.dtype
    if isinstance(block, ExactBlock):
        conditional = block._conditional(context)
        points = {block.sites[0]: jax.vmap(conditional.sample)(keys[:4])}
        own = jax.vmap(conditional.log_prob)(points[block.sites[0]])
    else:
        space = Unconstrained(context, block.sites)
        steps = 0.01 * jax.random.normal(keys[0], (4, len(space.x)), dtype)
        points, own = jax.vmap(space.constrain)(space.x + steps), None

    def at(values: Values) -> tuple[Array, Array]:
        moved = context.with_values(values)
        terms = moved.terms() if block.given_states else []
        exact = sum(
            (jnp.sum(jnp.abs(term.noiseless_errors())) for term in terms), jnp.zeros((), dtype)
        )
        return moved.log_density(block.given_states), exact

    target, exact = jax.lax.map(at, points)
    tolerance = rank_tolerance(dtype)
    size = jnp.sum(jnp.abs(context.latent.states)) if block.given_states else 1
    allowed = 3 * tolerance * jnp.max(jnp.abs(target)) + tolerance**0.5
    gap = 0 * jnp.nanmax(target) if own is None else jnp.ptp(target - own) / allowed
    return gap, jnp.ptp(exact) / (tolerance**0.5 * 1e-2 * size)


def vetted(key: Array, context: Context, block: Block) -> Block:
    """The first variant of a block that agrees with the model's own density."""
    if isinstance(block, Custom) or not block.sites:
        return block
    if not isinstance(block, ExactBlock) and not block.given_states:
        return block
    if not block.given_states and not isinstance(context.model, LinearGaussian):
        raise ValueError(f"{block!r} can integrate out only the states of a LinearGaussian.")
    for variant in block._variants(context):
        gap, pinned = jax.jit(
            lambda values, variant=variant: _mismatch(key, context.with_values(values), variant)
        )(context.values)
        if pinned > 1:
            raise ValueError(
                f"{block!r} cannot condition on the states: its site enters an equation that has "
                "no noise, so the states fix its value. Leave the site to NUTS."
            )
        if gap <= 1:
            return variant
    needs = getattr(block, "_needs", "the noise covariances must be regular")
    raise ValueError(
        f"The model is not conjugate for {block!r}: {needs}. It may feed a prior or a stationary "
        "start, or be transformed on the way. Leave the site to NUTS."
    )
