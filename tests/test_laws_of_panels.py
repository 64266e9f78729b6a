"""Models of several series obey the laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm
import own_models
from jaxssm import models
from jaxssm.components import ARMA, Level, Regression
from jaxssm.testing import check_model
from law_cases import Effects, sample
from results import macro

pytestmark = pytest.mark.usefixtures("native")


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (Effects(), "gaussian"),
        (models.Structural(Level()), "gaussian"),
        (models.Structural(Level(), family="poisson"), "poisson"),
    ],
    ids=["own", "structural", "poisson"],
)
def test_the_laws_hold_with_as_many_periods_as_series(model, family):
    data, options = sample(12, 12, family, awkward=True)
    assert check_model(model, data, methods=["mle"], **options)["column_order"] == "holds"


@pytest.mark.parametrize("series", [4, 5])
def test_the_laws_hold_with_as_many_series_as_a_forecast_has_padded_periods(series):
    data = sample(40, series)[0]
    check_model(
        models.Structural(Level(np.linspace(0.01, 0.03, 40))),
        data,
        laws=["methods", "update"],
        methods=["mle"],
    )


def test_the_laws_hold_with_regressors_inside_the_components():
    data, options = sample(60, 2, awkward=True)
    parts = Level(correlated=True) + Regression(options["regressors"]) + ARMA(ar=0.5, var=0.0)
    check_model(models.Structural(parts, noise="full"), data, methods=["mle"])


@pytest.mark.parametrize(
    ("model", "periods"),
    [
        (models.FactorVAR(), 65),
        (models.TVPVAR(), 66),
        (models.TVPVAR(volatility="stochastic"), 65),
        (models.DynamicFactor(), 64),
        pytest.param(models.FactorVAR(), 66, marks=pytest.mark.slow),
        pytest.param(models.TVPVAR(3, volatility="stochastic"), 67, marks=pytest.mark.slow),
        pytest.param(models.TVPVAR(coefficients="constant"), 68, marks=pytest.mark.slow),
        pytest.param(
            models.TVPVAR(prior="primiceri", restriction="stable"), 120, marks=pytest.mark.slow
        ),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, models.Model) else value,
)
def test_models_of_several_series_obey_the_laws(model, periods):
    verdicts = check_model(model, macro().iloc[:periods, [0, 2, 3]])
    assert all(verdicts[law] == reason for law, reason in model.exempt_laws.items())


def test_a_factor_that_em_takes_to_a_unit_root_converges_and_forecasts():
    fit = models.DynamicFactor().fit_mle(macro().iloc[:61, [0, 2, 3]], progress_bar=False)
    ahead = fit.forecast(2)
    assert fit.converged and np.isfinite(ahead).all(axis=None)
    built = fit.model.build(fit.params, fit.data)
    future = {"obs_intercept": built.obs_intercept[:2]}
    by_the_filter = jaxssm.forecast(built, fit.data, 2, future=future)
    assert_allclose(ahead["mean"], by_the_filter.mean, rtol=1e-6)
    # The built model takes the intercepts as known. Estimating them adds at most one part in T.
    excess = ahead["sd"].to_numpy() ** 2 / by_the_filter.var - 1
    assert ((excess > 0) & (excess < 1 / 60)).all()


def test_a_factor_model_with_regressors_and_gaps_obeys_the_laws():
    data = sample(65, 4, awkward=True)[0]
    x = np.random.default_rng(0).normal(size=(65, 4, 1))
    check_model(models.DynamicFactor(), data, methods=["mle"], regressors=x)


def test_an_output_gap_and_a_yield_curve_obey_the_laws():
    check_model(own_models.OutputGap(), own_models.log_output())
    check_model(own_models.NelsonSiegel(own_models.MONTHS), own_models.yields(80))
