"""Tables as shops keep them. The reference is each series' own fit, on its own frame."""

import decimal
import uuid
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxssm
from jaxssm.components import Level, Regression, Seasonal, Trend
from jaxssm.models import SARIMAX, Model, Parameter, Structural, from_numpyro, load

pytestmark = pytest.mark.usefixtures("native")
QUIET = {"progress_bar": False}
COLUMNS = {"id": "item", "time": "day", "value": "sold", **QUIET}
MODELS = [Structural(Level()), SARIMAX((1, 0, 0))]
DAYS = pd.date_range("2024-01-01", periods=124, name="day")


def sales(count=4, periods=120, seed=0):
    """With prices and promotions for four more days."""
    rng, frames = np.random.default_rng(seed), []
    for item in range(count):
        days = DAYS[: periods + 4]
        price, promo = rng.normal(size=len(days)), 1.0 * (rng.random(len(days)) < 0.2)
        sold = 50 + 0.3 * rng.normal(size=len(days)).cumsum() + rng.normal(size=len(days))
        sold = np.where(np.arange(len(days)) < periods, sold - 3 * price + 10 * promo, np.nan)
        columns = {"item": item, "day": days, "sold": sold, "price": price, "promo": promo}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def alone(long, item):
    return long[long["item"] == item].set_index("day")


def assert_same_fit(batch, table, name, result, **future):
    expected = result.forecast(len(table.loc[name]), **future)
    assert_allclose(batch.log_likelihood[name], result.log_likelihood, atol=1e-6)
    assert_allclose(table.loc[name], expected.iloc[:, :4], rtol=1e-4)
    assert list(table.loc[name].index) == list(expected.index)
    assert_allclose(batch.criteria().loc[name], [result.aic, result.bic], atol=1e-4)


def test_several_id_columns_label_results_forecasts_and_files(tmp_path):
    long = sales().dropna().assign(store=lambda x: np.where(x["item"] < 2, "north", "south"))
    long["item"] %= 2
    batch = MODELS[0].fit_mle_batch(
        long.sample(frac=1, random_state=0), **COLUMNS | {"id": ["store", "item"]}
    )
    table = batch.forecast(2)
    assert table.index.names == ["store", "item", "day"] and "north" not in batch
    result = MODELS[0].fit_mle(alone(long[long["store"] == "south"], 1)["sold"])
    assert_same_fit(batch, table, ("south", 1), result)
    assert_allclose(batch["south", 1].forecast(2), result.forecast(2), rtol=1e-4)
    batch.save(tmp_path / "batch.nc")
    assert_frame_equal(load(tmp_path / "batch.nc").forecast(2), table)


@pytest.mark.parametrize("model", [Structural(Level() + Seasonal(7, 0.0)), MODELS[1]], ids=repr)
def test_absent_rows_are_gaps_or_zeros(model):
    long = sales().dropna()
    long = long[
        np.random.default_rng(1).random(len(long)) < np.array([1, 0.6, 0.4, 0.19])[long["item"]]
    ]
    with pytest.warns(UserWarning, match='3 series skip periods.*absent="zero"'):
        gaps = model.fit_mle_batch(long, **COLUMNS)
    zeros = model.fit_mle_batch(long, **COLUMNS, absent="zero")
    for item in 1, 3:
        y = alone(long, item)["sold"].asfreq("D")
        assert_same_fit(gaps, gaps.forecast(2), item, model.fit_mle(y))
        filled = y.reindex(DAYS[:120][DAYS[:120] >= y.index[0]]).fillna(0)
        assert_same_fit(zeros, zeros.forecast(2), item, model.fit_mle(filled))


def test_a_slow_seller_alone_is_filled_with_zeros():
    long = alone(sales(), 0).iloc[[0, 1, 9, 30, 34, 55, 77, 78, 100]].reset_index()
    assert len(MODELS[0].fit_mle_batch(long, **COLUMNS, absent="zero")[0].data) == 101


def test_a_series_keeps_an_even_calendar_of_its_own():
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", "2022-12-31")
    indexes = {
        "daily": days,
        "sparse": days[rng.random(len(days)) < 0.3],
        "monthly": days[days.day == 1].delete(7),
        "weekly": days[::7],
        "weekdays": days[days.day_of_week < 5],
        "stray": days[:50].insert(50, pd.Timestamp("2020-03-05 12:00")),
    }
    series = {name: pd.Series(rng.normal(size=len(x)).cumsum(), x) for name, x in indexes.items()}
    long = pd.concat(series, names=["item", "day"]).rename("sold").reset_index()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        batch = MODELS[0].fit_mle_batch(long, **COLUMNS)
        table, series["sparse"] = batch.forecast(3), series["sparse"].asfreq("D")
        for name in list(series)[:-1]:
            assert_same_fit(batch, table, name, MODELS[0].fit_mle(series[name]))


def test_a_long_frame_is_read_as_one_series_is():
    long = sales().dropna()[["item", "day", "sold"]]
    expected = MODELS[0].fit_mle_batch(long, **COLUMNS).forecast(1)
    parts = long["day"].dt
    forms = [
        (long.reindex(range(len(long) + 30)), {"time": "day"}),
        (
            long.assign(day=None, date=(long["day"] - pd.Timestamp("1899-12-30")).dt.days),
            {"time": "date"},
        ),
        (long.assign(day=parts.strftime("%d/%m/%Y")), {}),
        (long.assign(day=parts.strftime("%Y%m%d").astype(int)), {"time": "day"}),
        (long.assign(year=parts.year, month=parts.month, day=parts.day), {}),
        (long.set_index("day"), {}),
    ]
    for frame, options in forms:
        table = (
            MODELS[0].fit_mle_batch(frame, id="item", value="sold", **options, **QUIET).forecast(1)
        )
        assert_allclose(table, expected, rtol=1e-6)
        assert [(item, str(day)[:10]) for item, day in table.index] == [
            (k, "2024-04-30") for k in range(4)
        ]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_regressor_that_never_varies_is_left_out(model, tmp_path):
    long = sales(5)
    is_past = long["sold"].notna()
    long.loc[is_past & long["item"].isin([1, 3]), "promo"] = 0
    long.loc[is_past & long["item"].isin([2, 3]), "price"] = 9.99
    batch = model.fit_mle_batch(long, **COLUMNS, regressors=["price", "promo"])
    batch.save(tmp_path / "batch.nc")
    assert batch.converged.all() and batch.status[0] == "converged"
    assert batch.status[1] == "converged; left out for never varying: 'promo'"
    for fits in batch, load(tmp_path / "batch.nc"):
        for item, kept in enumerate([["price", "promo"], ["price"], ["promo"], []]):
            frame = alone(long, item)
            result = model.fit_mle(
                frame["sold"].dropna(), **({"regressors": frame[kept]} if kept else {})
            )
            assert_same_fit(fits, fits.forecast(3), item, result)
            assert_frame_equal(fits[item].coefficients, result.coefficients, rtol=1e-3)
            assert_allclose(fits[item].forecast(3), result.forecast(3), rtol=1e-4)


def test_a_constant_column_stays_where_it_is_the_intercept():
    long, model = sales().assign(one=1.0), SARIMAX((1, 0, 0), constant=False)
    batch = model.fit_mle_batch(long, **COLUMNS, regressors=["one", "promo"])
    assert (batch.status == "converged").all()
    assert_allclose(batch.summary()["coefficients[one]"], 50, atol=6)


def test_a_model_of_regressors_alone_keeps_them():
    dummy = pd.DataFrame({"early": 1.0 * (np.arange(124) < 20)}, DAYS)
    long = sales(2).dropna().query("item == 0 or day > '2024-02-01'")
    with pytest.warns(RuntimeWarning, match="For 1: The data never determine"):
        batch = Structural(Regression(dummy)).fit_mle_batch(long, **COLUMNS)
    assert batch.converged.tolist() == [True, False]


def test_a_users_model_names_a_regressor_that_never_varies():
    long = sales(2, 40)
    long.loc[long["item"] == 1, "promo"] = 0
    status = Centred().fit_mle_batch(long, **COLUMNS, regressors=["promo"]).status
    assert status[0] == "converged" and status[1].endswith("never varies: 'promo'")


def test_a_shared_dummy_outside_a_series_is_left_out():
    holiday = pd.DataFrame(
        {"holiday": 1.0 * (np.arange(124) == 10), "week": np.arange(124) % 7}, DAYS
    )
    long = sales().dropna().query("item != 1 or day > '2024-02-01'")
    batch = Structural(Level() + Regression(holiday, None)).fit_mle_batch(long, **COLUMNS)
    result = Structural(Level() + Regression(holiday[["week"]], None)).fit_mle(
        alone(long, 1)["sold"]
    )
    assert_same_fit(batch, batch.forecast(2), 1, result)
    assert batch.summary().filter(like="regression_var").loc[1].isna().tolist() == [True, False]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_regressors_in_any_form_are_matched_by_name_and_date(model):
    long, names = sales(), ["price", "promo"]
    expected = model.fit_mle_batch(long, **COLUMNS, regressors=names)
    past, x = long.dropna(), long[["item", "day", *names]]
    each = {item: alone(long, item)[names[:: (-1) ** item]] for item in range(4)}
    for regressors in x.sample(frac=1, random_state=0), each:
        batch = model.fit_mle_batch(past, **COLUMNS, regressors=regressors)
        assert_frame_equal(batch.summary(), expected.summary(), rtol=1e-5)
        assert_frame_equal(batch.forecast(4), expected.forecast(4), rtol=1e-5)
    batch = model.fit_mle_batch(past, **COLUMNS, regressors=names)
    arrays = {item: frame[names].to_numpy()[-4:] for item, frame in each.items()}
    for future in long[long["sold"].isna()].assign(note="text"), each, arrays:
        assert_frame_equal(batch.forecast(4, regressors=future), expected.forecast(4), rtol=1e-5)


def test_a_series_without_its_regressors_stops_no_other():
    long = sales()
    long.loc[(long["item"] == 1) & (long["day"] == DAYS[119]), "sold"] = np.nan
    long.loc[(long["item"] == 3) & (long["day"] == DAYS[5]), "promo"] = np.nan
    past, future = long[long["day"] < DAYS[120]], long[long["day"] >= DAYS[120]]
    with pytest.warns(RuntimeWarning, match="For 3: .* regressor 'promo' at 2024-01-06"):
        batch = MODELS[1].fit_mle_batch(past, **COLUMNS, regressors=["promo"])
    with pytest.warns(UserWarning) as caught:
        table = batch.forecast(3, regressors=future.query("item != 2"))
    assert "1 series lack some or all of their forecast: 2." in str(caught[-1].message)
    assert table["mean"].notna().groupby("item").sum().tolist() == [3, 3, 0, 0]
    frame = alone(long, 1)
    result = MODELS[1].fit_mle(frame["sold"].dropna(), regressors=frame[["promo"]])
    assert_same_fit(batch, table, 1, result)
    with pytest.raises(ValueError, match="Pass the future's rows as regressors="):
        MODELS[1].fit_mle_batch(past.query("item == 0"), **COLUMNS, regressors="promo").forecast(1)


@pytest.mark.parametrize(
    "ids", [[uuid.UUID(int=1), uuid.UUID(int=2)], list(map(decimal.Decimal, "12"))]
)
def test_ids_from_a_database_are_saved(ids, tmp_path):
    long = sales(2).dropna()
    MODELS[1].fit_mle_batch(long.assign(item=np.array(ids)[long["item"]]), **COLUMNS).save(
        tmp_path / "a.nc"
    )
    assert list(load(tmp_path / "a.nc")) == ids


CALLS = []


class Scaled(Model):
    def parameters(self, data):
        CALLS.append("parameters")
        size = dist.HalfNormal(data.diff().std().item())
        return {"noise": size, "drift": size}

    def build(self, params, regressors):
        CALLS.append("build")
        return Level(params["drift"] ** 2).build(obs_var=params["noise"] ** 2)


class Bounded(Scaled):
    """Its bound binds, and differs for each series."""

    def parameters(self, data):
        size = data.diff().std().item()
        return {"noise": Parameter(dist.Uniform(0, size / 2)), "drift": dist.HalfNormal(size)}


class Centred(Scaled):
    """It reads its regressor's numbers."""

    def build(self, params, regressors):
        effect = np.asarray(regressors["promo"])[:, None] * 10
        return Level(params["drift"] ** 2).build(obs_var=params["noise"] ** 2, obs_intercept=effect)


def numpyro_level(y):
    CALLS.append("function")
    noise, drift = (numpyro.sample(k, dist.HalfNormal(np.nanstd(y))) for k in ("noise", "drift"))
    numpyro.sample("y", jaxssm.StateSpace(Level(drift**2).build(obs_var=noise**2), len(y)), obs=y)


def numpyro_standardized(y):
    drift = numpyro.sample("drift", dist.HalfNormal(1.0))
    model = Level(drift**2).build(obs_var=np.nanvar(y) / 4)
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


def scaled_sales(count):
    long = sales(count, 40)
    return long.assign(sold=long["sold"] * 10.0 ** (long["item"] % 7 - 3))


@pytest.mark.parametrize("model", [Scaled(), from_numpyro(numpyro_level)], ids=repr)
def test_a_users_python_does_not_run_for_each_series(model, tmp_path):
    long = scaled_sales(600).dropna()
    CALLS.clear()
    batch = model.fit_mle_batch(long, **COLUMNS)
    table, _ = batch.forecast(2), batch.criteria()
    batch.save(tmp_path / "batch.nc")
    assert_frame_equal(load(tmp_path / "batch.nc").forecast(2), table)
    assert len(CALLS) < 300
    for item in 5, 302, 598:
        assert_same_fit(batch, table, item, model.fit_mle(alone(long, item)["sold"]))


@pytest.mark.parametrize(
    "model", [Bounded(), Centred(), from_numpyro(numpyro_standardized)], ids=repr
)
def test_what_depends_on_a_series_is_not_shared(model):
    long, takes_promo = scaled_sales(30), isinstance(model, Centred)
    batch = model.fit_mle_batch(long, **COLUMNS, regressors=["promo"] if takes_promo else None)
    for item in 8, 24:
        frame = alone(long, item)
        result = model.fit_mle(
            frame["sold"].dropna(), **({"regressors": frame[["promo"]]} if takes_promo else {})
        )
        assert_same_fit(batch, batch.forecast(2), item, result)


def test_criteria_count_late_starts_and_coefficients():
    long, model = sales(), Structural(Trend(damping=None) + Seasonal(7))
    long.loc[(long["item"] == 2) & long["day"].isin(DAYS[[2, 3, 9]]), "sold"] = np.nan
    batch = model.fit_mle_batch(long, **COLUMNS, regressors=["price", "promo"])
    assert_allclose(batch.criteria(), [(fit.aic, fit.bic) for fit in batch.values()], rtol=1e-9)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_an_update_equals_that_of_each_series_alone(model):
    long, names = sales(), ["price", "promo"]
    old, new = long[long["day"] < DAYS[100]], long[long["day"] >= DAYS[98]].copy()
    new.loc[new["day"] == DAYS[98], "sold"] += 5
    new = new[(new["item"] != 1) | (new["day"] != DAYS[105])]
    batch = model.fit_mle_batch(old, **COLUMNS, regressors=names)
    before, updated = batch.log_likelihood, batch.update(new)
    for item in 0, 1:
        frame = alone(new, item).asfreq("D")
        result = batch[item].update(frame["sold"][:-4].rename(item), regressors=frame[names])
        assert_same_fit(updated, updated.forecast(3), item, result)
    assert batch.log_likelihood.equals(before)


def test_update_names_the_series_that_it_cannot_take():
    long = sales(5).dropna()
    batch = MODELS[1].fit_mle_batch(
        long.query("item < 4 and day < '2024-04-01'"), **COLUMNS, regressors="price"
    )
    new = long.query("day >= '2024-04-01'").copy()
    new.loc[new["item"] == 1, "price"] = np.nan
    new.loc[new.index[new["item"] == 2][0], "day"] += pd.Timedelta("5h")
    with pytest.warns(UserWarning) as caught:
        updated = batch.update(new)
    assert "such as 4, were not in the fit" in str(caught[0].message)
    assert "stay as they were: 1, 2." in str(caught[1].message)
    assert [len(updated[item].data) for item in range(4)] == [120, 91, 91, 120]


def test_an_update_is_the_same_from_each_layout_of_new_rows():
    long = sales().dropna()
    wide = long.pivot(index="day", columns="item", values="sold")
    batch = MODELS[0].fit_mle_batch(wide[:100], **QUIET)
    expected = batch[2].update(wide[2][100:]).forecast(1).iloc[:, :4]
    for new in (
        wide[100:],
        {2: wide[2][100:]},
        {2: wide[2][100:].to_numpy()},
        wide[100:].to_numpy().T,
    ):
        assert_allclose(batch.update(new).forecast(1).loc[2], expected)
    zeros = MODELS[0].fit_mle_batch(long[long["day"] < DAYS[100]], **COLUMNS, absent="zero")
    updated = zeros.update(long[(long["day"] == DAYS[102]) & (long["item"] == 0)])
    assert updated[1].data.iloc[100:, 0].tolist() == [0, 0, 0]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize(
    "plan",
    [
        {"start": "2024-04-20", "steps": 3},
        {"start": -14, "steps": 4, "every": 3, "window": 60, "refit": 2, "season": 7},
    ],
    ids=["growing", "rolling"],
)
def test_a_backtest_equals_that_of_each_series_alone(model, plan):
    long = sales(3).dropna().query("item != 1 or '2024-01-10' < day < '2024-04-26'")
    tested = model.backtest_batch(long, **COLUMNS, regressors=["promo"], **plan)
    for item in 0, 1:
        frame = alone(long, item)
        expected = model.backtest(
            frame["sold"].rename(item), regressors=frame[["promo"]], **plan, **QUIET
        )
        rows = tested.forecasts[tested.forecasts["series"] == item]
        assert_frame_equal(
            rows, expected.forecasts, rtol=1e-4, atol=1e-4, check_like=True, check_dtype=False
        )
        assert_frame_equal(tested.scores(item), expected.scores(), rtol=1e-4, atol=1e-4)
    assert tested.data.shape == (120, 3) and tested.plot(1).axes


def test_a_backtest_leaves_out_the_origins_that_fail():
    long = sales(2).dropna().query("item == 0 or day > '2024-04-21'")
    with pytest.warns(
        RuntimeWarning, match=r"3 origins of 1 series lack forecasts.*For 1 at 2024-04-22"
    ):
        tested = MODELS[0].backtest_batch(long, **COLUMNS, start="2024-04-20")
    assert tested.forecasts["series"].value_counts().to_dict() == {0: 10, 1: 4}
