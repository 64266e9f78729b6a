"""The sampler of a model: its Gibbs blocks, and NUTS from the mode for all that they leave.

Read `build_sampler` first. It runs on the host, and chooses one of two chains that are then
compiled: `_nuts_only_chain` or `_blocks_chain`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxssm import blocks as all_blocks
from jaxssm.aliases import Params
from jaxssm.distributions import StateSpace
from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.fit.space import flatten_parameters
from jaxssm.mcmc import block_checks
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.mcmc.context import Block, Context, NumPyroProgram, SiteValues
from jaxssm.mcmc.density import Density, nuts_chain
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.mcmc.joint_density import find_partial_rows
from jaxssm.mcmc.nuts import (
    NegativeLogPosterior,
    Nuts,
    PosteriorPeak,
    find_peak,
    find_posterior_mode,
)
from jaxssm.mcmc.posterior_extras import ExtrasRequest, draw_extras
from jaxssm.mcmc.sweep_chain import jitter_values, sweep_chain
from jaxssm.models.common import estimation, state_programs
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.parameter import build_parameter_space
from jaxssm.models.common.priors import PriorRecipe, build_priors
from jaxssm.models.common.specification import Problem, Shapes
from jaxssm.native import random
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.programs.trees import Static, TreeFunction
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

# Up to this many parameters of a `NonGaussian`, independent proposals move them faster than NUTS.
_FEW_PARAMETERS = 8


class RenameStates(NamedTuple):
    """A function that renames the "states" of a draw to the name that the model has for them."""

    name: str

    def __call__(self, draw: SiteValues) -> SiteValues:
        return {self.name if site == "states" else site: array for site, array in draw.items()}


class ModelPosterior(NamedTuple):
    """A model with its priors, as a pytree.

    Attributes:
        log_prior: the parameters' joint log prior, if they have one. `priors` are then flat.
        record: returns what a draw keeps, from the parameters and the "states".
        program: the NumPyro model that blocks read their priors from, if it is not the one that
            `problem` and `priors` imply.
    """

    problem: Problem
    priors: dict[str, PriorRecipe]
    log_prior: Callable[[SiteValues], Array] | None = None
    record: TreeFunction[SiteValues] = RenameStates("states")
    program: Static | None = None

    def numpyro_program(self, y: Array, rows_with_gaps: np.ndarray | None = None) -> NumPyroProgram:
        """Returns the NumPyro model of y. `rows_with_gaps` lack only some of their values."""
        if self.program is not None:
            return self.program.value
        is_independent = not self.log_prior
        return NumPyroProgram(
            _numpyro_model,
            (self, y),
            {},
            partial_rows=rows_with_gaps,
            has_independent_priors=is_independent,
        )


def _numpyro_model(posterior: ModelPosterior, y: Array) -> None:
    """Samples each parameter from its prior, and observes y under the state space model."""
    params = {
        name: numpyro.sample(name, prior) for name, prior in build_priors(posterior.priors).items()
    }
    if posterior.log_prior:
        numpyro.factor("joint prior", posterior.log_prior(params))
    state_space = StateSpace(posterior.problem(params), len(y), validate_args=False)
    numpyro.sample("the data", state_space, obs=y)


def log_prior(priors: Mapping[str, PriorRecipe], params: SiteValues) -> Array:
    """Returns the log-density of the parameters under independent priors."""
    terms = [jnp.sum(prior.log_prob(params[name])) for name, prior in build_priors(priors).items()]
    return sum(terms, jnp.zeros(()))


def _posterior_density(posterior: ModelPosterior, y: Array, fixed_params: SiteValues) -> Density:
    """Returns the posterior's log-density with the states integrated out, for NUTS and for the
    search for its mode."""

    def log_joint(params: SiteValues) -> Array:
        log_likelihood = total_log_likelihood(posterior.problem(params), y)
        if posterior.log_prior:
            return log_likelihood + posterior.log_prior(params)
        return log_likelihood + log_prior(posterior.priors, params)

    return Density(log_joint, fixed_params)


def has_few_parameters(shapes: Shapes) -> bool:
    """Returns whether the parameters have at least one element, and only a few in all."""
    return 0 < sum(map(math.prod, shapes.values())) <= _FEW_PARAMETERS


def _add_default_blocks(setup: Setup, model_blocks: Sequence[Block | str]) -> list[Block | str]:
    """Returns the model's blocks. If its states cannot be drawn exactly, it adds a move of the
    states, and steps for the parameters where NUTS cannot run or is slower."""
    layout = setup.specification.layout
    blocks = list(model_blocks)
    if setup.specification.is_gaussian or layout.is_plate:
        return blocks
    block_sites: set[str] = set()
    for block in blocks:
        block_sites.update([block] if isinstance(block, str) else block.sites)
    if layout.model_class is Restricted:
        other_sites = [name for name in setup.shapes if name not in block_sites]
        blocks += [all_blocks.Metropolis(name, given_states=True) for name in other_sites]
    elif not block_sites and has_few_parameters(setup.shapes):
        blocks.append(all_blocks.CrossEntropy(list(setup.shapes)))
    moves_states = any(isinstance(block, all_blocks.States) for block in blocks)
    return blocks if moves_states else [all_blocks.States(), *blocks]


def _check_blocks(
    program: NumPyroProgram, blocks: Sequence[Block | str], start: Params
) -> list[Block]:
    """Returns a user's blocks, with a block for each name, after checking each of them against the
    model's density."""
    context = Context(program, jax.tree.map(jnp.asarray, start))
    named_blocks = block_checks.resolve_blocks(context, blocks)
    if isinstance(context.model, Restricted):
        block_checks.check_restricted(context, named_blocks, [])
    return [block_checks.verify_block(jax.random.key(0), context, block) for block in named_blocks]


def _block_key(block_or_setting: object) -> object:
    """Returns a key for the cache of programs. The library's blocks are equal if their settings
    are, and a user's code equals nothing."""
    cls = type(block_or_setting)
    if isinstance(block_or_setting, Block) and cls.__module__.startswith("jaxssm."):
        settings = vars(block_or_setting).items()
        return cls, tuple((name, _block_key(setting)) for name, setting in settings)
    if isinstance(block_or_setting, str | float | int | tuple | None):
        return block_or_setting
    return object()


class _ModelChainArguments(NamedTuple):
    """The arguments of the program that runs a chain.

    Attributes:
        posterior: the model, without its data y.
        rows_with_gaps: the rows of y that lack only some of their values.
        block_start: the starting values of the parameters that the blocks move.
        peak: the mode of the parameters that NUTS moves, or None if there are none.
    """

    posterior: ModelPosterior
    blocks: Static
    y: Array
    rows_with_gaps: np.ndarray
    block_start: dict[str, Any]
    peak: PosteriorPeak | None


def _nuts_only_chain(arguments: _ModelChainArguments, num_warmup: Array) -> Chain:
    """Returns a chain of NUTS on the parameters. States are drawn only for the draws kept."""
    posterior = arguments.posterior
    y = arguments.y
    assert arguments.peak is not None

    def draw_weighted_states(key: Array, model: NonGaussian, y: Array) -> tuple[Array, Array]:
        wanted = ExtrasRequest(states=True, replicate=False, steps=0, needs_weight=True)
        extras = draw_extras(key, model, y, wanted)
        return extras["states"], extras["log_weight"].reshape(1, 1)

    def record(key: Array, _: object, draw: Draw) -> Draw:
        params, stats = draw
        model = posterior.problem(params)
        if isinstance(model, NonGaussian):  # It is a plate, since any other has blocks.
            states, log_weights = state_programs.for_each_series(
                draw_weighted_states, key, model, y
            )
            stats = stats | {"log_weight": log_weights.sum()}
        else:
            states = state_programs.states_of_draw(posterior.problem._replace(y=y), key, params)
        return posterior.record(params | {"states": states}), stats

    density = _posterior_density(posterior, y, {})
    return nuts_chain(density, arguments.peak, num_warmup)._replace(record=record)


def _blocks_chain(arguments: _ModelChainArguments, num_warmup: Array) -> Chain:
    """Returns a chain that sweeps over the blocks, and over NUTS for any other parameters."""
    posterior = arguments.posterior
    blocks = arguments.blocks.value
    block_start = arguments.block_start
    program = posterior.numpyro_program(arguments.y, arguments.rows_with_gaps)
    nuts_steps = [] if arguments.peak is None else [Nuts(arguments.peak)]

    def draw_start(key: Array) -> SiteValues:
        nuts_key, block_key = random.split(key)
        nuts_start = nuts_steps[0].start(nuts_key) if nuts_steps else {}
        context = Context(program, nuts_start | block_start)
        return nuts_start | jitter_values(block_key, context, list(block_start))

    moves_states = any(isinstance(block, all_blocks.States) for block in blocks)
    steps = [*blocks, *nuts_steps] if moves_states else [*nuts_steps, *blocks]
    return sweep_chain(program, steps, num_warmup, draw_start, posterior.record)


def build_nuts_problem(setup: Setup) -> NutsProblem | None:
    """Returns the posterior for a batch's NUTS, or None unless NUTS alone samples it exactly."""
    model = setup.model
    specification = setup.specification
    if not (specification.is_gaussian and setup.shapes) or model.gibbs_blocks(setup.parameters):
        return None
    posterior = model._build_posterior(setup, specification.padded_length(specification.periods))
    y = posterior.problem.y
    posterior = ModelPosterior(
        posterior.problem._replace(y=None), posterior.priors, posterior.log_prior
    )
    target = NegativeLogPosterior(
        _posterior_density, posterior, build_parameter_space(setup.parameters), {}
    )
    return NutsProblem(
        target, y, flatten_parameters(setup.start), not model._is_library_method("gibbs_blocks")
    )


def build_sampler(setup: Setup) -> Sampler:
    """Returns a model's sampler: its blocks, and NUTS from the mode of the other parameters."""
    model = setup.model
    specification = setup.specification
    start: dict[str, Any] = setup.start  # NumPy arrays, or those of JAX at the mode
    model_blocks = list(model.gibbs_blocks(setup.parameters))
    # A user's blocks may be names, until `_check_blocks` turns those into blocks.
    blocks: list[Any] = _add_default_blocks(setup, model_blocks)

    # For a block that conditions on the states, a padded period costs as much as a real one.
    numbers_kept = None if blocks else len(specification.layout.state_names) ** 2
    length = specification.padded_length(specification.periods, numbers_kept, steps=8)
    posterior = model._build_posterior(setup, length)
    y = posterior.problem.y
    posterior = posterior._replace(problem=posterior.problem._replace(y=None))

    is_restricted = specification.layout.model_class is Restricted
    has_library_blocks = model._is_library_method("gibbs_blocks")
    if blocks and start and not model._is_library_method("parameters") and not is_restricted:
        start = find_posterior_mode(
            _posterior_density, posterior, y, build_parameter_space(setup.parameters), start
        )
    if (model_blocks and not has_library_blocks) or is_restricted:
        blocks = _check_blocks(posterior.numpyro_program(y), blocks, start)

    block_sites = {name for block in blocks for name in block.sites}
    nuts_parameters = {name: setup.parameters[name] for name in start if name not in block_sites}
    peak = None
    if nuts_parameters:
        space = build_parameter_space(nuts_parameters)
        peak = find_peak(_posterior_density, posterior, y, space, start, not has_library_blocks)
    elif not blocks:
        raise ValueError("The model has no parameters to draw. fit_mle gives its states.")
    if peak is None and (nuts_parameters or not model._is_library_method("build")):
        estimation.raise_likelihood_error(setup, start)
    if peak is None and nuts_parameters:
        raise ValueError(
            "The priors or the likelihood have no density at the starting values. Check that the "
            "priors suit the scale of the data, and that the model is valid at its start."
        )

    rows_with_gaps = find_partial_rows(specification.y) if blocks else np.zeros(0, int)
    if len(rows_with_gaps):
        rows_with_gaps = pad_to_length(rows_with_gaps, shared_count(len(rows_with_gaps)))
    keyed_blocks = Static(blocks, tuple(map(_block_key, blocks)))
    block_start = {name: start[name] for name in start if name in block_sites}
    arguments = _ModelChainArguments(posterior, keyed_blocks, y, rows_with_gaps, block_start, peak)
    path_names = [name for name, dims in model._axes(setup).dims.items() if "time" in dims]
    unpadded_periods = dict.fromkeys(path_names, slice(specification.periods))
    return Sampler(_blocks_chain if blocks else _nuts_only_chain, arguments, unpadded_periods)
