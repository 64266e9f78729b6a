"""Batches, devices and checkpoints."""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm
from jaxssm.components import Level, Regression
from jaxssm.mcmc.chains import Chain, Sampler, Schedule, run_chains
from jaxssm.models import Structural

pytestmark = pytest.mark.usefixtures("native")
ONES = {"noise": 1.0, "drift": 1.0}
OPTIONS = {"constraints": dict.fromkeys(ONES, dist.constraints.positive), "progress_bar": False}
RNG = np.random.default_rng(0)
YS = RNG.normal(size=(40, 60)) + np.cumsum(RNG.normal(size=(40, 60)), 1) * RNG.random((40, 1)) ** 2
YS *= 10.0 ** RNG.integers(-8, 9, (40, 1))


def level(p):
    return Level(p["drift"]).build(obs_var=p["noise"])


def fit(ys=YS, **options):
    return jaxssm.fit_mle_batch(level, ys, ONES, **OPTIONS | options)


@pytest.fixture(scope="module")
def result():
    return fit(device=jax.devices()[1])


def test_a_batch_equals_single_fits_at_any_scale(result):
    assert result.converged.all()
    for i, y in enumerate(YS):
        single = jaxssm.fit_mle(level, y, ONES, constraints=OPTIONS["constraints"])
        assert_allclose(
            [result.log_likelihood[i], result.bic[i]],
            [single.log_likelihood, single.bic],
            atol=1e-6,
        )
        assert_allclose(result.params["noise"][i], single.params["noise"], rtol=1e-3)
        assert_allclose(
            [result.std_errors[k][i] for k in ONES], list(single.std_errors.values()), rtol=0.02
        )
    assert np.isnan(result.std_errors["drift"]).any()


def test_bad_series_harm_no_other_on_two_devices(result):
    ys = [*YS, YS[0, :30], np.full(60, np.nan), np.full(60, np.inf), np.ones(60), YS[0, :1]]
    with pytest.warns(RuntimeWarning, match="of 45 series have not converged"):
        batch = fit(ys, chunk_size=16)
    assert_allclose(batch.log_likelihood[:40], result.log_likelihood, atol=1e-7)
    assert batch.converged[40:44].tolist() == [True, False, False, False]
    assert "no usable data" in batch.summary()["status"][41]
    short = jaxssm.fit_mle(level, ys[40], ONES, constraints=OPTIONS["constraints"])
    assert_allclose(batch.log_likelihood[40], short.log_likelihood)


def test_each_series_has_its_regressors_and_its_start():
    x = RNG.normal(size=(3, 50))
    ys = pd.DataFrame((x * [[1], [2], [3]] + RNG.normal(size=x.shape)).T, columns=list("abc"))

    def build(p, x):
        return Regression(x).build(obs_var=p["sd"] ** 2)

    positive = {"sd": dist.constraints.positive}
    batch = jaxssm.fit_mle_batch(
        build,
        ys,
        {"sd": 1},
        constraints=positive,
        regressors=x,
        starts={"sd": [1e-6, 1, 1e6]},
        progress_bar=False,
    )
    expected = [
        np.linalg.lstsq(regressor[:, None], ys[name])[1][0] / 49
        for regressor, name in zip(x, ys, strict=True)
    ]
    assert_allclose(batch.summary().loc[list("abc"), "sd"] ** 2, expected, rtol=1e-4)


def child(code, *args):
    start = "import sys, jax; jax.config.update('jax_enable_x64', True)\n"
    variables = os.environ | {"XLA_FLAGS": ""}
    return subprocess.Popen(
        [sys.executable, "-c", start + code, *map(str, args)],
        cwd=Path(__file__).parent,
        env=variables,
    )


def test_a_batch_resumes_from_its_checkpoint_and_refuses_other_data(tmp_path):
    first = fit(chunk_size=16, checkpoint=tmp_path)
    (tmp_path / "series-16-31.nc").unlink()
    kept = (tmp_path / "series-0-15.nc").stat().st_mtime_ns
    assert_array_equal(
        fit(chunk_size=16, checkpoint=tmp_path).params["drift"], first.params["drift"]
    )
    assert (tmp_path / "series-0-15.nc").stat().st_mtime_ns == kept
    with pytest.raises(ValueError, match="other data"):
        fit(2 * YS, chunk_size=16, checkpoint=tmp_path)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "nested"])
def test_a_checkpoint_knows_the_data_that_a_sampler_closes_over(wrap, tmp_path):
    def run(data):
        step = wrap(lambda key, x: (x + data.astype(float), None))
        chain = Chain(lambda key: np.zeros(3000), step, lambda key, x, _: ({"x": x.sum()}, {}))
        sampler = Sampler(lambda arguments, num_warmup: chain, (), {})
        return run_chains(0, lambda: sampler, Schedule(2, 0, 1, 1, False, tmp_path))[0]["x"]

    for _ in range(2):
        assert_array_equal(run(np.arange(3000) == 1500), [[1, 2]])
    with pytest.raises(ValueError, match="other data"):
        run(np.arange(3000) == 1501)


def long_run(folder):
    model = Structural(Level(), scheme="integrated")
    return model.fit(
        jaxssm.datasets.nile(), num_samples=8000, checkpoint=folder, progress_bar=False
    )


@pytest.mark.slow
def test_a_killed_sampler_resumes_to_the_same_draws(tmp_path):
    code = "import test_batch; result = test_batch.long_run(sys.argv[1]); result.save(sys.argv[2])"
    killed = child(code, tmp_path / "a", tmp_path / "a.nc")
    while killed.poll() is None and not list(tmp_path.glob("a/*draws-400-*.nc")):
        time.sleep(0.02)
    killed.kill()
    assert killed.wait() != 0
    assert [child(code, tmp_path / name, tmp_path / f"{name}.nc").wait() for name in "ab"] == [0, 0]
    assert jaxssm.models.load(tmp_path / "a.nc").idata.posterior.equals(
        jaxssm.models.load(tmp_path / "b.nc").idata.posterior
    )


def test_nuts_gives_each_series_its_conjugate_posterior(tmp_path):
    def model(y):
        variance = numpyro.sample("variance", dist.InverseGamma(3.0, 3.0))
        numpyro.sample("y", jaxssm.StateSpace(Level(0.0).build(obs_var=variance), len(y)), obs=y)

    ys = RNG.normal(size=(5, 30)) * np.arange(1, 6)[:, None]
    ys[3] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 5 series"):
        batch = jaxssm.nuts_batch(
            jax.random.key(0), model, ys, checkpoint=tmp_path, chunk_size=3, progress_bar=False
        )
    expected = (3 + 15 * ys.var(axis=1)) / (2 + 29 / 2)
    assert_allclose(batch.samples["variance"].mean(axis=(1, 2)), expected, rtol=0.05)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_fit_runs_on_the_device_asked_for_or_says_that_it_is_absent(capsys):
    for call in fit, lambda **options: Structural(Level()).fit_mle(YS[0], **options):
        with pytest.raises(RuntimeError, match=r"no GPU.*pip install"):
            call(device="gpu")
    on_second = jaxssm.fit_mle(
        level, YS[0], ONES, constraints=OPTIONS["constraints"], device=jax.devices()[1]
    )
    assert on_second.params["noise"].devices() == {jax.devices()[1]}
    jaxssm.show_config()
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("cpu:1", "float64", "C++ kernels"))
