"""`to_arviz`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, log_likelihood

import jaxssm
from jaxssm.components import Level, Regression
from jaxssm.labelled.idata import arviz
from jaxssm.mcmc import chunks

KEY = jax.random.key(0)
NILE = jaxssm.datasets.nile()


def trend(y):
    noise = numpyro.sample("noise", dist.HalfNormal(200.0))
    drift = numpyro.sample("drift", dist.HalfNormal(200.0))
    variance = numpyro.deterministic("variance", drift**2)
    numpyro.sample("y", jaxssm.StateSpace(Level(variance).build(obs_var=noise**2), len(y)), obs=y)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_after_nuts(tmp_path):
    y = NILE.mask(NILE.index == "1900")
    mcmc = MCMC(NUTS(trend), num_warmup=200, num_samples=300, num_chains=2, progress_bar=False)
    mcmc.run(KEY, y)
    result = jaxssm.to_arviz(KEY, trend, mcmc, y, steps=3)
    assert result.posterior["states"].dims == ("chain", "draw", "time", "state")
    assert result.posterior["states"].sel(state="level", time="1920-01-01").shape == (2, 300)
    assert list(result.predictions["time"].dt.year) == [1971, 1972, 1973]
    assert "diverging" in result.sample_stats
    total = log_likelihood(trend, mcmc.get_samples(group_by_chain=True), y, batch_ndims=2)["y"]
    assert_allclose(result.log_likelihood["y"].sum("time"), total)
    loo = arviz().loo(result, pointwise=True)
    assert loo.n_data_points == 99
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 3.5
    result.to_netcdf(tmp_path / "result.nc")
    assert (
        arviz()
        .from_netcdf(tmp_path / "result.nc")
        .posterior["states"]
        .equals(result.posterior["states"])
    )


def test_states_and_forecasts_follow_each_draw(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 10**6)
    draws = {"noise": np.tile([120.0, 1.0], 1501), "drift": np.full(3002, 40.0)}
    index = pd.DatetimeIndex(pd.date_range("2000-01-01", periods=100, freq="QS"), freq=None)
    result = jaxssm.to_arviz(KEY, trend, draws, y=NILE.to_numpy(), steps=2, index=index)
    assert str(result.predictions["time"].values[0]).startswith("2025-01-01")
    for i, noise in enumerate([120.0, 1.0]):
        model = Level(1600.0).build(obs_var=noise**2)
        smoothed, ahead = jaxssm.smooth(model, NILE), jaxssm.forecast(model, NILE, 2)
        states = (result.posterior["states"].values[0, i::2] - smoothed.mean) / smoothed.cov[
            :, 0
        ] ** 0.5
        paths = (result.predictions["y"].values[0, i::2] - ahead.mean) / ahead.var**0.5
        for white in states, paths:
            assert_allclose(white.mean(axis=0), 0, atol=0.1)
            assert_allclose(white.std(axis=0), 1, atol=0.08)


def test_plates_and_future_values():
    def panel(ys):
        slope = numpyro.sample("slope", dist.Normal())

        def build(noise):
            return Level(0.0).build(obs_var=noise, obs_intercept=slope * jnp.arange(6.0)[:, None])

        with numpyro.plate("unit", 2):
            noise = numpyro.sample("noise", dist.Exponential())
            numpyro.sample("y", jaxssm.StateSpace(jax.vmap(build)(noise), 6), obs=ys)

    ys = (np.array([[10.0], [20.0]]) + 2 * np.arange(6))[..., None]
    draws = {"slope": np.full((1, 4), 2.0), "noise": np.full((1, 4, 2), 1e-12)}
    result = jaxssm.to_arviz(
        KEY,
        panel,
        draws,
        ys,
        steps=1,
        thin=2,
        future=lambda p: {"obs_intercept": 6 * p["slope"][None]},
    )
    assert_allclose(result.predictions["y"][0, ..., 0, 0], [[22, 32]] * 2, atol=1e-4)


def test_bad_input():
    draws = {"noise": np.ones(3), "drift": np.ones(3)}
    with pytest.raises(ValueError, match=r"no draws of the sites \['drift'\]"):
        jaxssm.to_arviz(KEY, trend, {"noise": np.ones(3)}, NILE)
    with pytest.raises(ValueError, match="no observed StateSpace site"):
        jaxssm.to_arviz(KEY, lambda: numpyro.sample("noise", dist.Normal()), draws)
    with pytest.raises(ValueError, match="index has 2 labels"):
        jaxssm.to_arviz(KEY, trend, draws, NILE, index=[1, 2])
    with pytest.raises(ValueError, match="Draw 1 of chain 0 has no likelihood"):
        jaxssm.to_arviz(KEY, trend, draws | {"noise": np.array([1, np.nan, 1])}, NILE)

    def regression(y):
        model = Regression(np.arange(100)).build(
            obs_var=numpyro.sample("noise", dist.Exponential())
        )
        numpyro.sample("y", jaxssm.StateSpace(model, 100), obs=y)

    with pytest.raises(ValueError, match="future="):
        jaxssm.to_arviz(KEY, regression, draws, NILE, steps=1)
