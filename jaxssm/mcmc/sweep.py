"""One pass over the blocks, keeping the states in step with the sites.

Linear Gaussian states are drawn again whenever a block has left them stale. Other states are part
of the chain, and a block whose step is right only for a simpler model is accepted by the
difference: the Laplace weight for `NonGaussian`, and R for the paper's samplers of `Restricted`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc import complete
from jaxssm.mcmc.context import Block, Context, Latent, Program, Values
from jaxssm.mcmc.state_moves import WITH_CHANCES, States, carry, first_latent
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import is_full

STATE_EQUATION = {"transition", "state_intercept", "state_noise"}


class SweepState(NamedTuple):
    values: Values  # of the blocks' sites
    latent: Any
    memories: tuple[Any, ...]
    acceptance: dict[str, Array]  # each Metropolis block's chance of moving, in the last sweep
    gave_up: Any  # whether a rejection loop reached its bound in it
    iteration: Array
    diverging: Any = None  # whether a NUTS block did


def _with_gaps_filled(key: Array, context: Context, latent: Latent) -> Latent:
    if not is_full(context.system.obs_noise):
        return latent
    rows = context.program.partial_rows
    rows = complete.partial_rows(context.y) if rows is None else rows
    return latent._replace(filled=complete.fill_gaps(key, context.system, rows, latent.states))


def draw_latent(key: Array, context: Context) -> Latent:
    """An exact draw for a linear Gaussian model, and a starting point for another."""
    first, second = random.split(key)
    if isinstance(context.model, LinearGaussian):
        latent = Latent(
            unchecked_sample(first, context.model, context.y, (), context.distribution.method)
        )
    else:
        latent = first_latent(first, context)
    return _with_gaps_filled(second, context, latent)


def made_exact(key: Array, old: Context, changes: Values) -> tuple[Context, Array, Array]:
    """Accepts or undoes a step that was right for the Laplace posterior; the chance; which."""
    (first, second), new = random.split(key), old.with_values(changes)
    carried = carry(first, old, new)
    # The step followed the Laplace likelihood, from which that of a proposal's Gaussian may differ.
    before, after = (own.distribution.log_prob(own.y) for own in (old, new))
    ratio = carried.approximate - (after - before)
    kept = {name: old.values[name] for name in changes}, old.latent, jnp.bool_(False)
    (values, latent, taken), chance = accept(
        second, carried.correction + ratio, (changes, carried.latent, jnp.bool_(True)), kept
    )
    return old.with_values(values).with_latent(latent), chance, taken


class Sweep(NamedTuple):
    """With `keep_states`, a sweep ends with states that belong to its final values. With None it
    does if that takes no further draw."""

    blocks: Sequence[Block]
    num_warmup: Any
    keep_states: bool | None = True

    def start(
        self, key: Array, program: Program, values: Values, latent: Latent | None = None
    ) -> SweepState:
        """What the first sweep needs. `latent` is where states that are moved, not drawn, start."""
        context = Context(self.suited(program), values)
        own = {site: values[site] for block in self.blocks for site in block.sites}
        memories = tuple(block._start(context) for block in self.blocks)
        if latent is None and self._moves_states:
            latent = first_latent(key, context)
        return SweepState(own, latent, memories, {}, None, jnp.int32(0))

    def blank(self, key: Array, program: Program, values: Values) -> SweepState:
        """The same, with zeros for all else that a sweep gives."""
        state = self.start(key, program, values)
        after = jax.eval_shape(lambda: self.step(key, program, state, values))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), after)
        latent = state.latent or zeros.latent
        return zeros._replace(values=state.values, latent=latent, memories=state.memories)

    def carried(self, state: SweepState) -> SweepState:
        """The part of a sweep's result that the next one needs."""
        latent = state.latent if self._moves_states else None
        return SweepState(state.values, latent, state.memories, {}, None, state.iteration)

    def suited(self, program: Program) -> Program:
        """With the engine that the move of the states needs."""
        return program._replace(banded=any(isinstance(b, States) and b.banded for b in self.blocks))

    @property
    def _moves_states(self) -> bool:
        return any(isinstance(block, States) for block in self.blocks)

    def _one(self, key: Array, context: Context, block: Block, memory: Any) -> tuple[Context, Any]:
        keys, linear = random.split(key, 3), isinstance(context.model, LinearGaussian)
        if block.given_states and context.latent is None:
            context = context.with_latent(draw_latent(keys[0], context))
        update = block._update(keys[1], context, memory)
        new = context.with_values(update.values)
        if update.latent is not None:
            return new.with_latent(_with_gaps_filled(keys[2], new, update.latent)), update
        if linear:
            return new.with_latent(None) if update.stale or not block.given_states else new, update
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
            new = context.with_values(values)
        return new, update._replace(
            acceptance=chance * (1 if update.acceptance is None else update.acceptance)
        )

    def step(self, key: Array, program: Program, state: SweepState, others: Values) -> SweepState:
        """`others` are the values of the sites that no block owns."""
        context = Context(
            self.suited(program), others | state.values, None, state.iteration, self.num_warmup
        )
        linear = isinstance(context.model, LinearGaussian)
        context = context if linear else context.with_latent(state.latent)
        last, *keys = random.split(key, len(self.blocks) + 1)
        memories, acceptance, gave_up, diverging = [], {}, np.False_, np.False_
        for own, block, memory in zip(keys, self.blocks, state.memories, strict=True):
            context, update = self._one(own, context, block, memory)
            memories.append(update.memory)
            gave_up, diverging = gave_up | update.gave_up, diverging | update.diverging
            if update.acceptance is not None:
                acceptance[block._label] = update.acceptance
        latent = None if linear and self.keep_states is False else context.latent
        if latent is None and self.keep_states:
            latent = draw_latent(last, context)
        return SweepState(
            {site: context.values[site] for site in state.values},
            latent and latent._replace(filled=None, rejections=None),
            tuple(memories),
            acceptance,
            jnp.asarray(gave_up),
            state.iteration + 1,
            jnp.asarray(diverging),
        )
