"""The sampler of a model: its Gibbs blocks, and NUTS from the mode for all that they leave."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxssm import blocks as all_blocks
from jaxssm.distributions import StateSpace
from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.fit.space import joined
from jaxssm.mcmc import vetting
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.mcmc.complete import partial_rows
from jaxssm.mcmc.completion import Wanted, completed
from jaxssm.mcmc.context import Block, Context, Program, Values
from jaxssm.mcmc.density import Density, nuts_chain
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.mcmc.nuts import NegativeLogPosterior, Nuts, Peak, find_mode, find_peak
from jaxssm.mcmc.sweep_chain import scattered, sweep_chain
from jaxssm.models.common import estimation, state_programs
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.parameter import space_of
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.common.specification import Problem
from jaxssm.native import random
from jaxssm.programs.lengths import padded, shared_count
from jaxssm.programs.trees import Keyed, TreeFunction
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

# Up to this many parameters of a `NonGaussian`, independent proposals move them faster than NUTS.
_FEW_PARAMETERS = 8


class RenameStates(NamedTuple):
    """Gives the states among a draw the name that the model has for them."""

    name: str

    def __call__(self, draw: Values) -> Values:
        return {self.name if key == "states" else key: value for key, value in draw.items()}


class Posterior(NamedTuple):
    """A model with its priors, as a pytree.

    Attributes:
        log_prior: of the parameters jointly, in which case `priors` are flat.
        record: from the parameters and "states", what a draw keeps.
        program: the NumPyro model that blocks read their priors from, if it is not `joint`.
    """

    problem: Problem
    priors: dict[str, Prior]
    log_prior: Callable[[Values], Array] | None = None
    record: TreeFunction[Values] = RenameStates("states")
    program: Keyed | None = None

    def numpyro_program(self, y: Array, rows: np.ndarray | None = None) -> Program:
        if self.program is not None:
            return self.program.value
        return Program(joint, (self, y), {}, partial_rows=rows, independent=not self.log_prior)


def joint(posterior: Posterior, y: Array) -> None:
    """The NumPyro model."""
    values = {name: numpyro.sample(name, prior) for name, prior in made(posterior.priors).items()}
    if posterior.log_prior:
        numpyro.factor("joint prior", posterior.log_prior(values))
    space = StateSpace(posterior.problem(values), len(y), validate_args=False)
    numpyro.sample("the data", space, obs=y)


def log_prior(priors: Mapping[str, Prior], values: Values) -> Array:
    terms = [jnp.sum(prior.log_prob(values[name])) for name, prior in made(priors).items()]
    return sum(terms, jnp.zeros(()))


def _density(posterior: Posterior, y: Array, values: Values) -> Density:
    def log_joint(values: Values) -> Array:
        likelihood = total_log_likelihood(posterior.problem(values), y)
        if posterior.log_prior:
            return likelihood + posterior.log_prior(values)
        return likelihood + log_prior(posterior.priors, values)

    return Density(log_joint, values)


def has_few_parameters(shapes: Mapping[str, tuple[int, ...]]) -> bool:
    return 0 < sum(map(math.prod, shapes.values())) <= _FEW_PARAMETERS


def _with_default_blocks(setup: Setup, blocks: Sequence[Block | str]) -> list[Block | str]:
    """With a move of the states, if they cannot be drawn exactly."""
    layout, blocks = setup.specification.layout, list(blocks)
    if setup.specification.is_gaussian or layout.is_plate:
        return blocks
    moved = {s for block in blocks for s in ([block] if isinstance(block, str) else block.sites)}
    if layout.kind is Restricted:
        rest = [name for name in setup.shapes if name not in moved]
        blocks += [all_blocks.Metropolis(name, given_states=True) for name in rest]
    elif not moved and has_few_parameters(setup.shapes):
        blocks.append(all_blocks.CrossEntropy(list(setup.shapes)))
    has_mover = any(isinstance(block, all_blocks.States) for block in blocks)
    return blocks if has_mover else [all_blocks.States(), *blocks]


def _vetted(program: Program, blocks: list[Block | str], start: Values) -> list[Block]:
    """A user's blocks, each of which is checked against the model's density."""
    context = Context(program, jax.tree.map(jnp.asarray, start))
    named = vetting.named_blocks(context, blocks)
    if isinstance(context.model, Restricted):
        vetting.check_restricted(context, named, [])
    return [vetting.vetted(jax.random.key(0), context, block) for block in named]


def _block_key(value: object) -> object:
    """Our own blocks are equal if their settings are. A user's code equals nothing."""
    if isinstance(value, Block) and type(value).__module__.startswith("jaxssm."):
        return type(value), tuple((name, _block_key(part)) for name, part in vars(value).items())
    return value if isinstance(value, str | float | int | tuple | None) else object()


class _Arguments(NamedTuple):
    posterior: Posterior
    blocks: Keyed
    y: Array
    partial_rows: np.ndarray
    start: Values  # of the sites that NUTS does not move
    peak: Peak | None


def _nuts_alone(arguments: _Arguments, num_warmup: Array) -> Chain:
    posterior, y, peak = arguments.posterior, arguments.y, arguments.peak
    assert peak is not None

    def weighted_states(key: Array, model: NonGaussian, y: Array) -> tuple[Array, Array]:
        drawn = completed(key, model, y, Wanted(True, False, 0, True))
        return drawn["states"], drawn["log_weight"].reshape(1, 1)

    def record(key: Array, _: Any, draw: Draw) -> Draw:
        values, stats = draw
        if isinstance(model := posterior.problem(values), NonGaussian):  # in a plate
            states, weights = state_programs.for_each_series(weighted_states, key, model, y)
            stats = stats | {"log_weight": weights.sum()}
        else:
            states = state_programs.states_of_draw(posterior.problem._replace(y=y), key, values)
        return posterior.record(values | {"states": states}), stats

    return nuts_chain(_density(posterior, y, {}), peak, num_warmup)._replace(record=record)


def _with_blocks(arguments: _Arguments, num_warmup: Array) -> Chain:
    posterior, blocks, y, rows, start, peak = arguments
    program, nuts = posterior.numpyro_program(y, rows), [] if peak is None else [Nuts(peak)]

    def first_values(key: Array) -> Values:
        first, second = random.split(key)
        values = nuts[0].start(first) if nuts else {}
        return values | scattered(second, Context(program, values | start), list(start))

    moves_states = any(isinstance(block, all_blocks.States) for block in blocks.value)
    steps = [*blocks.value, *nuts] if moves_states else [*nuts, *blocks.value]
    return sweep_chain(program, steps, num_warmup, first_values, posterior.record)


def build_nuts_problem(setup: Setup) -> NutsProblem | None:
    """The posterior, if NUTS alone samples it exactly."""
    model, specification = setup.model, setup.specification
    if not (specification.is_gaussian and setup.shapes) or model.gibbs_blocks(setup.parameters):
        return None
    posterior = model._posterior(setup, specification.length(specification.periods))
    y, problem = posterior.problem.y, posterior.problem._replace(y=None)
    posterior = Posterior(problem, posterior.priors, posterior.log_prior)
    target = NegativeLogPosterior(_density, posterior, space_of(setup.parameters), {})
    return NutsProblem(target, y, joined(setup.start), not model._is_tuned("gibbs_blocks"))


def build_sampler(setup: Setup) -> Sampler:
    model, specification, start = setup.model, setup.specification, setup.start
    given = list(model.gibbs_blocks(setup.parameters))
    blocks: list[Any] = _with_default_blocks(setup, given)
    # A padded period costs a step that is given the states as much as any other.
    kept = None if blocks else len(specification.layout.state_names) ** 2
    posterior = model._posterior(setup, specification.length(specification.periods, kept, steps=8))
    y = posterior.problem.y
    posterior = posterior._replace(problem=posterior.problem._replace(y=None))
    is_restricted, is_tuned = (
        specification.layout.kind is Restricted,
        model._is_tuned("gibbs_blocks"),
    )
    if blocks and start and not model._is_tuned("parameters") and not is_restricted:
        start = find_mode(_density, posterior, y, space_of(setup.parameters), start)
    if (given and not is_tuned) or is_restricted:
        blocks = _vetted(posterior.numpyro_program(y), blocks, start)
    moved, peak = {name for block in blocks for name in block.sites}, None
    if rest := {name: setup.parameters[name] for name in start if name not in moved}:
        peak = find_peak(_density, posterior, y, space_of(rest), start, not is_tuned)
    elif not blocks:
        raise ValueError("The model has no parameters to draw. fit_mle gives its states.")
    if peak is None and (rest or not model._is_tuned("build")):
        estimation.raise_cause(setup, start)
    if peak is None and rest:
        raise ValueError("The priors or the likelihood have no density at the starting values.")
    gaps = partial_rows(specification.y) if blocks else np.zeros(0, int)
    gaps = padded(gaps, shared_count(len(gaps))) if len(gaps) else gaps
    keyed_blocks = Keyed(blocks, tuple(map(_block_key, blocks)))
    first = {name: start[name] for name in start if name in moved}
    arguments = _Arguments(posterior, keyed_blocks, y, gaps, first, peak)
    names = [name for name, dims in model._axes(setup).dims.items() if "time" in dims]
    paths = dict.fromkeys(names, slice(specification.periods))
    return Sampler(_with_blocks if blocks else _nuts_alone, arguments, paths)
