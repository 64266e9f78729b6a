"""The blocks that move the noise of a walk with the walk integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxssm
from jaxssm import blocks
from jaxssm.mcmc import hamiltonian, volatility
from joint import LIMIT, chain_z, sweep_z

pytestmark = pytest.mark.usefixtures("native")
GAPS = np.where(np.arange(12).reshape(6, 2) == 5, np.nan, 0)
WALK = {"transition": np.eye(2), "initial": jaxssm.Initial(np.array([0.0, 1.0]), np.eye(2))}


def walks(y):
    cov = numpyro.sample("cov", dist.InverseWishart(6.0, np.array([[1.0, 0.6], [0.6, 4.0]])))
    noise = numpyro.sample("noise", dist.Gamma(np.array([2.0, 5.0]), 4.0))
    model = jaxssm.LinearGaussian(design=np.eye(2), obs_var=noise, state_cov=cov, **WALK)
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


def volatilities(y, stretch=1.0):
    steps = numpyro.sample("steps", dist.Gamma(0.8, np.array([1.0, 6.0])))
    model = jaxssm.NonGaussian(
        observation=lambda h, t: dist.Normal(0, stretch * jnp.exp(h / 2)), state_var=steps, **WALK
    )
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


@pytest.mark.slow
def test_a_move_of_a_covariance_and_variances_keeps_the_joint_distribution():
    assert sweep_z(walks, [blocks.Hamiltonian(["cov", "noise"])], GAPS) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("stretch", [1.0, 1.3])
def test_volatilities_are_exact_even_where_the_mixture_is_wrong(stretch):
    assert chain_z(lambda y: volatilities(y, stretch), [blocks.Volatility("steps")], GAPS) < LIMIT


@pytest.mark.slow
def test_the_joint_test_sees_broken_steps(monkeypatch):
    monkeypatch.setattr(volatility, "accept", lambda key, ratio, new, old: (new, ratio))
    assert chain_z(lambda y: volatilities(y, 1.3), [blocks.Volatility("steps")], GAPS) > LIMIT
    monkeypatch.setattr(
        hamiltonian.Unconstrained,
        "constrain_with_jacobian",
        without_jacobian(hamiltonian.Unconstrained.constrain_with_jacobian),
    )
    assert sweep_z(walks, [blocks.Hamiltonian(["cov", "noise"])], GAPS) > LIMIT


def without_jacobian(mapped):
    return lambda self, x: (mapped(self, x)[0], 0.0)


@pytest.mark.slow
def test_the_blocks_mix_well_in_collapsed_gibbs():
    y = np.random.default_rng(0).normal(size=(300, 2))
    for model, block in (
        (walks, blocks.Hamiltonian("cov")),
        (volatilities, blocks.Volatility("steps")),
    ):
        mcmc = numpyro.infer.MCMC(
            jaxssm.CollapsedGibbs(model, [block]),
            num_warmup=400,
            num_samples=1000,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0), y)
        draws = mcmc.get_samples(True)[block.sites[0]]
        assert np.max(jaxssm.diagnostics.inefficiency_factor(draws)) < 20
