"""`CollapsedGibbs` as a NumPyro kernel, against quadrature."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC

import jaxssm
import oracle
from jaxssm.components import Level
from marks import slow_but

pytestmark = pytest.mark.usefixtures("native")
Y = jaxssm.datasets.nile().to_numpy()[:40] / 100
Y[7] = np.nan


def trend(y):
    noise = numpyro.sample("noise", dist.InverseGamma(3.0, 3.0))
    drift = numpyro.sample("drift", dist.InverseGamma(3.0, 1.0))
    numpyro.deterministic("ratio", drift / noise)
    numpyro.sample("y", jaxssm.StateSpace(Level(drift).build(obs_var=noise), len(y)), obs=y)


@pytest.fixture(scope="module")
def quadrature():
    """The posterior means of log noise, log drift and the states."""
    logs, values = [], []
    for noise in np.geomspace(0.3, 8, 24):
        for drift in np.geomspace(0.04, 5, 24):
            spec = {"design": [[1]], "transition": [[1]], "obs_var": [noise], "state_var": [drift]}
            spec["initial"] = "diffuse"
            prior = scipy.stats.invgamma.logpdf([noise, drift], 3, scale=[3, 1]).sum()
            logs.append(oracle.log_likelihood(spec, Y) + prior + np.log(noise * drift))
            values.append([np.log(noise), np.log(drift), *oracle.posterior(spec, Y)[0][:, 0]])
    return np.average(values, axis=0, weights=np.exp(logs - np.max(logs)))


def run(kernel, num_samples=3000, **options):
    options = {"num_warmup": 300, "progress_bar": False} | options
    mcmc = MCMC(kernel, num_samples=num_samples, **options)
    mcmc.run(jax.random.key(0), Y)
    return mcmc


@pytest.mark.parametrize(
    ("blocks", "chain_method", "progress_bar"),
    slow_but(
        [
            (["noise"], "sequential", True),
            (["noise"], "vectorized", False),
            (["drift"], "parallel", False),
            (["noise", "drift"], "vectorized", True),
            (["noise", "drift"], "parallel", True),
            ([], "vectorized", False),
        ],
        (["noise"], "sequential", True),
    ),
)
def test_the_posterior_equals_quadrature(blocks, chain_method, progress_bar, quadrature):
    kernel = jaxssm.CollapsedGibbs(trend, blocks, keep_states=True)
    mcmc = run(kernel, num_chains=2, chain_method=chain_method, progress_bar=progress_bar)
    draws = mcmc.get_samples()
    means = [
        np.log(draws["noise"]).mean(),
        np.log(draws["drift"]).mean(),
        *draws["states"].mean(0)[:, 0],
    ]
    assert_allclose(means, quadrature, atol=0.05)
    assert_allclose(draws["ratio"], draws["drift"] / draws["noise"])
    assert not np.array_equal(*mcmc.get_samples(group_by_chain=True)["noise"])


@pytest.mark.slow
def test_states_are_kept_thinned_or_dropped_as_asked():
    kernels = [
        jaxssm.CollapsedGibbs(trend, ["noise", "drift"], keep_states=k) for k in (True, 7, False)
    ]
    kept, thinned, dropped = (run(kernel, 30, num_warmup=10) for kernel in kernels)
    assert_array_equal(kernels[1].get_states(thinned), kernels[0].get_states(kept)[:, :28:7])
    assert set(dropped.get_samples()) == set(thinned.get_samples()) == {"noise", "drift", "ratio"}
    with pytest.raises(ValueError, match="not kept"):
        kernels[2].get_states(dropped)
    kept.print_summary()
    assert jaxssm.to_arviz(jax.random.key(0), trend, kept, Y).posterior["states"].shape == (
        1,
        30,
        40,
        1,
    )


def test_chains_go_on_from_a_separate_warm_up_under_vague_priors():
    def vague(y):
        noise = numpyro.sample("noise", dist.InverseGamma(1e-3, 1e-3))
        drift = numpyro.sample("drift", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.sample("y", jaxssm.StateSpace(Level(drift).build(obs_var=noise), len(y)), obs=y)

    kernel = jaxssm.CollapsedGibbs(vague, ["noise", "drift"])
    mcmc = MCMC(kernel, num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.warmup(jax.random.key(0), Y)
    draws = [mcmc.run(jax.random.key(i), Y) or mcmc.get_samples()["noise"] for i in (1, 2)]
    assert np.isfinite(draws).all()
    # The changes of a local level have the variance 2 noise + drift, and here little drift.
    assert_allclose(np.median(draws), np.nanvar(np.diff(Y)) / 2, rtol=0.4)
    assert not np.array_equal(*draws)
