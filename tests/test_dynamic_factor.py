"""`DynamicFactor` from data to results, and the tools for FRED panels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import oracle
from factor_oracle import big_state
from jaxssm.datasets import read_fred, standardize
from jaxssm.models import DynamicFactor, bai_ng
from results import check_result

pytestmark = pytest.mark.usefixtures("native")


def panel(n=8, periods=90):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(periods, 2 + n))
    for t in range(1, periods):
        z[t] += np.array([0.8, 0.4, *[0.5] * n]) * z[t - 1]
    y = 5 + z[:, :2] @ rng.normal(size=(2, n)) + z[:, 2:] / 2
    y[:5, 3] = y[-2:, 4] = y[-1, 5] = np.nan
    return pd.DataFrame(
        y * 10.0 ** (np.arange(n) % 4 - 2), pd.period_range("2000-01", periods=periods, freq="M")
    )


DATA = panel()


@pytest.fixture(scope="module")
def result():
    return DynamicFactor(2, 1, 1).fit(DATA, progress_bar=False)


def test_the_fit_is_a_maximum_in_the_units_of_the_data(result):
    params = result._select_params(result.params)

    def exact(**changes):
        return oracle.log_likelihood(big_state(params | changes, len(DATA), True)[0], DATA)

    assert result.converged
    assert_allclose(result.log_likelihood, exact(), rtol=1e-9)
    for name in "loadings", "factor_ar", "idiosyncratic_ar", "obs_var":
        assert max(exact(**{name: params[name] * factor}) for factor in (0.998, 1.002)) < exact()
    assert (result.history.index == "EM").sum() > 3
    assert (result.history.diff().dropna() >= 0).all()
    ar = params["factor_ar"][0]
    assert_allclose(params["state_cov"], np.eye(2) - ar @ ar.T, atol=1e-9)


@pytest.mark.slow
def test_residuals_nowcasts_and_updates_agree_with_the_data(result, tmp_path):
    errors = result.standardized_residuals
    assert_allclose(errors.std(), 1, atol=0.1)
    assert_allclose(result.ljung_box().loc[0], sm.stats.acorr_ljungbox(errors[0], [5]).iloc[0])
    assert_allclose(
        result.correlations[0:1], [[DATA[0].corr(result.factors.iloc[:, 0]), 0]], atol=0.1
    )
    nowcast = result.nowcast()
    assert_allclose(nowcast["mean"].where(nowcast["sd"] == 0), DATA.iloc[-2:])
    row = result.forecast(1)["mean"]
    updated = check_result(result, tmp_path).update(row)
    assert_allclose(updated.forecast(1)["mean"], result.forecast(2)["mean"].iloc[1:], rtol=1e-6)
    assert len(updated.data) == len(result.data) + 1
    with pytest.raises(ValueError, match=r"columns \['x'\]"):
        result.update(row.assign(x=1))


def test_one_iteration_does_not_look_converged(result):
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not result.model.fit(
            DATA, em_iterations=1, max_iterations=1, progress_bar=False
        ).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
def test_standard_errors_equal_statsmodels():
    data = standardize(DATA.iloc[5:-2, :5])
    result = DynamicFactor(1, 1, 1, intercept=False).fit(data, std_errors=True, progress_bar=False)
    peer = sm.tsa.DynamicFactor(data, k_factors=1, factor_order=1, error_order=1)
    p = result.params
    start = [
        *p["loadings"][:, 0] * p["state_cov"][0, 0] ** 0.5,
        *p["obs_var"],
        *p["factor_ar"].ravel(),
        *p["idiosyncratic_ar"][:, 0],
    ]
    peer = peer.smooth(start, cov_type="approx")
    assert_allclose(result.log_likelihood, peer.llf)
    errors = np.concatenate(
        [result.std_errors[k].ravel() for k in ("obs_var", "factor_ar", "idiosyncratic_ar")]
    )
    assert_allclose(errors, peer.bse[5:], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"factor_lags": 2, "factor_ma_lags": 1}, {"noise": "full"}, {"factor_lags": 0}]
)
def test_each_form_recovers_a_coefficient_despite_gaps(options, tmp_path):
    data, x = DATA.iloc[:, 1::2].copy(), np.random.default_rng(1).normal(size=(93, 4, 1))
    data = data / data.std() + 0.5 * x[:90, :, 0]
    data.iloc[40, 0] = np.nan
    result = DynamicFactor(1, idiosyncratic_lags=1, **options).fit(
        data, regressors=x[:90], progress_bar=False
    )
    assert result.converged
    assert (
        abs(result.params["coefficients"][0] - 0.5)
        < 3 * result.std_errors["coefficients"][0]
        < 0.15
    )
    check_result(result, tmp_path, regressors=x[90:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
def test_the_gibbs_sampler_agrees_with_maximum_likelihood(result, tmp_path):
    draws = result.model.fit_mcmc(DATA, progress_bar=False)
    table = draws.summary().filter(regex="^(idio|obs_var)", axis=0)
    assert (
        np.abs(table["mean"] - result.summary().loc[table.index, "estimate"]) < 2.5 * table["sd"]
    ).all()
    assert_allclose(draws.nowcast()["sd"], result.nowcast()["sd"], rtol=0.25, atol=1e-9)
    check_result(draws, tmp_path)


def test_bai_ng_finds_two_factors():
    rng = np.random.default_rng(0)
    loadings = np.exp(2j * np.pi * rng.random(100))  # of one size, so that the noise is too
    y = rng.normal(size=(300, 2)) @ [loadings.real, loadings.imag] + rng.normal(size=(300, 100))
    y[:5, 3] = np.nan
    assert (bai_ng(y * 10.0 ** (np.arange(100) % 4), 6)[["IC1", "IC2"]].idxmin() == 2).all()


FRED = """sasdate,A,B,C,D
Transform:,5,2,7,1
11/1/1959,1000.5,1.5,2,1
12/1/1959,1100.25,2.25,3,
1/1/1960,1210,2,6,-0.5
,,,,
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "fred.csv").write_bytes(text.encode(encoding))
    return read_fred(tmp_path / "fred.csv")


def test_fred_series_are_transformed_by_their_codes(tmp_path):
    frame = read(tmp_path, FRED)
    assert list(frame.index.astype(str)) == ["1959-11", "1959-12", "1960-01"]
    assert_allclose(frame.iloc[-1], [np.log(1210 / 1100.25), -0.25, 0.5, -0.5])
    scaled = standardize(pd.Series([0.0, 1.0] * 50 + [1e3]), limit=2)
    assert_allclose([scaled.mean().item(), scaled.std().item()], [0, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FRED, "utf-8-sig"),
        (FRED.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (FRED.replace(",", ";").replace(".", ",").replace("1000,5", "1.000,5"), "cp1252"),
        ("FRED-MD, März\n\n" + FRED.upper().replace("\n1/", "\n\n1/"), "cp1252"),
        (
            FRED.replace("11/1/19", "01.11.")
            .replace("12/1/19", "01.12.")
            .replace("1/1/19", "01.01."),
            "utf-8",
        ),
        (
            FRED.replace("11/1/19", "Nov-").replace("12/1/19", "Dec-").replace("1/1/19", "Jan-"),
            "utf-8",
        ),
    ],
)
def test_a_fred_file_reads_the_same_after_a_spreadsheet_has_saved_it(text, encoding, tmp_path):
    assert_frame_equal(read(tmp_path, text, encoding), read(tmp_path, FRED))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.25", "2.2x", "line 4: '2.2x' under B is not a number"),
        ("12/1/1959", "11/1/1959", "line 4: '11/1/1959' is not the month"),
        ("Transform:", "codes", "not a FRED-MD or FRED-QD file"),
        (",7,", ",9,", "code of C"),
        ("1210", "-1", "'A' is -1.0 at 1960-01"),
        (",6,-0.5\n,,,,\n", "", "line 5: it has 3 cells"),
    ],
)
def test_a_fault_in_a_fred_file_is_named(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, FRED.replace(old, new))


def test_the_published_fred_files_are_read_whole(data_folder):
    monthly, quarterly = (read_fred(data_folder / f"fred_{kind}.csv") for kind in ("md", "qd"))
    assert (monthly.shape, quarterly.shape) == ((729, 128), (259, 246))
    assert (str(monthly.index[-1]), str(quarterly.index[0])) == ("2019-09", "1959Q1")
