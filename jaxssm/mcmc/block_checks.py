"""Chooses the block for each site, and refuses a block that would give a wrong posterior."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_uniform

from jaxssm.inference.explanations import raise_if_nan
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.mcmc.context import (
    Block,
    Context,
    Custom,
    ExactBlock,
    NumPyroProgram,
    SiteValues,
    is_flat,
    unwrap_prior,
)
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.mcmc.regression import Loadings, Regression
from jaxssm.mcmc.sites import Site, check_no_other_non_gaussian, check_plain_site, is_latent
from jaxssm.mcmc.state_moves import States
from jaxssm.mcmc.sweep import draw_latent
from jaxssm.mcmc.variances import InverseGamma, InverseWishart
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.restricted import Restricted

# The random points at which a model is tried, before it is said to have no density.
_MAX_ATTEMPTS = 50
# The values of its sites at which a block is compared with the model.
_NUM_TEST_POINTS = 4


def draw_start_values(
    key: Array, program: NumPyroProgram, strategy: Callable | None = None
) -> SiteValues:
    """Returns first values of all latent sites.

    They come from one of NumPyro's strategies, if one is given. Otherwise they are near the origin
    of the unconstrained space, where even large matrices are regular.
    """

    def choose_value(site: Site) -> Array | None:
        if not is_latent(site):
            return None
        if strategy is not None:
            # NumPyro takes both `init_to_median` and `init_to_median()`, which is a partial.
            initialise = strategy if isinstance(strategy, functools.partial) else strategy()
            return initialise(site)
        size = max(1, np.prod(site["fn"].shape()))
        return init_to_uniform(site, radius=min(0.5, 1 / size**0.5))

    model = handlers.substitute(handlers.seed(program.model, key), substitute_fn=choose_value)
    with handlers.block():
        trace = handlers.trace(model).get_trace(*program.args, **program.kwargs)
    return {name: site["value"] for name, site in trace.items() if is_latent(site)}


def find_valid_context(program: NumPyroProgram) -> Context:
    """Returns the model at a random point where it has a density, or raises with the cause."""

    @jax.jit
    def try_point(key: Array) -> tuple[SiteValues, Array]:
        context = Context(program, draw_start_values(key, program))
        _check_state_space_site(context)
        if isinstance(context.model, Restricted):
            # It has no likelihood, but its first states are NaN if no path inside is found.
            return context.values, draw_latent(key, context).states.sum()
        return context.values, context.log_density(given_states=False)

    for seed in range(_MAX_ATTEMPTS):
        values, log_density = try_point(jax.random.key(seed))
        if np.isfinite(log_density):
            return Context(program, values)
    context = Context(program, values)
    raise_if_nan(log_density, context.model, context.y, context.distribution.method)
    raise ValueError(
        f"The model has no density at any of {_MAX_ATTEMPTS} points near the origin of its "
        f"unconstrained sites {list(values)}. Check that the priors' supports allow the data."
    )


def _check_state_space_site(context: Context) -> None:
    """Raises if the state space site, or another beside it, is one that a sweep cannot handle."""
    check_plain_site("CollapsedGibbs", context.trace, context.site)
    check_no_other_non_gaussian("CollapsedGibbs", context.trace, context.site)


def _choose_block(context: Context, site: str) -> Block:
    """Returns the exact block that a site's prior calls for."""
    prior = unwrap_prior(context.trace[site]["fn"])
    supports = dist.constraints
    if isinstance(prior, dist.InverseGamma) or is_flat(prior, supports.positive):
        return InverseGamma(site)
    if isinstance(prior, dist.InverseWishart) or is_flat(prior, supports.positive_definite):
        return InverseWishart(site)
    if isinstance(prior, dist.Normal | dist.MultivariateNormal) or is_flat(prior, supports.real):
        moved_fields = context.arrays_moved_by(site)
        if "design" in moved_fields:
            return Loadings(site)
        is_linear = isinstance(context.model, LinearGaussian)
        return Regression(site, given_states="transition" in moved_fields or not is_linear)
    raise ValueError(
        f"The prior of {site!r} is {type(prior).__name__}, which is not conjugate. Exact blocks "
        "need InverseGamma, InverseWishart, Normal or MultivariateNormal. Change the prior, or "
        "leave the site to NUTS."
    )


def resolve_blocks(context: Context, requests: Sequence[Block | str]) -> list[Block]:
    """Returns the blocks of a sweep, with one chosen from its prior for each site's bare name.

    If the states cannot be drawn exactly, their move comes first, and is `States()` by default.
    """
    _check_state_space_site(context)
    sites: list[str] = []
    for request in requests:
        sites += [request] if isinstance(request, str) else request.sites
    unknown_sites = [site for site in sites if site not in context.values]
    if unknown_sites:
        raise ValueError(
            f"blocks names {unknown_sites}, but the latent sites are {list(context.values)}."
        )
    blocks = [
        _choose_block(context, request) if isinstance(request, str) else request
        for request in requests
    ]
    state_blocks = [block for block in blocks if isinstance(block, States)]
    if isinstance(context.model, LinearGaussian):
        if state_blocks:
            raise ValueError(
                "The states of a LinearGaussian are drawn exactly: drop the States block."
            )
        return blocks
    for block in blocks:
        if isinstance(block, ExactBlock) and not block.given_states:
            raise ValueError(
                f"{block!r} can integrate out only the states of a LinearGaussian, not those of a "
                f"{type(context.model).__name__}. Use a block that conditions on the states."
            )
    site_blocks = [block for block in blocks if block not in state_blocks]
    return [*(state_blocks or [States()]), *site_blocks]


def check_restricted(context: Context, blocks: Sequence[Block], nuts_sites: Sequence[str]) -> None:
    """Raises if a sampler needs what a `Restricted` model cannot give.

    Its likelihood is unknown, and so are the derivatives of the probability of a start inside.
    """
    collapsed_sites = list(nuts_sites)
    for block in blocks:
        if not block.given_states:
            collapsed_sites += block.sites
    if collapsed_sites:
        raise ValueError(
            f"The states of a Restricted model cannot be integrated out, so {collapsed_sites} need "
            "blocks that condition on them, such as Metropolis(sites, given_states=True)."
        )
    for site in context.values:
        if context.arrays_moved_by(site) & {"mean", "cov", "region"}:
            raise ValueError(
                f"The start and the region of a Restricted model cannot depend on {site!r}. Give "
                "them fixed values."
            )


def _measure_mismatch(key: Array, context: Context, block: Block) -> tuple[Array, Array]:
    """Compares a block with the model at a few values of its sites.

    Returns:
        Two multiples of what rounding explains. The first is how much the difference between the
        block's log-density and the model's varies, which for a right conditional is not at all. The
        second is how far the sites move an equation that has no noise.
    """
    keys = jax.random.split(key, _NUM_TEST_POINTS + 1)
    if block.given_states:
        context = context.with_latent(draw_latent(keys[_NUM_TEST_POINTS], context))
    dtype = context.system.y.dtype
    if isinstance(block, ExactBlock):
        (site,) = block.sites
        conditional = block._conditional(context)
        points = {site: jax.vmap(conditional.sample)(keys[:_NUM_TEST_POINTS])}
        block_densities = jax.vmap(conditional.log_prob)(points[site])
    else:
        space = Unconstrained(context, block.sites)
        steps = 0.01 * jax.random.normal(keys[0], (_NUM_TEST_POINTS, len(space.x)), dtype)
        points = jax.vmap(space.constrain)(space.x + steps)
        block_densities = None

    def evaluate_model(values: SiteValues) -> tuple[Array, Array]:
        point = context.with_values(values)
        terms = point.terms() if block.given_states else []
        noiseless_error = jnp.zeros((), dtype)
        for term in terms:
            noiseless_error = noiseless_error + jnp.sum(jnp.abs(term.noiseless_errors()))
        return point.log_density(block.given_states), noiseless_error

    model_densities, noiseless_errors = jax.lax.map(evaluate_model, points)
    tolerance = rank_tolerance(dtype)
    states_size = jnp.sum(jnp.abs(context.states)) if block.given_states else 1
    allowed_gap = 3 * tolerance * jnp.max(jnp.abs(model_densities)) + tolerance**0.5
    if block_densities is None:
        # There is nothing to compare. This is zero, or NaN if the model has no density.
        density_gap = 0 * jnp.nanmax(model_densities)
    else:
        density_gap = jnp.ptp(model_densities - block_densities) / allowed_gap
    return density_gap, jnp.ptp(noiseless_errors) / (tolerance**0.5 * 1e-2 * states_size)


def verify_block(key: Array, context: Context, block: Block) -> Block:
    """Returns the first variant of a block that agrees with the model's density, or raises."""
    if isinstance(block, Custom) or not block.sites:
        return block
    if not isinstance(block, ExactBlock) and not block.given_states:
        return block
    for variant in block._variants(context):

        def measure(values: SiteValues, variant: Block = variant) -> tuple[Array, Array]:
            return _measure_mismatch(key, context.with_values(values), variant)

        density_gap, noiseless_shift = jax.jit(measure)(context.values)
        if noiseless_shift > 1:
            raise ValueError(
                f"{block!r} cannot condition on the states: its site enters an equation that has "
                "no noise, so the states fix its value. Leave the site to NUTS."
            )
        if density_gap <= 1:
            return variant
    requirement = getattr(block, "_needs", "the noise covariances must be regular")
    raise ValueError(
        f"The model is not conjugate for {block!r}: {requirement}. Perhaps the site feeds a prior "
        "or a stationary start, or is transformed on its way into the model. Leave it to NUTS."
    )
