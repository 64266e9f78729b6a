"""`TVPVAR` with constant volatility, and `FactorVAR`."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from jaxssm.models import TVPVAR, FactorVAR
from jaxssm.models.common.priors import build_priors
from jaxssm.models.factor_var import factors as sampler
from jaxssm.var.regression import build_lag_regression, least_squares
from joint import LIMIT, sweep_z
from results import QUICK, as_numpyro, check_agreement, check_result, macro, plain_nuts, summary_of

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]
DATA = macro()


@pytest.mark.slow
def test_without_drift_a_tvp_var_is_a_var(tmp_path):
    data = DATA[["infl", "tbilrate"]]
    priors = {"state_var": dist.InverseGamma(1e4, 1e-8), "initial": dist.Normal(0, 100)}
    result = TVPVAR(lags=2, priors=priors).fit(data, **QUICK)
    peer = sm.tsa.VAR(data.to_numpy()).fit(2)
    last = result.idata.posterior["coefficients"].sel(time="2009-07-01")
    assert list(last["regressor"].values[:3]) == ["intercept", "infl(-1)", "tbilrate(-1)"]
    assert_allclose(last.mean(("chain", "draw")).T / peer.bse, peer.params / peer.bse, atol=0.15)

    table = result.forecast(3)
    assert str(table.index[0]) == "2009Q4"
    assert_allclose(table["mean"], peer.forecast(data.to_numpy(), 3), atol=0.25)
    assert_allclose(table["sd"], np.diagonal(peer.mse(3), axis1=1, axis2=2) ** 0.5, rtol=0.12)
    responses = result.impulse_responses(6, date="1980Q1")["mean"]
    assert_allclose(responses, peer.irf(6).orth_irfs.reshape(7, 4), atol=0.05)
    assert_allclose(result.impulse_responses(0, size=0.25)["mean"][("infl", "infl")], 0.25)
    with pytest.raises(ValueError, match="date must be one period from 1959Q4 to 2009Q3"):
        result.impulse_responses(date="1980")
    check_result(result, tmp_path)
    plt.close(result.plot_impulse_responses(4))


def test_factor_var_recovers_a_factor(tmp_path):
    rng = np.random.default_rng(0)
    factor, y = np.zeros(300), np.zeros((300, 4))
    for t in range(1, 300):
        factor[t] = 0.7 * factor[t - 1] + rng.normal()
        y[t] = 1 + 0.3 * y[t - 1] + factor[t] * np.array([1, -1, 0.5, 2]) + rng.normal(size=4) / 2
    result = FactorVAR().fit(y, **QUICK)
    means = result.idata.posterior.mean(("chain", "draw"))
    assert_allclose(means["loadings"][:, 0], [1, -1, 0.5, 2], atol=0.15)
    assert np.corrcoef(means["factors"][:, 0], factor[1:])[0, 1] > 0.9
    assert_allclose(
        result.forecast(1)["mean"].iloc[0],
        1 + 0.3 * y[-1] + 0.7 * factor[-1] * np.array([1, -1, 0.5, 2]),
        atol=0.6,
    )
    response = result.impulse_responses(1, size=1)["mean"][("y0", "factor 1")]
    assert_allclose(response, [1, 0.7 + 0.3], atol=0.15)
    check_result(result, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "factors"), [(1, 2), (2, 1), (3, 2)])
def test_the_schemes_keep_the_joint_distribution(scheme, factors):
    """The lags count as fixed regressors, as they do in each step."""
    x = np.random.default_rng(0).normal(size=(8, 4)) / 10
    priors = build_priors(
        sampler.default_priors(x[:, 1:], np.array([0.02, 0.04, 0.03]), factors, 1)
    )
    model, blocks = (
        as_numpyro(FactorVAR(), priors, {"lags": x}),
        sampler.choose_scheme_blocks(scheme),
    )
    assert sweep_z(model, blocks, np.zeros((8, 3))) < LIMIT


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FactorVAR(scheme=4), "scheme must be one of"),
        (lambda: TVPVAR(lags=0), "lags must be at least 1"),
        (lambda: TVPVAR(priors={"obs_var": dist.Gamma(1)}), "priors names 'obs_var'"),
        (lambda: TVPVAR(sampler="gibbs", priors={"state_var": dist.Gamma(1)}), "not conjugate"),
        (lambda: TVPVAR(priors={"obs_cov": dist.Wishart(5, np.eye(4))}), "not conjugate"),
        (lambda: TVPVAR(priors={"state_var": dist.Normal()}), "allows negative"),
        (
            lambda: TVPVAR(priors={"obs_cov": dist.InverseWishart(5, np.eye(2))}),
            r"extend to \(4, 4\)",
        ),
    ],
)
def test_a_bad_setting_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make().fit(DATA, **QUICK)


@pytest.mark.slow
def test_the_schemes_agree_with_plain_nuts():
    y, x = build_lag_regression(DATA.to_numpy(), 1)
    priors = sampler.default_priors(y, np.diag(least_squares(y, x).cov), 1, 1)
    plain = plain_nuts(as_numpyro(FactorVAR(), build_priors(priors), {"lags": x}), y)
    loadings = plain.pop("free_loadings")
    plain["loadings"] = np.concatenate([np.ones_like(loadings[..., :1]), loadings], -1)[..., None]
    results = [FactorVAR(scheme=k).fit(DATA, thin=5, progress_bar=False) for k in (1, 2, 3)]
    check_agreement(summary_of(plain, results[0]), *(result.summary() for result in results))
