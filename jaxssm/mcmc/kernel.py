"""`CollapsedGibbs`: a NumPyro kernel of NUTS with the states integrated out, then a sweep."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC, NUTS, CustomGibbs, Gibbs
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel

from jaxssm.aliases import PyTree
from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames
from jaxssm.mcmc import block_checks
from jaxssm.mcmc.context import Block, Context, NumPyroProgram, SiteValues
from jaxssm.mcmc.sites import ModelFunction
from jaxssm.mcmc.state_chain import describe_stuck_state
from jaxssm.mcmc.sweep import Sweep, SweepState, correct_laplace_step
from jaxssm.programs.trees import is_traced
from jaxssm.spec.restricted import Restricted
from jaxssm.unstable import GIBBS_SITES_KWARG, eval_context, is_prng_key, with_conditioning


class _SweepKernelState(NamedTuple):
    """The state of `_SweepKernel`. NumPyro's `Gibbs` reads `z` and `rng_key` by those names.

    Attributes:
        z: the values of the blocks' sites.
        nuts_values: the values of NUTS's sites that the states belong to.
        is_nuts_rejected: whether the exact weight refused NUTS's last step.
    """

    z: SiteValues
    rng_key: Array
    sweep: SweepState
    nuts_values: SiteValues
    is_nuts_rejected: Array


def _is_non_gaussian(state: SweepState) -> bool:
    """Returns whether a sweep's states are a `NonGaussian`'s, which alone have a reference."""
    return state.latent is not None and state.latent.reference is not None


class _SweepKernel(CustomGibbs):
    """A `CustomGibbs` that runs a sweep. It sees the model's arguments, and carries the states."""

    def __init__(self, model: ModelFunction, sweep: Sweep, site: str) -> None:
        self.model = model
        self._sweep = sweep
        self._site = site

    def _read_arguments(self, args: tuple, kwargs: dict) -> tuple[NumPyroProgram, SiteValues]:
        """Returns the model's call, and the values of NUTS's sites that `Gibbs` adds to it."""
        kwargs = dict(kwargs)
        nuts_values = kwargs.pop(GIBBS_SITES_KWARG, {})
        return NumPyroProgram(self.model, args, kwargs, self._site), nuts_values

    def init(
        self, key: Array, num_warmup: int, values: SiteValues, args: tuple, kwargs: dict
    ) -> _SweepKernelState:
        program, nuts_values = self._read_arguments(args, kwargs)
        # One program compiles in far less time than its operations do one by one.
        start = jax.jit(
            lambda key, values: self._sweep.start_with_zero_outputs(key, program, values)
        )
        sweep = start(key, nuts_values | (values or {}))
        return _SweepKernelState(sweep.values, key, sweep, nuts_values, jnp.bool_(False))

    def sample(self, state: _SweepKernelState, args: tuple, kwargs: dict) -> _SweepKernelState:
        program, nuts_values = self._read_arguments(args, kwargs)
        correction_key, sweep_key = jax.random.split(state.rng_key)
        sweep = state.sweep
        is_nuts_rejected = jnp.bool_(False)
        if nuts_values and _is_non_gaussian(sweep):
            # NUTS has just moved its sites under the Laplace likelihood.
            old_values = state.nuts_values | sweep.values
            old = Context(self._sweep.with_engine(program), old_values, sweep.latent)
            new, _, is_accepted = correct_laplace_step(correction_key, old, nuts_values)
            nuts_values = {name: new.values[name] for name in nuts_values}
            is_nuts_rejected = ~is_accepted
            sweep = sweep._replace(latent=new.latent)
        sweep = self._sweep.step(sweep_key, program, sweep, nuts_values)
        return _SweepKernelState(sweep.values, state.rng_key, sweep, nuts_values, is_nuts_rejected)


class CollapsedGibbsState(NamedTuple):
    """The state of `CollapsedGibbs`.

    With `keep_states=k`, each of k draws in a row records a k-th of one path.

    Attributes:
        z: the values of all latent sites, and "states" with `keep_states=True`.
        gibbs: the state of NumPyro's `Gibbs`. Its `block_states` are that of NUTS, if NUTS has any
            sites, and then that of the sweep.
        diverging: whether NUTS's last step diverged.
        acceptance: each Metropolis block's probability of moving in the last sweep.
        gave_up: whether a rejection loop reached its bound in the last sweep.
        held: the path that is being recorded, flattened into k rows.
        piece: the index of the row that this draw records, and that row.
        rng_key: the key of the next step.
    """

    z: SiteValues
    gibbs: PyTree
    diverging: Array
    acceptance: dict[str, Array]
    gave_up: Array
    held: Array | None
    piece: tuple[Array, Array] | None
    rng_key: Array

    def __getattr__(self, name: str) -> object:
        """Returns a field of NUTS's state, so that `extra_fields` can name it."""
        if name not in HMCState._fields:
            raise AttributeError(name)
        nuts_state = self.gibbs.block_states[0]
        if not isinstance(nuts_state, HMCState):
            raise AttributeError(
                f"{name} is a field of NUTS, but every site here has a block. Leave it out of "
                "extra_fields."
            )
        return getattr(nuts_state, name)


class _GibbsPlan(NamedTuple):
    """Which step moves each site, as worked out for one call of the model.

    Attributes:
        argument_ids: the identities of the leaves of the model's arguments.
        program: that call. It keeps the arguments alive, so that their identities are not reused.
        site: the name of the `StateSpace` site.
    """

    argument_ids: list[int]
    program: NumPyroProgram
    blocks: list[Block]
    nuts_sites: list[str]
    site: str


class CollapsedGibbs(MCMCKernel):
    """A kernel for `numpyro.infer.MCMC` that gives some sites of a model exact Gibbs steps.

    NUTS moves the other sites, if there are any, with the states integrated out. The blocks follow
    in order, and one that conditions on the states gets a fresh draw of them if a step before it
    has integrated them out. Before a run, each exact block is checked against the model's density.

    The states of a `NonGaussian` model move by a `States` block. Steps that integrate them out use
    the Laplace likelihood and are then accepted by the exact weight, so the posterior is exact.
    With a `Restricted` model, every site needs a block that conditions on the states.

    Args:
        model: a NumPyro model with an observed `StateSpace` site.
        blocks: blocks from `jaxssm.blocks`, or names of sites, which get the block that their
            prior calls for.
        keep_states: True puts the states among the samples, as "states". A number k keeps those
            of every k-th draw, for `get_states`.
        site: the name of the `StateSpace` site, if there are several.
        nuts_options: passed to `NUTS`. An `init_strategy` starts the blocks' sites too.
    """

    sample_field = "z"

    def __init__(
        self,
        model: ModelFunction,
        blocks: Sequence[Block | str] = (),
        *,
        keep_states: bool | int = False,
        site: str | None = None,
        **nuts_options: Any,
    ) -> None:
        if isinstance(blocks, Block | str):
            blocks = [blocks]
        is_list = isinstance(blocks, Sequence)
        if not is_list or not all(isinstance(block, Block | str) for block in blocks):
            raise TypeError(
                f"blocks must be a list of site names and jaxssm.blocks, not {blocks!r}."
            )
        self.model = model
        self._requested_blocks = list(blocks)
        self._site = site
        # The states of every k-th draw are kept, or none if k is zero.
        self._states_stride = as_count("keep_states", keep_states, minimum=0)
        self._nuts = NUTS(model, **nuts_options)
        self._init_strategy = nuts_options.get("init_strategy")
        self._plan: _GibbsPlan | None = None
        # `MCMC` reads this, and takes None to mean that the kernel needs `init`.
        self._sample_fn: Callable[..., CollapsedGibbsState] | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leaves out what `init` prepares. As with NUTS, `MCMC` calls it again before going on."""
        return vars(self) | {"_plan": None, "_sample_fn": None}

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields of the state that `MCMC` collects for each draw."""
        fields = ("z", "diverging", "acceptance", "gave_up")
        return (*fields, "piece") if self._states_stride > 1 else fields

    def get_diagnostics_str(self, state: CollapsedGibbsState) -> str:
        """Returns the text beside NumPyro's progress bar."""
        return self._gibbs.get_diagnostics_str(state.gibbs)

    def _plan_steps(self, program: NumPyroProgram) -> _GibbsPlan:
        """Chooses and checks the blocks, unless that was done for these very arguments."""
        arguments = program.args, program.kwargs
        argument_ids = [id(leaf) for leaf in jax.tree.leaves(arguments)]
        if self._plan is not None and self._plan.argument_ids == argument_ids:
            return self._plan
        if is_traced(arguments):
            # The comparison with the model's density needs numbers, so it is skipped.
            context = Context(program, block_checks.draw_start_values(jax.random.key(0), program))
            blocks = block_checks.resolve_blocks(context, self._requested_blocks)
        else:
            # A chain method may be tracing this, but the model's arguments are concrete.
            with eval_context():
                context = block_checks.find_valid_context(program)
                blocks = block_checks.resolve_blocks(context, self._requested_blocks)
                blocks = [
                    block_checks.verify_block(jax.random.key(0), context, block) for block in blocks
                ]
        if self._states_stride == 1 and "states" in context.trace:
            raise ValueError(
                'The model has a site named "states", which keep_states=True would overwrite. '
                "Rename it to keep the states."
            )
        block_sites = {name for block in blocks for name in block.sites}
        nuts_sites = [name for name in context.values if name not in block_sites]
        if isinstance(context.model, Restricted):
            block_checks.check_restricted(context, blocks, nuts_sites)
        self._plan = _GibbsPlan(argument_ids, program, blocks, nuts_sites, context.site)
        return self._plan

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: SiteValues | None = None,
        model_args: tuple = (),
        model_kwargs: dict[str, object] | None = None,
    ) -> CollapsedGibbsState:
        """Returns the first state, for one key or for a batch of them. `MCMC` calls it.

        `init_params` are constrained values for the blocks' sites, and unconstrained for NUTS's.
        """
        program = NumPyroProgram(self.model, model_args, model_kwargs or {}, self._site)
        plan = self._plan_steps(program)
        self._sweep = Sweep(plan.blocks, num_warmup, keep_states=self._states_stride > 0)
        block_sites = list(dict.fromkeys(name for block in plan.blocks for name in block.sites))
        # None stands for all sites that no other kernel moves.
        sweep_step = _SweepKernel(self.model, self._sweep, plan.site), None
        nuts_step = self._nuts, plan.nuts_sites
        self._gibbs = Gibbs([nuts_step, sweep_step] if plan.nuts_sites else [sweep_step])

        def init_chain(key: Array, user_values: SiteValues | None) -> CollapsedGibbsState:
            keys = jax.random.split(key, 3)
            start = block_checks.draw_start_values(keys[0], program, self._init_strategy)
            values = {name: start[name] for name in block_sites} | dict(user_values or {})
            gibbs = self._gibbs.init(keys[1], num_warmup, values, model_args, model_kwargs)
            return self._build_state(gibbs, None, keys[2])

        self._sample_fn = self._sample_chain
        if not is_prng_key(rng_key):
            return jax.vmap(init_chain)(rng_key, init_params)
        # `Gibbs` tries the model on draws from the prior. Under `vmap` a wild one raises no error.
        batch_of_one = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (rng_key, init_params))
        state = jax.tree.map(lambda leaf: leaf[0], jax.vmap(init_chain)(*batch_of_one))
        if plan.nuts_sites:
            nuts_state, _ = state.gibbs.block_states
            energy = nuts_state.potential_energy
            if not is_traced(energy) and not np.isfinite(energy):
                raise RuntimeError(
                    f"NUTS found no valid starting values for {plan.nuts_sites}. Give an "
                    "init_strategy."
                )
        return state

    def _build_state(
        self, gibbs: PyTree, held_path: Array | None, key: Array
    ) -> CollapsedGibbsState:
        """Returns the kernel's state, with the states or the piece of a path that it records."""
        stride = self._states_stride
        sweep = gibbs.block_states[-1].sweep
        diverging = getattr(gibbs.block_states[0], "diverging", jnp.bool_(False))
        z = gibbs.z | ({"states": sweep.latent.states} if stride == 1 else {})
        piece = None
        if stride > 1:
            path = sweep.latent.states.ravel()
            pieces = jnp.pad(path, (0, -len(path) % stride)).reshape(stride, -1)
            index = (sweep.iteration - 1 - self._sweep.num_warmup) % stride
            held_path = pieces if held_path is None else jnp.where(index == 0, pieces, held_path)
            piece = index, held_path[index]
        return CollapsedGibbsState(
            z, gibbs, diverging, sweep.acceptance, sweep.gave_up, held_path, piece, key
        )

    def _sample_chain(
        self, state: CollapsedGibbsState, args: tuple, kwargs: dict | None
    ) -> CollapsedGibbsState:
        """Takes one step of one chain. All keys come from `state.rng_key`."""
        old_states = state.gibbs.block_states
        next_key, *step_keys = jax.random.split(state.rng_key, len(old_states) + 1)
        old_states = tuple(
            step_state._replace(rng_key=step_key)
            for step_state, step_key in zip(old_states, step_keys, strict=True)
        )
        gibbs = self._gibbs.sample(state.gibbs._replace(block_states=old_states), args, kwargs)
        gibbs = gibbs._replace(rng_key=state.gibbs.rng_key)
        if len(old_states) > 1:
            old_nuts, old_sweep = old_states
            if _is_non_gaussian(old_sweep.sweep):
                gibbs = self._undo_rejected_nuts(gibbs, old_nuts.z, args, kwargs)
        return self._build_state(gibbs, state.held, next_key)

    def _undo_rejected_nuts(
        self, gibbs: PyTree, old_z: SiteValues, args: tuple, kwargs: dict | None
    ) -> PyTree:
        """Puts NUTS back at `old_z` if the exact weight refused its step.

        NUTS follows the Laplace likelihood, and the sweep then accepts or refuses that step.
        """
        nuts_state, sweep_state = gibbs.block_states
        nuts_kernel, _ = self._gibbs.blocks[0]

        def undo() -> HMCState:
            conditioned_kwargs = with_conditioning(kwargs, sweep_state.z)
            return nuts_kernel.refresh(nuts_state._replace(z=old_z), args, conditioned_kwargs)

        final_nuts = jax.lax.cond(sweep_state.is_nuts_rejected, undo, lambda: nuts_state)
        return gibbs._replace(z=gibbs.z | final_nuts.z, block_states=(final_nuts, sweep_state))

    def sample(
        self, state: CollapsedGibbsState, model_args: tuple, model_kwargs: dict | None
    ) -> CollapsedGibbsState:
        """Returns the next state, of one chain or of a batch of them. `MCMC` calls it."""
        if is_prng_key(state.rng_key):
            return self._sample_chain(state, model_args, model_kwargs)
        return jax.vmap(lambda chain: self._sample_chain(chain, model_args, model_kwargs))(state)

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict | None
    ) -> Callable[[SiteValues], SiteValues]:
        """Returns the function that constrains a draw, and keeps any states that are in it."""
        constrain = self._gibbs.postprocess_fn(model_args, model_kwargs)
        return lambda z: z | constrain(z)

    def get_states(self, mcmc: MCMC) -> np.ndarray:
        """Returns the states that a run with `keep_states` kept.

        It warns if those of a `NonGaussian` explore far less than its approximation spans.

        Args:
            mcmc: the finished run of this kernel.

        Returns:
            An array (chains, draws, T, m). With `keep_states=k` it has every k-th draw.
        """
        states = self._collect_states(mcmc)
        if self._plan is None:
            return states
        program = self._plan.program
        if is_traced((program.args, program.kwargs)):
            return states
        last_draw = jax.tree.map(lambda draws: draws[-1], mcmc.get_samples())
        context = Context(program, last_draw)
        problem = describe_stuck_state(context.model, context.y, states[-1])
        if problem:
            frames.warn(f"The chain is stuck: {problem}. Try States().", RuntimeWarning)
        return states

    def _collect_states(self, mcmc: MCMC) -> np.ndarray:
        """Returns the kept paths, which it joins from their pieces if they were thinned."""
        stride = self._states_stride
        if stride == 0:
            raise ValueError(
                "The states were not kept. Pass keep_states to CollapsedGibbs, or draw them "
                "afterwards with to_arviz."
            )
        if stride == 1:
            return np.asarray(mcmc.get_samples(group_by_chain=True)["states"])
        indices, pieces = map(np.asarray, mcmc.get_extra_fields(group_by_chain=True)["piece"])
        if mcmc.thinning != 1:
            raise ValueError(
                f"The run has thinning={mcmc.thinning} and keep_states={stride}. Thin by MCMC's "
                "thinning or by keep_states, not by both."
            )
        num_chains, num_draws = indices.shape
        # A run that continues another may begin in the middle of a path.
        first_draw = -indices[0, 0] % stride
        num_paths = (num_draws - first_draw) // stride
        path_shape = mcmc.last_state.gibbs.block_states[-1].sweep.latent.states.shape[-2:]
        whole_pieces = pieces[:, first_draw : first_draw + num_paths * stride]
        padded_paths = whole_pieces.reshape(num_chains, num_paths, stride * pieces.shape[-1])
        return padded_paths[..., : np.prod(path_shape)].reshape(num_chains, num_paths, *path_shape)
