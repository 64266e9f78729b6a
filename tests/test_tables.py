"""What a result's tables say."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxssm
import own_models
from jaxssm.components import ARMA, Level, Regression, Seasonal
from jaxssm.models import SARIMAX, Structural, compare

pytestmark = pytest.mark.usefixtures("native")
FLOW = jaxssm.datasets.nile()


def test_the_interval_of_a_covariance_may_be_negative():
    rng = np.random.default_rng(0)
    steps = rng.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 200)
    fit = Structural(Level(correlated=True)).fit_mle(steps.cumsum(0) + rng.normal(size=(200, 2)))
    row = fit.summary().loc["level_var[y0, y1]"]
    half = 1.645 * row["std_error"]
    assert_allclose(row[["lower", "upper"]], row["estimate"] + np.array([-half, half]), rtol=1e-3)
    assert row["upper"] < 0


@pytest.mark.parametrize(("length", "season"), [(257, 2), (144, 12)])
def test_a_long_regression_has_criteria_and_prints_them(length, season):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(length, 4))
    y = 0.3 * rng.normal(size=length).cumsum() + x[:, 0] + rng.normal(size=length)
    fit = Structural(Level() + Seasonal(season, 0.0) + Regression(x)).fit_mle(y)
    assert fit.aic < fit.bic and f"{fit.aic:.2f}" in str(fit)


def test_lags_are_counted_from_one():
    assert "ar[1]" in SARIMAX((2, 0, 0)).fit_mle(FLOW).summary().index
    names = Structural(Level(0.0) + ARMA(order=(2, 0))).fit_mle(FLOW).summary().index
    assert [name for name in names if "_ar" in name] == ["arma_ar[1]", "arma_ar[2]"]


def test_the_evidence_of_other_data_is_not_compared():
    def evidence(y):
        return Structural(Level()).fit(y, num_chains=1, progress_bar=False).marginal_likelihood()

    levels = evidence(FLOW)
    assert len(compare({"a": levels, "b": levels})) == 2
    for other in np.log(FLOW), FLOW[3:]:
        with pytest.raises(ValueError, match="same data"):
            compare({"a": levels, "b": evidence(other)})


@pytest.mark.parametrize(
    "model", [Structural(Level()), SARIMAX((1, 1, 0)), own_models.OutputGap()], ids=str
)
def test_a_pickled_result_gives_the_same_forecast(model):
    fit = model.fit_mle(own_models.log_output())
    forecast = fit.forecast(2)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).forecast(2), forecast)
