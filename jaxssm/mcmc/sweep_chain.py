"""A sweep of blocks as a `Chain`, for a model whose blocks are known to suit it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to

from jaxssm.mcmc.chains import Chain, Draw
from jaxssm.mcmc.context import Block, Context, Program, Values
from jaxssm.mcmc.sweep import Sweep, SweepState, draw_latent
from jaxssm.native import random


def scattered(key: Array, context: Context, sites: Sequence[str]) -> Values:
    """Values of some sites near those of the context, so that chains start apart."""
    values = {}
    for own, name in zip(random.split(key, len(sites)) if sites else (), sites, strict=True):
        transform = biject_to(context.trace[name]["fn"].support)
        x = transform.inv(context.values[name])
        noise = 0.3 * (2 * random.uniform(own, x.shape, x.dtype) - 1)
        values[name] = transform(x + noise * jnp.minimum(jnp.abs(x), 1))
    return values


def sweep_chain(
    program: Program,
    blocks: Sequence[Block],
    num_warmup: Any,
    start: Callable[[Array], Values] = lambda key: {},
    rename: Callable[[Values], Values] = dict,
) -> Chain:
    """Its draws have the sites and "states". The blocks must move every site."""
    sweep = Sweep(blocks, num_warmup, None)

    def init(key: Array) -> SweepState:
        first, second = random.split(key)
        return sweep.start(first, program, start(second))

    def step(key: Array, state: SweepState) -> tuple[SweepState, Any]:
        after = sweep.step(key, program, state, {})
        state = sweep.carried(after)
        stats = {f"acceptance_{name}": value for name, value in after.acceptance.items()}
        stats |= {"diverging": after.diverging} | (
            {"gave_up": after.gave_up} if state.latent else {}
        )
        return state, (None if state.latent else after.latent, stats)

    def record(key: Array, state: SweepState, others: Any) -> Draw:
        latent, stats = others
        latent = state.latent or latent or draw_latent(key, Context(program, state.values))
        return rename(state.values | {"states": latent.states}), stats

    return Chain(init, step, record)
