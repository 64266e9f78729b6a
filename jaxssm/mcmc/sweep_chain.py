"""Turns a sweep of blocks into a `Chain`, for a model whose blocks are known to suit it."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to

from jaxssm.mcmc.chains import Chain, Count, Draw
from jaxssm.mcmc.context import Block, Context, Latent, NumPyroProgram, SiteValues
from jaxssm.mcmc.sweep import Sweep, SweepState, draw_latent
from jaxssm.native import random

# The states that a sweep drew but the next does not need, if any, and the sweep's statistics.
_SweepOutput: TypeAlias = tuple[Latent | None, dict[str, Array]]


def jitter_values(key: Array, context: Context, sites: Sequence[str]) -> SiteValues:
    """Returns values of some sites near those of the context, so that chains start apart.

    Each unconstrained coordinate x moves by up to 0.3 min(|x|, 1).
    """
    if not sites:
        return {}
    values = {}
    for site_key, name in zip(random.split(key, len(sites)), sites, strict=True):
        transform = biject_to(context.trace[name]["fn"].support)
        x = transform.inv(context.values[name])
        noise = 0.3 * (2 * random.uniform(site_key, x.shape, x.dtype) - 1)
        values[name] = transform(x + noise * jnp.minimum(jnp.abs(x), 1))
    return values


def sweep_chain(
    program: NumPyroProgram,
    blocks: Sequence[Block],
    num_warmup: Count,
    start: Callable[[Array], SiteValues] = lambda key: {},
    rename: Callable[[SiteValues], SiteValues] = dict,
) -> Chain[SweepState, _SweepOutput]:
    """Returns the chain that repeats a sweep. The blocks must move every latent site.

    Args:
        start: takes a key, and returns the first values of the sites.
        rename: takes the sites' values and "states", and returns what a draw keeps.
    """
    sweep = Sweep(blocks, num_warmup, keep_states=None)

    def init(key: Array) -> SweepState:
        sweep_key, values_key = random.split(key)
        return sweep.start(sweep_key, program, start(values_key))

    def step(key: Array, state: SweepState) -> tuple[SweepState, _SweepOutput]:
        outcome = sweep.step(key, program, state, {})
        assert outcome.diverging is not None and outcome.gave_up is not None
        next_state = sweep.drop_outputs(outcome)
        stats = {f"acceptance_{label}": rate for label, rate in outcome.acceptance.items()}
        stats["diverging"] = outcome.diverging
        if next_state.latent is None:
            return next_state, (outcome.latent, stats)
        stats["gave_up"] = outcome.gave_up
        return next_state, (None, stats)

    def record(key: Array, state: SweepState, output: _SweepOutput) -> Draw:
        drawn_latent, stats = output
        latent = state.latent or drawn_latent or draw_latent(key, Context(program, state.values))
        return rename(state.values | {"states": latent.states}), stats

    return Chain(init, step, record)
