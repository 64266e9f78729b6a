"""Runs one pass over the blocks, and keeps the states consistent with the sites.

Linear Gaussian states are drawn again whenever a block has left them stale. Other states are part
of the chain. There, a block's step may be right only for a simpler model, and is then accepted by
the ratio of the two densities. For a `NonGaussian` that is the Laplace weight. For Koop and
Potter's samplers of a `Restricted` model it is R, the probability that a transition ends inside.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc import joint_density
from jaxssm.mcmc.chains import Count
from jaxssm.mcmc.context import Block, Context, Flag, Latent, NumPyroProgram, SiteValues, Update
from jaxssm.mcmc.state_moves import METHODS_THAT_COMPUTE_R, States, carry_states, start_latent
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import is_full

# The fields of a `System` on which R depends.
_STATE_EQUATION_FIELDS = {"transition", "state_intercept", "state_noise"}


class SweepState(NamedTuple):
    """The result of a sweep. The statistics are None or empty where they have been dropped.

    Attributes:
        values: of the blocks' sites.
        latent: the states, if the sweep keeps them.
        memories: what each block carries from sweep to sweep.
        acceptance: by its label, each Metropolis block's probability of moving in the last sweep.
        gave_up: whether a rejection loop reached its bound in the last sweep.
        iteration: the number of sweeps so far.
        diverging: whether a NUTS block diverged in the last sweep.
    """

    values: SiteValues
    latent: Latent | None
    memories: tuple[object, ...]
    acceptance: dict[str, Array]
    gave_up: Array | None
    iteration: Array
    diverging: Array | None = None


def _with_gaps_filled(key: Array, context: Context, latent: Latent) -> Latent:
    """Adds draws of the gaps in partly observed rows, if the observations' noise is correlated."""
    if not is_full(context.system.obs_noise):
        return latent
    rows = context.program.partial_rows
    if rows is None:
        rows = joint_density.find_partial_rows(context.y)
    return latent._replace(filled=joint_density.fill_gaps(key, context.system, rows, latent.states))


def draw_latent(key: Array, context: Context) -> Latent:
    """Returns an exact draw of a linear Gaussian model's states, or a start for another's."""
    states_key, gaps_key = random.split(key)
    model = context.model
    if isinstance(model, LinearGaussian):
        method = context.distribution.method
        latent = Latent(unchecked_sample(states_key, model, context.y, (), method))
    else:
        latent = start_latent(states_key, context)
    return _with_gaps_filled(gaps_key, context, latent)


def correct_laplace_step(
    key: Array, old: Context, changes: SiteValues
) -> tuple[Context, Array, Array]:
    """Accepts or undoes a step that was right for the Laplace posterior, which makes it exact.

    Returns:
        The next context, the probability of acceptance, and whether the step was accepted.
    """
    carry_key, accept_key = random.split(key)
    new = old.with_values(changes)
    carried = carry_states(carry_key, old, new)
    # The step followed the Laplace likelihood, from which that of a proposal's Gaussian may differ.
    old_laplace = old.distribution.log_prob(old.y)
    new_laplace = new.distribution.log_prob(new.y)
    discrepancy = carried.log_likelihood_change - (new_laplace - old_laplace)
    old_values = {name: old.values[name] for name in changes}
    if_rejected = old_values, old.require_latent(), jnp.bool_(False)
    log_ratio = carried.log_weight_change + discrepancy
    if_accepted = changes, carried.latent, jnp.bool_(True)
    (values, latent, is_accepted), acceptance = accept(
        accept_key, log_ratio, if_accepted, if_rejected
    )
    return old.with_values(values).with_latent(latent), acceptance, is_accepted


class Sweep(NamedTuple):
    """Some blocks, which run in order.

    Attributes:
        keep_states: if True, a sweep ends with states that belong to its final values. If None, it
            does so only where that takes no further draw. If False, it keeps only states that are
            part of the chain.
    """

    blocks: Sequence[Block]
    num_warmup: Count
    keep_states: bool | None = True

    def start(
        self, key: Array, program: NumPyroProgram, values: SiteValues, latent: Latent | None = None
    ) -> SweepState:
        """Returns what the first sweep needs.

        Args:
            latent: the start of states that are moved, and not drawn. By default one is found.
        """
        context = Context(self.with_engine(program), values)
        block_values = {site: values[site] for block in self.blocks for site in block.sites}
        memories = tuple(block._start(context) for block in self.blocks)
        if latent is None and self._moves_states:
            latent = start_latent(key, context)
        return SweepState(block_values, latent, memories, {}, None, jnp.int32(0))

    def start_with_zero_outputs(
        self, key: Array, program: NumPyroProgram, values: SiteValues
    ) -> SweepState:
        """Returns the first state with zeros for all else that `step` gives, for a loop's carry."""
        state = self.start(key, program, values)
        shapes = jax.eval_shape(lambda: self.step(key, program, state, values))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        latent = state.latent or zeros.latent
        return zeros._replace(values=state.values, latent=latent, memories=state.memories)

    def drop_outputs(self, state: SweepState) -> SweepState:
        """Returns only the part of a sweep's result that the next sweep needs."""
        latent = state.latent if self._moves_states else None
        return SweepState(state.values, latent, state.memories, {}, None, state.iteration)

    def with_engine(self, program: NumPyroProgram) -> NumPyroProgram:
        """Returns the program with `banded` set as the move of the states needs it."""
        banded = any(isinstance(block, States) and block.banded for block in self.blocks)
        return program._replace(banded=banded)

    @property
    def _moves_states(self) -> bool:
        return any(isinstance(block, States) for block in self.blocks)

    def _run_block(
        self, key: Array, context: Context, block: Block, memory: object
    ) -> tuple[Context, Update]:
        """Takes one block's step, and returns the context after it and the block's update."""
        states_key, block_key, final_key = random.split(key, 3)
        is_linear = isinstance(context.model, LinearGaussian)
        if block.given_states and context.latent is None:
            context = context.with_latent(draw_latent(states_key, context))
        update = block._update(block_key, context, memory)
        new_context = context.with_values(update.values)

        if update.latent is not None:
            latent = _with_gaps_filled(final_key, new_context, update.latent)
            return new_context.with_latent(latent), update
        if is_linear:
            if update.stale or not block.given_states:
                return new_context.with_latent(None), update
            return new_context, update

        if isinstance(context.model, NonGaussian):
            if block.given_states:
                return new_context, update
            new_context, acceptance, _ = correct_laplace_step(final_key, context, update.values)
        else:
            state_block = next(other for other in self.blocks if isinstance(other, States))
            moved_fields = set().union(*map(context.arrays_moved_by, block.sites))
            changes_r = moved_fields & _STATE_EQUATION_FIELDS
            if state_block.method not in METHODS_THAT_COMPUTE_R or not changes_r:
                return new_context, update
            old_values = {name: context.values[name] for name in update.values}
            log_ratio = state_block._log_correction(states_key, context, new_context)
            values, acceptance = accept(final_key, log_ratio, update.values, old_values)
            new_context = context.with_values(values)
        block_acceptance = 1 if update.acceptance is None else update.acceptance
        return new_context, update._replace(acceptance=acceptance * block_acceptance)

    def step(
        self, key: Array, program: NumPyroProgram, state: SweepState, fixed_values: SiteValues
    ) -> SweepState:
        """Runs each block once. `fixed_values` are those of the sites that no block moves."""
        context = Context(
            self.with_engine(program),
            fixed_values | state.values,
            iteration=state.iteration,
            num_warmup=self.num_warmup,
        )
        is_linear = isinstance(context.model, LinearGaussian)
        if not is_linear:
            context = context.with_latent(state.latent)

        states_key, *block_keys = random.split(key, len(self.blocks) + 1)
        memories = []
        acceptance = {}
        gave_up: Flag = np.False_
        diverging: Flag = np.False_
        for block_key, block, memory in zip(block_keys, self.blocks, state.memories, strict=True):
            context, update = self._run_block(block_key, context, block, memory)
            memories.append(update.memory)
            gave_up = gave_up | update.gave_up
            diverging = diverging | update.diverging
            if update.acceptance is not None:
                acceptance[block._label] = update.acceptance

        latent = None if is_linear and self.keep_states is False else context.latent
        if latent is None and self.keep_states:
            latent = draw_latent(states_key, context)
        if latent is not None:
            # The auxiliary variables are drawn afresh in each sweep.
            latent = latent._replace(filled=None, rejections=None)
        return SweepState(
            values={site: context.values[site] for site in state.values},
            latent=latent,
            memories=tuple(memories),
            acceptance=acceptance,
            gave_up=jnp.asarray(gave_up),
            iteration=state.iteration + 1,
            diverging=jnp.asarray(diverging),
        )
