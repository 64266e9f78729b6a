"""`CollapsedGibbs`: NUTS with the states integrated out, then a sweep of blocks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC, NUTS, CustomGibbs, Gibbs
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel

from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames
from jaxssm.mcmc import vetting
from jaxssm.mcmc.context import Block, Context, Program, Values
from jaxssm.mcmc.state_chain import narrowness
from jaxssm.mcmc.sweep import Sweep, SweepState, made_exact
from jaxssm.programs.trees import is_traced
from jaxssm.spec.restricted import Restricted
from jaxssm.unstable import GIBBS_SITES_KWARG, eval_context, is_prng_key, with_conditioning


class _BlocksState(NamedTuple):
    z: Values
    rng_key: Array
    sweep: SweepState
    others: Values  # the values of NUTS's sites that the states belong to
    undone: Array  # whether NUTS's last step was refused


class _Blocks(CustomGibbs):
    """A `CustomGibbs` that also sees the model's arguments, and carries the states."""

    def __init__(self, model: Callable[..., Any], sweep: Sweep, site: str) -> None:
        self.model, self._sweep, self._site = model, sweep, site

    def _split(self, args: tuple, kwargs: dict[str, Any]) -> tuple[Program, Values]:
        kwargs = dict(kwargs)
        others = kwargs.pop(GIBBS_SITES_KWARG, {})
        return Program(self.model, args, kwargs, self._site), others

    def init(self, key: Array, num_warmup: int, values: Values, args: tuple, kwargs: Any) -> Any:
        program, others = self._split(args, kwargs)
        # One program compiles in far less time than its operations do one by one.
        start = jax.jit(lambda key, values: self._sweep.blank(key, program, values))
        sweep = start(key, others | (values or {}))
        return _BlocksState(sweep.values, key, sweep, others, jnp.bool_(False))

    def sample(self, state: _BlocksState, args: tuple, kwargs: Any) -> _BlocksState:
        program, others = self._split(args, kwargs)
        (first, second), sweep, undone = (
            jax.random.split(state.rng_key),
            state.sweep,
            jnp.bool_(False),
        )
        if others and sweep.latent is not None and sweep.latent.reference is not None:
            old = Context(self._sweep.suited(program), state.others | sweep.values, sweep.latent)
            new, _, taken = made_exact(first, old, others)
            others, undone = {name: new.values[name] for name in others}, ~taken
            sweep = sweep._replace(latent=new.latent)
        sweep = self._sweep.step(second, program, sweep, others)
        return _BlocksState(sweep.values, state.rng_key, sweep, others, undone)


class CollapsedGibbsState(NamedTuple):
    z: Values
    gibbs: Any
    diverging: Array
    acceptance: dict[str, Array]
    gave_up: Array
    # When the states are thinned by k, each of k draws records a k-th of one path.
    held: Array | None
    piece: tuple[Array, Array] | None
    rng_key: Array

    def __getattr__(self, name: str) -> Any:
        """NUTS's fields, for `extra_fields`."""
        if name not in HMCState._fields:
            raise AttributeError(name)
        if not isinstance(nuts := self.gibbs.block_states[0], HMCState):
            raise AttributeError(f"{name} is a field of NUTS, but every site here has a block.")
        return getattr(nuts, name)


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
        model: Callable[..., Any],
        blocks: Sequence[Block | str] = (),
        *,
        keep_states: bool | int = False,
        site: str | None = None,
        **nuts_options: Any,
    ) -> None:
        blocks = [blocks] if isinstance(blocks, Block | str) else blocks
        if not isinstance(blocks, Sequence) or not all(isinstance(b, Block | str) for b in blocks):
            raise TypeError(
                f"blocks must be a list of site names and jaxssm.blocks, not {blocks!r}."
            )
        self.model, self._given, self._site = model, list(blocks), site
        self._thin = as_count("keep_states", keep_states, least=0)
        self._nuts = NUTS(model, **nuts_options)
        self._strategy = nuts_options.get("init_strategy")
        self._plan: tuple[Any, list[Block], list[str], str] | None = None
        self._sample_fn: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """As with NUTS, `MCMC` calls `init` again before it goes on."""
        return vars(self) | {"_plan": None, "_sample_fn": None}

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging", "acceptance", "gave_up", *["piece"] * (self._thin > 1))

    def get_diagnostics_str(self, state: CollapsedGibbsState) -> str:
        return self._gibbs.get_diagnostics_str(state.gibbs)

    def _prepare(self, program: Program) -> tuple[list[Block], list[str], str]:
        """The blocks, the sites left for NUTS, and the state space site."""
        identity = [id(leaf) for leaf in jax.tree.leaves(program[1:3])]
        if self._plan is not None and self._plan[0][0] == identity:
            return self._plan[1:]
        if not is_traced(program[1:3]):
            # A chain method may be tracing this, but the model's arguments are concrete.
            with eval_context():
                context = vetting.valid_context(program)
                blocks = vetting.named_blocks(context, self._given)
                blocks = [vetting.vetted(jax.random.key(0), context, block) for block in blocks]
        else:
            context = Context(program, vetting.start_values(jax.random.key(0), program))
            blocks = vetting.named_blocks(context, self._given)
        if self._thin == 1 and "states" in context.trace:
            raise ValueError('The model has a site named "states". Rename it to keep the states.')
        rest = [k for k in context.values if not any(k in block.sites for block in blocks)]
        if isinstance(context.model, Restricted):
            vetting.check_restricted(context, blocks, rest)
        self._plan = (identity, program), blocks, rest, context.site
        return self._plan[1:]

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: tuple = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> CollapsedGibbsState:
        """`init_params` are constrained values for the blocks' sites, unconstrained for NUTS's."""
        program = Program(self.model, model_args, model_kwargs or {}, self._site)
        blocks, rest, site = self._prepare(program)
        self._sweep = Sweep(blocks, num_warmup, self._thin > 0)
        owned = list(dict.fromkeys(name for block in blocks for name in block.sites))
        own = _Blocks(self.model, self._sweep, site), None
        self._gibbs = Gibbs([(self._nuts, rest), own] if rest else [own])

        def one_chain(key: Array, given: Values | None) -> CollapsedGibbsState:
            keys = jax.random.split(key, 3)
            values = vetting.start_values(keys[0], program, self._strategy)
            values = {name: values[name] for name in owned} | dict(given or {})
            gibbs = self._gibbs.init(keys[1], num_warmup, values, model_args, model_kwargs)
            return self._state(gibbs, None, keys[2])

        self._sample_fn = self._sample  # MCMC takes None for a kernel that needs `init`.
        if not is_prng_key(rng_key):
            return jax.vmap(one_chain)(rng_key, init_params)
        # `Gibbs` tries the model on draws from the prior. Under `vmap` a wild one raises no error.
        batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (rng_key, init_params))
        state = jax.tree.map(lambda leaf: leaf[0], jax.vmap(one_chain)(*batch))
        energy = state.gibbs.block_states[0].potential_energy if rest else 0.0
        if not is_traced(energy) and not np.isfinite(energy):
            raise RuntimeError(
                f"NUTS found no valid starting values for {rest}. Give an init_strategy."
            )
        return state

    def _state(self, gibbs: Any, held: Array | None, key: Array) -> CollapsedGibbsState:
        sweep, piece = gibbs.block_states[-1].sweep, None
        diverging = getattr(gibbs.block_states[0], "diverging", jnp.bool_(False))
        z = gibbs.z | ({"states": sweep.latent.states} if self._thin == 1 else {})
        if self._thin > 1:
            flat = sweep.latent.states.ravel()
            pieces = jnp.pad(flat, (0, -len(flat) % self._thin)).reshape(self._thin, -1)
            index = (sweep.iteration - 1 - self._sweep.num_warmup) % self._thin
            held = pieces if held is None else jnp.where(index == 0, pieces, held)
            piece = index, held[index]
        return CollapsedGibbsState(
            z, gibbs, diverging, sweep.acceptance, sweep.gave_up, held, piece, key
        )

    def _sample(self, state: CollapsedGibbsState, args: tuple, kwargs: Any) -> CollapsedGibbsState:
        parts = state.gibbs.block_states
        key, *keys = jax.random.split(state.rng_key, len(parts) + 1)
        parts = tuple(part._replace(rng_key=k) for part, k in zip(parts, keys, strict=True))
        gibbs = self._gibbs.sample(state.gibbs._replace(block_states=parts), args, kwargs)
        gibbs = gibbs._replace(rng_key=state.gibbs.rng_key)
        if len(parts) > 1 and getattr(parts[-1].sweep.latent, "reference", None) is not None:
            gibbs = self._after_correction(gibbs, parts[0].z, args, kwargs)
        return self._state(gibbs, state.held, key)

    def _after_correction(self, gibbs: Any, before: Values, args: tuple, kwargs: Any) -> Any:
        """NUTS ran on the Laplace likelihood. Puts it back if the exact weight refused its step."""
        (nuts, own), kernel = gibbs.block_states, self._gibbs.blocks[0][0]

        def undo() -> Any:
            return kernel.refresh(nuts._replace(z=before), args, with_conditioning(kwargs, own.z))

        nuts = jax.lax.cond(own.undone, undo, lambda: nuts)
        return gibbs._replace(z=gibbs.z | nuts.z, block_states=(nuts, own))

    def sample(self, state: CollapsedGibbsState, model_args: tuple, model_kwargs: Any) -> Any:
        if is_prng_key(state.rng_key):
            return self._sample(state, model_args, model_kwargs)
        return jax.vmap(lambda state: self._sample(state, model_args, model_kwargs))(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: Any) -> Callable[[Values], Values]:
        constrain = self._gibbs.postprocess_fn(model_args, model_kwargs)
        return lambda z: z | constrain(z)

    def get_states(self, mcmc: MCMC) -> np.ndarray:
        """The states that a run with `keep_states` kept.

        Warns if those of a `NonGaussian` explore far less than its approximation spans.

        Args:
            mcmc: the finished run of this kernel.

        Returns:
            (chains, draws, T, m), or every k-th draw's.
        """
        states = self._kept(mcmc)
        if self._plan is not None and not is_traced(self._plan[0][1][1:3]):
            last = jax.tree.map(lambda own: own[-1], mcmc.get_samples())
            context = Context(self._plan[0][1], last)
            if narrow := narrowness(context.model, context.y, states[-1]):
                frames.warn(f"The chain is stuck: {narrow}. Try States().", RuntimeWarning)
        return states

    def _kept(self, mcmc: MCMC) -> np.ndarray:
        if self._thin == 0:
            raise ValueError("The states were not kept. Pass keep_states, or call to_arviz.")
        if self._thin == 1:
            return np.asarray(mcmc.get_samples(group_by_chain=True)["states"])
        index, pieces = map(np.asarray, mcmc.get_extra_fields(group_by_chain=True)["piece"])
        if mcmc.thinning != 1:
            raise ValueError("Thin by MCMC's thinning or by keep_states, not by both.")
        first = -index[0, 0] % self._thin
        count = (index.shape[1] - first) // self._thin
        shape = mcmc.last_state.gibbs.block_states[-1].sweep.latent.states.shape[-2:]
        whole = pieces[:, first : first + count * self._thin]
        whole = whole.reshape(len(pieces), count, self._thin * pieces.shape[-1])
        return whole[..., : np.prod(shape)].reshape(len(pieces), count, *shape)
