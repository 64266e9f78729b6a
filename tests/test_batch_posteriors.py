"""`fit_batch`, against quadrature."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from jaxssm.components import Level
from jaxssm.mcmc import nuts
from jaxssm.models import SARIMAX, ConvergenceWarning, Structural, from_numpyro, load
from jaxssm.programs import cache
from test_batch_tables import COLUMNS, Bounded, numpyro_level, sales

pytestmark = pytest.mark.usefixtures("native")
QUIET = {"progress_bar": False}
RNG = np.random.default_rng(0)
YS = [
    scale * (RNG.normal(size=length) + 0.5 * RNG.normal(size=length).cumsum())
    for scale, length in zip([1, 1e-4, 1e5, 3, 7], [25, 40, 30, 12, 33], strict=True)
]


def quadrature(y):
    """Under the default priors: a grid's weights, its variances and the next value's moments."""
    scale = np.mean(np.diff(y) ** 2)
    roots = (np.arange(200) + 0.5) / 200 * 3
    drift, noise = (x.ravel() for x in np.meshgrid(scale * roots**2, scale * roots**2))
    logs, mean, var = -(drift + noise) / scale / 2, y[0], noise + drift
    for value in y[1:]:
        logs = logs + stats.norm.logpdf(value, mean, np.sqrt(var + noise))
        mean, var = mean + var / (var + noise) * (value - mean), var * noise / (var + noise) + drift
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), np.stack([drift, noise]), mean, var + noise


def errors_of(batch):
    """Of the posterior means, in Monte Carlo standard errors."""
    table = batch.posterior()[: len(YS)]
    expected = [variances @ weights for weights, variances, *_ in map(quadrature, YS)]
    return ((table["mean"] - np.array(expected)) / table["sd"] * table["ess"] ** 0.5).to_numpy()


@pytest.fixture(scope="module")
def batch():
    return Structural(Level()).fit_batch(YS, num_samples=3000, num_kept=2000, **QUIET)


def test_posteriors_and_forecasts_equal_quadrature(batch):
    assert batch.converged.all() and np.abs(errors_of(batch)).max() < 4
    for (_, bands), y in zip(batch.forecast(1).iterrows(), YS, strict=True):
        weights, _, mean, var = quadrature(y)
        shares = [
            weights @ stats.norm.cdf(bands[end], mean, var**0.5) for end in ("lower", "upper")
        ]
        assert_allclose(shares, [0.05, 0.95], atol=0.005)
        sd = np.sqrt(weights @ (var + mean**2) - (weights @ mean) ** 2)
        assert_allclose(bands[["mean", "sd"]], [weights @ mean, sd], atol=0.03 * sd)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_quadrature_check_fails_with_half_the_jacobian(monkeypatch):
    coordinates = nuts.Nuts._coordinates

    def without_half(self, u):
        x, log_jacobian = coordinates(self, u)
        return x, log_jacobian / 2

    monkeypatch.setattr(nuts.Nuts, "_coordinates", without_half)
    cache.clear()
    broken = Structural(Level()).fit_batch(YS, num_samples=3000, **QUIET)
    cache.clear()
    assert np.abs(errors_of(broken)).max() > 8


def test_one_series_result_a_saved_file_and_an_update_agree_with_the_batch(batch, tmp_path):
    table, result = batch.forecast(2), batch[2]
    assert result.idata.posterior.sizes["draw"] == 1000
    assert_allclose(
        result.forecast(2).iloc[:, :4], table.loc[2], atol=0.2 * table.loc[2]["sd"].max()
    )
    batch.save(tmp_path / "batch.nc")
    loaded = load(tmp_path / "batch.nc")
    assert_frame_equal(loaded.forecast(2), table)
    assert str(loaded) == str(batch)
    moved = batch.update({0: [YS[0][-1] + 3]}).forecast(1)["mean"]
    assert moved[0].item() > table["mean"][0].iloc[0] + 0.3
    assert_allclose(moved[1], table["mean"][1][:1])


def test_a_checkpoint_resumes_and_knows_the_priors(tmp_path):
    model, ys = Structural(Level()), [*YS, np.ones(20)]
    options = {"num_samples": 3000, "chunk_size": 2, "checkpoint": tmp_path, **QUIET}
    with pytest.warns(ConvergenceWarning, match="1 of 6 series.*constant"):
        first = model.fit_batch(ys, **options)
        (tmp_path / "series-2-3.nc").unlink()
        assert_frame_equal(model.fit_batch(ys, **options).summary(), first.summary())
    assert np.abs(errors_of(first)).max() < 4
    with pytest.raises(ValueError, match="other data"):
        Structural(Level(), priors={"obs_var": dist.Exponential(1.0)}).fit_batch(ys, **options)


def test_short_chains_are_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="5 of 5 series"):
        batch = Structural(Level()).fit_batch(YS, num_samples=20, **QUIET)
    assert batch.status.str.contains("Raise num_samples").all()


MODELS = {
    "sarimax": (SARIMAX((1, 0, 0)), {"regressors": ["price", "promo"]}),
    "bounded": (Bounded(), {}),
    "numpyro": (from_numpyro(numpyro_level), {}),
    "structural": (Structural(Level()), {"regressors": ["price", "promo"]}),
    "poisson": (Structural(Level(), family="poisson"), {}),
}


@pytest.mark.parametrize(
    "name",
    [name if name == "sarimax" else pytest.param(name, marks=pytest.mark.slow) for name in MODELS],
)
def test_each_series_gets_the_posterior_of_fit(name):
    (model, options), long = MODELS[name], sales(3, 50)
    long["sold"] = long["sold"].round()
    long.loc[long["item"] == 1, "promo"] = 0
    batch = model.fit_batch(long, **COLUMNS, **options, num_kept=1000)
    frame = long[long["item"] == 1].set_index("day")
    x = {"regressors": frame[["price"]]} if options else {}
    result = model.fit(frame["sold"].dropna().rename(1), **x, **QUIET)
    ours, expected = batch[1].summary(), result.summary()
    assert_allclose((ours["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.25)
    bands = result.forecast(2)
    assert_allclose(
        batch.forecast(2).loc[1], bands.iloc[:, :4], atol=0.3 * bands["sd"].max().item()
    )


@pytest.mark.slow
def test_a_backtest_by_mcmc_scores_as_that_of_one_series():
    long, model = sales(2, 50).dropna(), Structural(Level())
    plan = {"start": -3, "steps": 2, "method": "mcmc"}
    tested = model.backtest_batch(long, **COLUMNS, **plan, num_kept=1000)
    y = pd.Series(long.query("item == 1")["sold"].to_numpy())
    expected = model.backtest(y, **plan, **QUIET).scores()
    assert_allclose(
        tested.scores(1)[["crps", "log_score"]], expected[["crps", "log_score"]], rtol=0.05
    )
