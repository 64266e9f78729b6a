"""The samplers of `Structural`."""

import math
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxssm import blocks
from jaxssm.distributions import StateSpace
from jaxssm.fit.space import Space
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.mcmc.chains import Chain, Sampler
from jaxssm.mcmc.complete import partial_rows
from jaxssm.mcmc.context import Block, Context, Program, Values
from jaxssm.mcmc.nuts import Nuts, Peak, find_peak
from jaxssm.mcmc.regression import SharedNoise
from jaxssm.mcmc.sweep_chain import scattered, sweep_chain
from jaxssm.mcmc.variances import AnyVariance
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.structural.form import Form, is_alike_for_all
from jaxssm.models.structural.parameters import Free
from jaxssm.native import devices, random
from jaxssm.programs.lengths import padded, shared_count, shared_length

# Up to this many series, NUTS moves their noise variances faster than a step given the states.
FEW_SERIES = 4
# Up to this many parameters of a family, independent proposals move them faster than NUTS does.
_FEW_PARAMETERS = 8


class Statement(NamedTuple):
    """The model with its priors."""

    form: Form
    priors: dict[str, Prior]
    kinds: tuple[tuple[str, str], ...]  # of each parameter, in order

    @classmethod
    def of(cls, form: Form, free: dict[str, Free]) -> "Statement":
        kinds = tuple((name, own.kind) for name, own in free.items())
        return cls(form, {name: own.prior for name, own in free.items()}, kinds)


def model(statement: Statement, y: Array) -> None:
    values = {name: numpyro.sample(name, prior) for name, prior in made(statement.priors).items()}
    numpyro.sample("y", StateSpace(statement.form(values), len(y), validate_args=False), obs=y)


def _context(statement: Statement, y: Array, values: Values) -> Context:
    return Context(Program(model, (statement, y), {}, independent=True), values)


def gibbs_blocks(statement: Statement, scheme: str) -> list[Block]:
    """NUTS moves whatever these do not."""
    form, priors, kinds = statement

    def variance(name: str) -> Block:
        if priors[name].is_a(dist.InverseWishart):
            return blocks.Metropolis(name)
        return (blocks.InverseGamma if priors[name].is_a(dist.InverseGamma) else AnyVariance)(name)

    def named(*wanted: str) -> list[str]:
        return [name for name, kind in kinds if kind in wanted]

    if not form.is_gaussian:
        few = 0 < sum(math.prod(own.shape) for own in priors.values()) <= _FEW_PARAMETERS
        given = [blocks.Metropolis(name, given_states=True) for name in named("family") if few]
        return [blocks.States(), *([blocks.CrossEntropy(list(priors))] if few else []), *given]
    steps: list[Block] = []
    collapsed = scheme == "collapsed"
    if "obs_cov" in priors:
        conjugate = priors["obs_cov"].is_a(dist.InverseWishart)
        if conjugate or not collapsed:
            steps.append(blocks.InverseWishart("obs_cov"))
        alike = form.series > 1 and all(map(is_alike_for_all, form.components))
        if collapsed and conjugate and alike:
            steps.append(SharedNoise("obs_cov"))
    elif "obs_var" in priors and (form.series > FEW_SERIES or not collapsed):
        steps.append(variance("obs_var"))
    if collapsed:
        return steps
    dynamics = named("damping", "frequency", "period", "ar")
    steps += [blocks.Metropolis(name, given_states=True) for name in dynamics]
    if scheme == "conditional":
        steps += [variance(name) for name in named("variance")]
    elif named("variance"):
        steps.append(blocks.Metropolis(named("variance")))
    return steps + [blocks.Metropolis(name) for name in named("ma", "loadings")]


class _Arguments(NamedTuple):
    statement: Statement
    scheme: str
    y: np.ndarray
    partial_rows: np.ndarray
    start: Values  # of the sites that NUTS does not move
    peak: Peak | None


def _chain(arguments: _Arguments, num_warmup: Any) -> Chain:
    statement, scheme, y, rows, start, peak = arguments
    program = Program(model, (statement, y), {}, partial_rows=rows, independent=True)
    nuts = [] if peak is None else [Nuts(peak)]

    def first_values(key: Array) -> Values:
        first, second = random.split(key)
        values = nuts[0].start(first) if nuts else {}
        return values | scattered(second, Context(program, values | start), list(start))

    steps = gibbs_blocks(statement, scheme)
    steps = [*nuts, *steps] if statement.form.is_gaussian else [*steps, *nuts]
    return sweep_chain(program, steps, num_warmup, first_values)


def sampler(form: Form, free: dict[str, Free], scheme: str, y: np.ndarray) -> Sampler:
    steps = gibbs_blocks(Statement.of(form, free), scheme)
    moved = {name for block in steps for name in block.sites}
    # A padded period costs a step that is given the states as much as any other.
    cheap = not steps and devices.has_kernels()
    length = shared_length(len(y), form.row_size + form.num_states**2 if cheap else None, steps=8)
    statement, rows = Statement.of(form.over(length), free), padded(y, length, np.nan)
    start, peak = {name: own.start for name, own in free.items()}, None
    if rest := {name: own for name, own in free.items() if name not in moved}:
        supports = {name: own.support for name, own in rest.items()}
        space = Space(supports, {name: own.prior.shape for name, own in rest.items()})
        peak = find_peak(_context, statement, rows, space, start)
    if peak is None:
        log_likelihood(form(start), y)  # raises, with the cause, if there is none
        if rest:
            raise ValueError("The priors have no density at the starting values.")
    gaps = partial_rows(y) if form.noise == "full" else np.zeros(0, int)
    gaps = padded(gaps, shared_count(len(gaps))) if len(gaps) else gaps
    start = {name: start[name] for name in moved}
    arguments = _Arguments(statement, scheme, rows, gaps, start, peak)
    return Sampler(_chain, arguments, {"states": slice(len(y))})
