"""The joint-distribution test: a sampler that is right leaves draws from the prior as they were.

Each replicate draws the parameters, states and data from the model, then alternates steps of the
sampler with new data given the parameters and the states (Geweke 2004). Replicates are
independent, so the change in any statistic has an exact standard error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import jaxssm
from jaxssm.mcmc import block_checks
from jaxssm.mcmc.context import Context, Latent, NumPyroProgram
from jaxssm.mcmc.sweep import Sweep
from jaxssm.spec.non_gaussian import draw_observations

LIMIT = 4.5


def worst_z(before, after):
    """The largest z-score of a change in a bounded function of a statistic, or of its square."""
    before, after = (
        np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)])
        for tree in (before, after)
    )
    assert np.isfinite(after).all()
    varies = before.std(axis=0) > 0
    before, after = before[:, varies], after[:, varies]
    assert np.all(np.mean(before != after, axis=0) > 0.3), "the sampler hardly moves"
    centre, spread = np.median(before, axis=0), np.subtract(*np.percentile(before, [90, 10], 0))
    before, after = (
        np.tanh((x - centre) / np.where(spread > 0, spread, 1)) for x in (before, after)
    )
    changes = np.hstack([after - before, after**2 - before**2])
    return np.max(np.abs(changes.mean(axis=0)) / changes.std(axis=0) * len(changes) ** 0.5)


def joint_z(start, step, statistics, replicates=6000, steps=4):
    """`start(key)` draws everything from the model, and `step(key, everything)` moves it."""

    def replicate(key):
        keys = jax.random.split(key, steps + 1)
        first = start(keys[0])
        last, _ = jax.lax.scan(lambda state, key: (step(key, state), None), first, keys[1:])
        return statistics(first), statistics(last)

    return worst_z(*jax.lax.map(replicate, jax.random.split(jax.random.key(0), replicates)))


def new_data(key, model, states):
    """Observations given the states."""
    mean = jnp.sum(model.design * states[:, None], axis=-1)
    mean += 0 if model.obs_intercept is None else model.obs_intercept
    normals = jax.random.normal(key, mean.shape)
    if model.obs_cov is None:
        return mean + model.obs_var**0.5 * normals
    return mean + jnp.sum(jnp.linalg.cholesky(model.obs_cov) * normals[:, None], axis=-1)


def sweep_z(model, blocks, gaps, vet=True, **options):
    """For a NumPyro model of y alone, under a sweep of these blocks. `gaps` is NaN or zero."""
    example = NumPyroProgram(model, (np.random.default_rng(0).normal(size=gaps.shape) + gaps,), {})
    context = block_checks.find_valid_context(example)
    blocks = block_checks.resolve_blocks(context, blocks)
    if vet:
        blocks = [block_checks.verify_block(jax.random.key(0), context, block) for block in blocks]
    sweep = Sweep(blocks, num_warmup=0)
    blank = jax.jit(
        lambda: sweep.start_with_zero_outputs(jax.random.key(0), example, context.values)
    )()

    def start(key):
        first, second = jax.random.split(key)
        trace = handlers.trace(handlers.seed(model, first)).get_trace(gaps)
        values = {name: trace[name]["value"] for name in context.values}
        y, states = jaxssm.simulate(second, trace["y"]["fn"].model, len(gaps), return_states=True)
        return values, states, y

    def step(key, state):
        (first, second), (values, states, _) = jax.random.split(key), state
        y = new_data(second, Context(example, values).model, states)
        sweep_state = blank._replace(values={name: values[name] for name in blank.values})
        moved = sweep.step(first, NumPyroProgram(model, (y + gaps,), {}), sweep_state, values)
        return values | moved.values, moved.latent.states, y

    def statistics(state):
        values, states, y = state
        # The errors show whether the states still belong to the parameters and the data.
        context = Context(NumPyroProgram(model, (y + gaps,), {}), values, Latent(states))
        errors = [jnp.nansum(t.whitened() ** 2) for t in context.terms()]
        return {name: values[name] for name in blank.values}, states[np.array([0, -1])], errors

    return joint_z(start, step, statistics, **options)


def chain_z(model, blocks, gaps, **options):
    """The same for a `NonGaussian` or `Restricted` model, whose states are part of the chain."""
    example = NumPyroProgram(model, (np.full(gaps.shape, 0.5) + gaps,), {})
    context = block_checks.find_valid_context(example)
    sweep = Sweep(block_checks.resolve_blocks(context, blocks), num_warmup=0)
    blank = jax.jit(
        lambda: sweep.start_with_zero_outputs(jax.random.key(0), example, context.values)
    )()

    def start(key):
        first, second = jax.random.split(key)
        latent = handlers.block(model, hide=["y"])
        trace = handlers.trace(handlers.seed(latent, first)).get_trace(gaps)
        values = {name: trace[name]["value"] for name in context.values}
        _, states = jaxssm.simulate(
            second, Context(example, values).model, len(gaps), return_states=True
        )
        return values, states

    def step(key, state):
        (first, second), (values, states) = jax.random.split(key), state
        built = Context(example, values).model
        y = (
            new_data(second, built.model, states)
            if isinstance(built, jaxssm.Restricted)
            else draw_observations(second, built, states)
        )
        sweep_state = blank._replace(
            values={k: values[k] for k in blank.values}, latent=blank.latent._replace(states=states)
        )
        moved = sweep.step(first, NumPyroProgram(model, (y + gaps,), {}), sweep_state, values)
        return values | moved.values, moved.latent.states

    def statistics(state):
        values, states = state
        errors = Context(example, values, Latent(states)).terms()[1].whitened()
        return (
            {name: values[name] for name in blank.values},
            states,
            states.mean(0),
            jnp.sum(errors**2),
        )

    return joint_z(start, step, statistics, **options)
