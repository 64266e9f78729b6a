"""One pass over the blocks, keeping the states in step with the sites.

Linear Gaussian states are drawn again whenever a block has left them stale. Other states are part
of the chain, and a block whose step is right only for a simpler model is accepted by the
difference: the Laplace weight for `NonGaussian`, and R for the paper's samplers of `Restricted`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc import complete
from jaxssm.mcmc.context import Block, Context, Latent, Program, Values
from jaxssm.mcmc.metropolis import accept
from jaxssm.mcmc.state_moves import WITH_CHANCES, States, carry, first_latent
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import is_full

STATE_EQUATION = {"transition", "state_intercept", "state_noise"}


class SweepState(NamedTuple):
    values: Values  # of the blocks' sites
    latent: Any
    memories: tuple[Any, ...]
    acceptance: dict[str, Array]  # each Metropolis block's chance of moving, in the last sweep
    gave_up: Array  # whether a rejection loop reached its bound in it
    iteration: Array


def _with_gaps_filled(key: Array, context: Context, latent: Latent) -> Latent:
    if not is_full(context.system.obs_noise):
        return latent
    return latent._replace(filled=complete.fill_gaps(key, context.system, context.y, latent.states))


def draw_latent(key: Array, context: Context) -> Latent:
    """An exact draw for a linear Gaussian model, and a starting point for another."""
    first, second = jax.random.split(key)
    if isinstance(context.model, LinearGaussian):
        latent = Latent(
            unchecked_sample(first, context.model, context.y, (), context.distribution.method)
        )
    else:
        latent = first_latent(first, context)
    return _with_gaps_filled(second, context, latent)


def made_exact(key: Array, old: Context, changes: Values) -> tuple[Context, Array, Array]:
    """Accepts or undoes a step that was right for the Laplace posterior; the chance; which."""
    carried = carry(old, old.at(changes))
    before = {name: old.values[name] for name in changes}, old.latent, jnp.bool_(False)
    (values, latent, taken), chance = accept(
        key, carried.correction, (changes, carried.latent, jnp.bool_(True)), before
    )
    return old.at(values).given(latent), chance, taken


class Sweep(NamedTuple):
    """With `keep_states`, a sweep ends with states that belong to its final values."""

    blocks: Sequence[Block]
    num_warmup: int
    keep_states: bool = True

    def start(self, key: Array, program: Program, values: Values) -> SweepState:
        context = Context(program, values)
        own = {site: values[site] for block in self.blocks for site in block.sites}
        memories = tuple(block._start(context) for block in self.blocks)
        first = None if isinstance(context.model, LinearGaussian) else first_latent(key, context)
        state = SweepState(own, first, memories, {}, jnp.bool_(False), jnp.int32(0))
        after = jax.eval_shape(lambda: self.step(key, program, state, values))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), after)
        return state._replace(
            latent=blank.latent if first is None else first, acceptance=blank.acceptance
        )

    def _one(self, key: Array, context: Context, block: Block, memory: Any) -> tuple[Context, Any]:
        keys, linear = jax.random.split(key, 3), isinstance(context.model, LinearGaussian)
        if block.given_states and context.latent is None:
            context = context.given(draw_latent(keys[0], context))
        update = block._update(keys[1], context, memory)
        new = context.at(update.values)
        if update.latent is not None:
            return new.given(_with_gaps_filled(keys[2], new, update.latent)), update
        if linear:
            return new.given(None) if update.stale or not block.given_states else new, update
        if isinstance(context.model, NonGaussian):
            if block.given_states:
                return new, update
            new, chance, _ = made_exact(keys[2], context, update.values)
        else:
            mover = next(own for own in self.blocks if isinstance(own, States))
            moved = set().union(*map(context.arrays_moved_by, block.sites))
            if mover.method not in WITH_CHANCES or not moved & STATE_EQUATION:
                return new, update
            before = {name: context.values[name] for name in update.values}
            values, chance = accept(
                keys[2], mover._log_correction(keys[0], context, new), update.values, before
            )
            new = context.at(values)
        return new, update._replace(
            acceptance=chance * (1 if update.acceptance is None else update.acceptance)
        )

    def step(self, key: Array, program: Program, state: SweepState, others: Values) -> SweepState:
        """`others` are the values of the sites that no block owns."""
        context = Context(program, others | state.values, None, state.iteration, self.num_warmup)
        linear = isinstance(context.model, LinearGaussian)
        context = context if linear else context.given(state.latent)
        last, *keys = jax.random.split(key, len(self.blocks) + 1)
        memories, acceptance, gave_up = [], {}, jnp.bool_(False)
        for own, block, memory in zip(keys, self.blocks, state.memories, strict=True):
            context, update = self._one(own, context, block, memory)
            memories.append(update.memory)
            gave_up |= update.gave_up
            if update.acceptance is not None:
                acceptance[block._label] = update.acceptance
        latent = None
        if self.keep_states or not linear:
            latent = (context.latent or draw_latent(last, context))._replace(
                filled=None, rejections=None
            )
        values = {site: context.values[site] for site in state.values}
        return SweepState(values, latent, tuple(memories), acceptance, gave_up, state.iteration + 1)
