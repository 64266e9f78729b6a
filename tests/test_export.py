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
from counting import compiles
from jaxssm.components import Level, Regression
from jaxssm.labelled.idata import import_arviz
from jaxssm.mcmc import chunks

KEY = jax.random.key(0)
NILE = jaxssm.datasets.nile()


def trend(y):
    noise = numpyro.sample("noise", dist.HalfNormal(200.0))
    drift = numpyro.sample("drift", dist.HalfNormal(200.0))
    variance = numpyro.deterministic("variance", drift**2)
    numpyro.sample("y", jaxssm.StateSpace(Level(variance).build(obs_var=noise**2), len(y)), obs=y)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_an_export_of_nuts_has_dated_states_and_serves_loo_and_netcdf(tmp_path):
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
    loo = import_arviz().loo(result, pointwise=True)
    assert loo.n_data_points == 99
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 3.5
    result.to_netcdf(tmp_path / "result.nc")
    assert (
        import_arviz()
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


def test_a_plate_is_forecast_with_future_values_from_each_draw():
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


def regressions(ys, x):
    slope = numpyro.sample("slope", dist.Normal())
    models = jax.vmap(lambda x: Level(0.0).build(obs_var=1e-12, obs_intercept=slope * x))(x)
    with numpyro.plate("unit", 3):
        numpyro.sample("y", jaxssm.StateSpace(models, ys.shape[1]), obs=ys)


def test_each_series_of_a_plate_has_its_future_regressors():
    """There are as many series as steps, so no axis can be told by its size."""
    x = np.random.default_rng(0).normal(size=(3, 11, 1))
    whole = np.arange(3)[:, None, None] + 2 * x
    ys, draws = whole[:, :8], {"slope": np.full(2, 2.0)}

    def export(x, **options):
        return jaxssm.to_arviz(KEY, regressions, draws, ys, x, **options)

    by_future = export(x[:, :8], steps=3, future=lambda p: {"obs_intercept": p["slope"] * x[:, 8:]})
    by_length = export(x, steps=3)
    for result in by_future, by_length:
        assert_allclose(result.predictions["y"][0], [whole[:, 8:]] * 2, atol=1e-4)
        assert result.posterior["states"].shape == (1, 2, 3, 8, 1)
    assert_allclose(by_length.log_likelihood["y"], by_future.log_likelihood["y"])
    shared = export(x, steps=3, future={"obs_intercept": np.arange(3.0)[:, None]})
    assert_allclose(shared.predictions["y"][0, 0, ..., 0], np.add.outer(*[range(3)] * 2), atol=1e-4)

    with pytest.raises(ValueError, match=r"must begin with \(3, 3\)"):
        export(x[:, :8], steps=3, future={"obs_intercept": x[:2, 8:]})
    with pytest.raises(ValueError, match="There is no forecast"):
        export(x, steps=3, future={"obs_var": [-1.0]})
    for steps in 0, 2:
        with pytest.raises(ValueError, match="num_steps asks for 8 periods"):
            export(x, steps=steps)
    with pytest.raises(ValueError, match="num_steps asks for 8 periods"):
        log_likelihood(regressions, draws, ys, x)


def test_a_forecast_goes_on_from_the_states_of_its_draw():
    draws = {"noise": np.full(500, 100.0), "drift": np.zeros(500)}
    result = jaxssm.to_arviz(KEY, trend, draws, NILE, steps=1, future={"obs_var": [0.0]})
    assert_allclose(result.predictions["y"][0, :, 0], result.posterior["states"][0, :, -1])


@pytest.mark.parametrize("counts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_second_export_compiles_nothing_yet_sees_what_changed(counts):
    settings = {"offset": 0.5, "x": np.linspace(0, 1, 22)[:, None], "link": jnp.square}

    def model(y):
        variance = settings["link"](numpyro.sample("drift", dist.HalfNormal()))
        arrays = {"transition": 1.0, "design": 1.0, "state_var": variance, "initial": "diffuse"}
        arrays["obs_intercept"] = settings["x"][: len(y) + extra]
        if counts:
            ssm = jaxssm.NonGaussian(
                observation=lambda s, t: dist.Poisson(jnp.exp(s[0]) + settings["offset"]), **arrays
            )
        else:
            ssm = jaxssm.LinearGaussian(obs_var=settings["offset"], **arrays)
        numpyro.sample("y", jaxssm.StateSpace(ssm, len(y)), obs=y)

    def check(seed, most):
        nonlocal extra
        rng, extra = np.random.default_rng(seed), 2
        y, draws = rng.poisson(9, 20).astype(float), {"drift": rng.uniform(0.1, 0.3, 3)}
        with compiles(most):
            result = jaxssm.to_arviz(KEY, model, draws, y, steps=2)
        extra = 0
        expected = log_likelihood(model, draws, y)["y"]
        assert_allclose(result.log_likelihood["y"].sum("time")[0], expected, rtol=1e-6)

    extra = 0
    check(0, np.inf)
    settings["offset"] = 0.7
    settings["x"] *= 2
    check(1, 0)
    settings["link"] = jnp.sqrt
    check(1, np.inf)


def test_missing_draws_sites_labels_and_future_values_are_named():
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
