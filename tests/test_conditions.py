"""Conditional forecasts equal the dense oracle, and `given` is honoured or refused."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import factor_oracle
import jaxssm
import oracle
import own_models
from jaxssm import models
from jaxssm.components import Level, Seasonal
from jaxssm.labelled.conditions import ForecastGrid, read_conditions
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.testing import check_model
from marks import slow_but

pytestmark = [pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")]
nan = np.nan
SHORT = {"num_samples": 1000, "num_warmup": 100, "num_chains": 1, "progress_bar": False}
BACK_ENDS = pytest.mark.parametrize(
    "backend", slow_but(["native", "scan"], "native"), indirect=True
)
# A partial row, an empty one, another partial one and a free end.
GIVEN = np.array([[2.5, nan, nan], [nan, nan, nan], [nan, -3.0, 1.0], [nan, nan, nan]])


def walks(periods=24, series=3):
    rng = np.random.default_rng(0)
    levels = 0.4 * rng.normal(size=(periods, series)).cumsum(0)
    values = levels + rng.normal(size=(periods, series)) + rng.normal(size=(periods, 1))
    months = pd.period_range("2000-01", periods=periods, freq="M")
    return pd.DataFrame(values, months, list("abcde")[:series])


def condition(mean, cov, effects, y):
    """The mean and covariance of a Gaussian vector, with flat effects, given y where not NaN."""
    y = np.ravel(y)
    seen = ~np.isnan(y)
    x = effects[seen]
    bordered = np.block([[cov[seen][:, seen], x], [x.T, np.zeros((x.shape[1],) * 2)]])
    link = np.hstack([cov[:, seen], effects])
    weights = np.linalg.solve(bordered, link.T).T
    return mean + weights[:, : seen.sum()] @ (y - mean)[seen], cov - weights @ link.T


def free_cells(mean, cov, given):
    """The part of the moments of all cells that belongs to the free cells at the end."""
    cells = mean.size - given.size + np.flatnonzero(np.isnan(given))
    return mean.ravel()[cells], cov[np.ix_(cells, cells)]


def exact(spec, data, given):
    y = np.vstack([data, given])
    whole = oracle.joint(spec, len(y))
    return free_cells(*condition(whole.y_mean, whole.y_cov, whole.y_loadings, y), given)


def check_table(table, given, mean=None, cov=None):
    is_free = np.isnan(given)
    for name in "mean", "lower", "upper", "median":
        assert_array_equal(table[name].to_numpy()[~is_free], given[~is_free])
    assert_array_equal(table["sd"].to_numpy()[~is_free], 0)
    if mean is not None:
        assert_allclose(table["mean"].to_numpy()[is_free], mean, rtol=1e-6, atol=1e-7)
        assert_allclose(table["sd"].to_numpy()[is_free] ** 2, np.diag(cov), rtol=1e-6)


def check_paths(paths, given, moments):
    """Whitened by its own exact moments, each path is standard normal."""
    paths = np.reshape(paths.values, (-1, *given.shape))
    is_free = np.isnan(given)
    assert (paths[:, ~is_free] == given[~is_free]).all()
    means, covs = map(np.array, zip(*moments, strict=True))
    errors = paths[:, is_free] - means
    white = np.linalg.solve(np.linalg.cholesky(covs), errors[..., None])[..., 0]
    identity = np.eye(white.shape[1])
    assert np.abs(white.mean(0)).max() < 4 / len(white) ** 0.5
    excess = (white.T @ white / len(white) - identity) / np.sqrt(1 + identity)
    assert np.abs(excess).max() < 4.5 / len(white) ** 0.5


def each_draw(result):
    draws = {name: array.values[0] for name, array in result._group("posterior").items()}
    return [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]


def check_against(result, moments_at, given=GIVEN, **options):
    """`moments_at(params)` gives the exact moments of the free cells."""
    table = result.forecast(len(given), given=given, **options)
    if isinstance(result, LikelihoodResult):
        moments = [moments_at(result.params)]
        check_table(table, given, *moments[0])
        options["num_samples"] = 20_000
    else:
        moments = list(map(moments_at, each_draw(result)))
        check_table(table, given)
    check_paths(result.sample_forecast(len(given), given=given, **options), given, moments)


# The numbers.

NOISE = np.array([[1.0, 0.7, -0.4], [0.7, 1.0, 0.1], [-0.4, 0.1, 1.0]])
SINGULAR_NOISE = np.array([[1.0, 1.0, 0.5], [1.0, 1.0, 0.5], [0.5, 0.5, 1.0]])


def trend_and_cycle(params, x, noise):
    return {
        "design": np.array([[1.0, 1.0], [0.5, -1.0], [0.0, 2.0]]),
        "transition": np.array([[1.0, 0.0], [0.0, 0.7]]),
        "state_var": params["size"] ** 2 * np.array([0.1, 1.0]),
        "state_intercept": np.array([0.1, 0.3]),
        "obs_cov": params["noise"] ** 2 * noise * (1 + x[:, None, None] ** 2),
        "obs_intercept": x[:, None] * np.array([1.0, 0.0, -1.0]),
        "initial": {"diffuse": [True, False], "stationary": [False, True]},
    }


class TrendAndCycle(models.Model):
    is_singular: bool = False

    def parameters(self, data):
        return {"size": dist.LogNormal(-1.0, 0.5), "noise": dist.LogNormal(0.0, 0.5)}

    def spec(self, params, x):
        return trend_and_cycle(params, x, SINGULAR_NOISE if self.is_singular else NOISE)

    def build(self, params, regressors):
        spec = self.spec(params, regressors["x"])
        return jaxssm.LinearGaussian(**spec | {"initial": jaxssm.Initial(**spec["initial"])})


@BACK_ENDS
@pytest.mark.parametrize(
    ("method", "is_singular"),
    slow_but([("mle", False), ("mle", True), ("mcmc", False)], ("mle", False)),
)
def test_a_users_model_with_correlated_noise_equals_the_oracle(backend, method, is_singular):
    data = walks()
    x = np.random.default_rng(1).normal(size=28)
    data.iloc[5] = data.iloc[-1, 1] = nan
    regressors = {"x": np.where(np.arange(24) == 5, nan, x[:24])}
    model = TrendAndCycle(is_singular)
    fit = model.fit_mle if method == "mle" else functools.partial(model.fit, **SHORT)
    given = GIVEN.copy()
    if is_singular:  # The first two series have the same noise.
        given[0, 1] = 1.0
    check_against(
        fit(data, regressors=regressors),
        lambda params: exact(model.spec(params, x), data, given),
        given,
        regressors={"x": x[24:]},
    )


def local_levels(level_var, noise):
    identity = np.eye(len(noise))
    arrays = {"design": identity, "transition": identity, "obs_cov": noise}
    return arrays | {"state_var": level_var * np.ones(len(noise)), "initial": "diffuse"}


@pytest.mark.parametrize(
    ("method", "noise"),
    slow_but([(a, b) for a in ("mle", "mcmc") for b in ("diagonal", "full")], ("mcmc", "full")),
)
def test_a_structural_model_equals_the_oracle(native, method, noise):
    data = walks(12)
    model = models.Structural(Level(0.05, shared=False), noise=noise, scheme="conditional")
    result = model.fit_mle(data) if method == "mle" else model.fit(data, **SHORT)

    def moments_at(params):
        cov = params["obs_cov"] if noise == "full" else np.diag(params["obs_var"])
        return exact(local_levels(0.05, cov), data, GIVEN)

    check_against(result, moments_at)


def plate_of_levels(y):
    with numpyro.plate("series", y.shape[1]):
        noise = numpyro.sample("noise", dist.LogNormal())
        model = jax.vmap(lambda var: Level(0.2).build(obs_var=var))(noise)
        numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y.T[..., None])


@pytest.mark.parametrize("method", slow_but(["mle", "mcmc"], "mle"))
def test_a_plate_equals_the_oracle(native, method):
    data = walks(12)
    model = models.from_numpyro(plate_of_levels)
    result = model.fit_mle(data) if method == "mle" else model.fit(data, **SHORT)
    check_against(
        result, lambda params: exact(local_levels(0.2, np.diag(params["noise"])), data, GIVEN)
    )


@pytest.mark.parametrize("method", slow_but(["mle", "mcmc"], "mle"))
def test_a_sarimax_equals_the_oracle(native, method):
    data = walks(30, 1)
    data.iloc[[0, 20]] = nan
    x = np.random.default_rng(1).normal(size=34)
    model = models.SARIMAX((1, 1, 0), constant=True, regressors=x[:30])
    result = model.fit_mle(data) if method == "mle" else model.fit(data, **SHORT)
    given = np.array([[nan], [nan], [4.0], [nan]])

    def moments_at(params):
        drift, effect = params["coefficients"]
        spec = {
            "design": [[1.0, 1.0]],
            "transition": [[1.0, 1.0], [0.0, params["ar"].item()]],
            "state_var": [0.0, params["var"]],
            "obs_var": [0.0],
            "obs_intercept": (drift * np.arange(34) + effect * x)[:, None],
            "initial": {"diffuse": [True, False], "stationary": [False, True]},
        }
        return exact(spec, data, given)

    check_against(result, moments_at, given, regressors=x[30:])


@BACK_ENDS
@pytest.mark.parametrize("lags", slow_but([0, 2], 2))
def test_a_factor_var_equals_the_oracle(backend, lags):
    data = walks(16)
    result = models.FactorVAR(lags=lags, scheme=1).fit(data, **SHORT)
    y = np.vstack([data, GIVEN])
    periods = len(y) - lags

    def moments_at(params):
        errors = oracle.joint(
            {
                "design": params["loadings"],
                "transition": np.diag(params["persistence"]),
                "state_var": params["state_var"],
                "obs_var": params["obs_var"],
                "initial": "stationary",
            },
            periods,
        )
        # The errors are lag_operator @ y − intercept, over all rows of y.
        lag_operator = np.kron(np.eye(periods, len(y), lags), np.eye(3))
        for lag in range(1, lags + 1):
            slopes = params["coefficients"][:, 3 * lag - 2 : 3 * lag + 1]
            lag_operator -= np.kron(np.eye(periods, len(y), lags - lag), slopes)
        presample, rest = np.hsplit(lag_operator, [3 * lags])
        spread = scipy.linalg.inv(rest)
        intercept = np.tile(params["coefficients"][:, 0], periods)
        mean = spread @ (intercept - presample @ y[:lags].ravel())
        cov = spread @ errors.y_cov @ spread.T
        return free_cells(*condition(mean, cov, np.zeros((len(mean), 0)), y[lags:]), GIVEN)

    check_against(result, moments_at)


@pytest.mark.parametrize("method", slow_but(["mle", "mcmc"], "mle"))
def test_a_factor_model_with_a_quarterly_series_equals_the_oracle(native, method):
    data = walks(24)
    quarterly = data["c"].iloc[2::3].set_axis(pd.period_range("2000Q1", periods=8, freq="Q"))
    monthly = data[["a", "b"]].copy()
    monthly.iloc[-2:, 1] = nan
    model = models.DynamicFactor(idiosyncratic_lags=1)
    if method == "mle":
        result = model.fit(monthly, quarterly=quarterly, method="two_step", progress_bar=False)
    else:
        result = model.fit_mcmc(monthly, quarterly=quarterly, **SHORT)
    weights = {2: jaxssm.spec.aggregation.AGGREGATION_WEIGHTS["growth"]}

    def moments_at(params):
        whole = factor_oracle.Aggregated(
            {"factor_ma": np.zeros((0, 1, 1))} | params, 28, True, weights
        )
        return free_cells(*whole.given(np.vstack([result.data, GIVEN])), GIVEN)

    check_against(result, moments_at)
    by_date = {"a": {"2002-01": 2.5}, "b": {"2002-03": -3.0}, "c": {"2002Q1": 1.0}}
    assert_frame_equal(result.forecast(4, given=by_date), result.forecast(4, given=GIVEN))


def test_conditions_in_a_season_without_data_determine_it(native):
    data = walks(24, 1).reset_index(drop=True)
    data.iloc[1::4] = nan
    model = models.Structural(Level(0.3) + Seasonal(4, 0.0))
    with pytest.warns(UserWarning, match="no forecast there"):
        result = model.fit_mle(data)
    elsewhere = result.forecast(12, given={"a": {26: 1.0}})
    assert_array_equal(elsewhere["mean"]["a"].isna(), np.arange(12) % 4 == 1)

    given = np.full((12, 1), nan)
    given[[1, 5], 0] = 1.0, 6.0
    spec = {
        "design": np.eye(4)[np.arange(36) % 4, None],
        "transition": np.eye(4),
        "state_cov": np.full((4, 4), 0.3),
        "initial": "diffuse",
    }
    check_against(
        result,
        lambda params: exact(spec | {"obs_var": np.ravel(params["obs_var"])}, data, given),
        given,
    )


class Total(models.Model):
    """Two walks and their sum, without noise."""

    def parameters(self, data):
        return {"size": dist.HalfNormal(data.diff().std().mean())}

    def build(self, params, regressors):
        return jaxssm.LinearGaussian(
            design=[[1, 0], [0, 1], [0.3, 0.7]],
            obs_var=jnp.zeros(3),
            transition=np.eye(2),
            state_var=params["size"] ** 2 * np.array([1.0, 0.37]),
            initial="diffuse",
        )


@BACK_ENDS
@pytest.mark.parametrize(
    ("method", "unit"), slow_but([("mle", 1e-8), ("mle", 1e8), ("mcmc", 1.0)], ("mle", 1e-8))
)
def test_an_identity_is_kept_and_cannot_be_contradicted(backend, method, unit):
    data = unit * walks()
    data.iloc[::2, 2] = data.iloc[1::2, 0] = nan
    result = Total().fit_mle(data) if method == "mle" else Total().fit(data, **SHORT)
    table = result.forecast(3, given={"a": unit, "c": 2 * unit}) / unit
    assert_allclose(table["mean"]["b"], 1.7 / 0.7)
    assert (table["sd"]["b"] < 1e-6).all()
    for forecast in result.forecast, result.sample_forecast:
        with pytest.raises(ValueError, match="already fix it"):
            forecast(3, given=unit * np.array([[nan] * 3, [1, 1, 5], [nan] * 3]))


# Refusals.


@pytest.mark.parametrize("name", slow_but(["poisson", "volatility", "restricted"], "poisson"))
def test_a_model_that_is_not_gaussian_refuses(native, name):
    def restricted(y):
        model = Level(0.1, initial=(1, 1)).build(obs_var=numpyro.sample("v", dist.LogNormal()))
        positive = jaxssm.Restricted(model, jaxssm.regions.Box(0.0, np.inf))
        numpyro.sample("y", jaxssm.StateSpace(positive, len(y)), obs=y)

    y = np.random.default_rng(0).poisson(3, 30)
    if name == "poisson":
        result = models.Structural(Level(0.1), family="poisson").fit_mle(y)
    elif name == "volatility":
        result = models.StochasticVolatility().fit(y - 2.5, **SHORT)
    else:
        result = models.from_numpyro(restricted).fit(y, **SHORT)
    for forecast in result.forecast, result.sample_forecast, result.plot_forecast:
        with pytest.raises(TypeError, match="cannot take given="):
            forecast(2, given=[1.0, nan])


def test_a_batch_refuses_but_its_series_do_not(native):
    batch = models.Structural(Level()).fit_mle_batch(walks(), progress_bar=False)
    with pytest.raises(TypeError, match="one series at a time"):
        batch.forecast(2, given={"a": 1.0})
    figure = batch["a"].plot_forecast(2, given=[nan, 7.0])
    assert any(7.0 in line.get_ydata() for line in figure.axes[0].lines)
    plt.close(figure)


@pytest.mark.slow
def test_a_site_that_conditions_do_not_inform_is_named(native):
    result = models.from_numpyro(own_models.drifting_noise).fit(walks(20, 1), **SHORT)
    given = np.array([[nan], [9.0]])
    with pytest.warns(UserWarning, match="but not the site"):
        table = result.forecast(2, given=given)
    check_table(table, given)
    assert table["mean"].iloc[0, 0] > result.forecast(2)["mean"].iloc[0, 0]


def test_the_law_catches_a_result_that_ignores_its_conditions(native):
    class Deaf(LikelihoodResult):
        def _forecast_moments(self, future):
            return super()._forecast_moments(future._replace(given=None))

    class Ignoring(models.Structural):
        def _result_type(self, is_estimate):
            return Deaf

    with pytest.raises(AssertionError, match="from update to given"):
        check_model(Ignoring(Level()), walks(24, 1), methods=["mle"], laws=["conditions"])


# Reading.

MONTHS = pd.date_range("2000-01-01", periods=30, freq="MS")
GRID = ForecastGrid(MONTHS[:24], MONTHS[24:], pd.Index(["a", "b", "gdp"]), {"gdp": 12})


def cells(given, grid=GRID):
    values = read_conditions(given, grid)
    return {(row, grid.columns[i]): values[row, i] for row, i in np.argwhere(~np.isnan(values))}


@pytest.mark.parametrize(
    "labels",
    [
        ["2002-04", "2002-02"],
        ["Apr 2002", "Feb 2002"],
        pd.to_datetime(["2002-04-30", "2002-02-28"]),
        pd.to_datetime(["2002-04-01", "2002-02-01"]).tz_localize("Asia/Tokyo"),
        pd.PeriodIndex(["2002-04", "2002-02"], freq="M"),
    ],
)
def test_dates_may_have_any_spelling_and_order(labels):
    column = pd.Series([1.0, 2.0], labels, name="b")
    with_dates = {"date": labels, "b": [1, 2]}
    forms = [column, column.to_frame(), {"b": column}, {"b": dict(column)}, with_dates]
    for given in [*forms, pd.DataFrame(with_dates)]:
        assert cells(given) == {(3, "b"): 1, (1, "b"): 2}


def test_other_libraries_tables_are_read():
    polars = pytest.importorskip("polars")
    dated = polars.DataFrame({"b": [1.0, None], "date": ["2002-04-01", "2002-02-01"]})
    assert cells(dated) == {(3, "b"): 1}
    assert cells(polars.Series("b", [None] * 5 + [2.0])) == {(5, "b"): 2}
    assert cells(pd.DataFrame({"b": [1.0]}, MONTHS[[25]]).to_xarray()) == {(1, "b"): 1}


def test_numbers_sequences_and_empty_rows_are_read():
    expected = {(row, "a"): 0 for row in range(6)} | {(2, "gdp"): 3, (5, "gdp"): 3, (0, "b"): 1}
    assert cells({"a": 0, "gdp": 3, "b": [1, *[None] * 5]}) == expected
    assert cells(pd.DataFrame({"a": [nan] * 29 + [1]}, MONTHS)) == {(5, "a"): 1}
    for nothing in {}, {"a": nan}, np.full((6, 3), nan), pd.DataFrame():
        assert read_conditions(nothing, GRID) is None
    numbered = ForecastGrid(pd.RangeIndex(9), pd.RangeIndex(9, 11), pd.RangeIndex(2), {})
    assert cells({1: {10: 4}}, numbered) == cells(pd.DataFrame({1: [nan, 4]}), numbered)


@pytest.mark.parametrize(
    "labels",
    [
        ["2002Q1", "2002Q2"],
        ["2002-01-01", "2002-04-01"],
        ["2002-03-31", "2002-06-30"],
        pd.PeriodIndex(["2002-03", "2002-06"], freq="M"),
    ],
)
def test_quarters_land_in_their_last_months(labels):
    assert cells(pd.DataFrame({"gdp": [1, 2]}, labels)) == {(2, "gdp"): 1, (5, "gdp"): 2}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rate": 1}, r"columns \['rate'\], which are not among"),
        (pd.DataFrame({"a": [1.0], "rate": [0.5]}, MONTHS[[25]]), r"columns \['rate'\]"),
        (pd.Series([1.0], MONTHS[[25]]), "without a name"),
        ({"a": {"2002-07": 1}}, "not one of the forecast's periods"),
        ({"a": {"2001-12": 1}}, "use update"),
        ({"a": {"2002Q1": 1}}, "2002Q1, which is not one"),
        ({"gdp": {"2001Q4": 1}}, "not one of the forecast's periods"),
        (pd.Series(1.0, range(1, 7), name="a"), "not one of the forecast's periods"),
        ({"a": [1, 2]}, "2 rows without dates"),
        (np.ones((5, 3)), "5 rows without dates"),
        (np.ones(6), r"expected \(6, 3\)"),
        (1.0, r"expected \(6, 3\)"),
        ({"a": np.inf}, "infinite for 'a'"),
        (pd.Series([1, 2], MONTHS[[25, 25]], name="a"), "two rows for"),
        (pd.DataFrame({"gdp": [1, nan]}, MONTHS[25:27]), "none of its quarters ends"),
        (np.ones((6, 3)), "none of its quarters ends"),
    ],
)
def test_what_is_unclear_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        read_conditions(given, GRID)
