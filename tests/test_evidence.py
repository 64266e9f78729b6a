"""Marginal likelihoods against quadrature, and the choice among models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import logsumexp

import grid
import jaxssm
from jaxssm.components import ARMA, Level, Seasonal, Trend
from jaxssm.mcmc import bridge
from jaxssm.models import SARIMAX, TVPVAR, FactorVAR, StochasticVolatility, Structural, compare
from results import QUICK, macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]
KEY, NILE = jax.random.key(0), jaxssm.datasets.nile()
PRIORS = {"level_var": dist.Gamma(0.5, 1e-4), "obs_var": dist.InverseGamma(2.0, 2e4)}
COUNTS = np.array([1, 0, 0, np.nan, 2, 5, 1, 0, 1, 3])


def level(y, priors=PRIORS):
    values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    numpyro.sample("y", jaxssm.StateSpace(Level().build(values), len(y)), obs=y)


def level_by_quadrature():
    """From the dense density of the differences, and the constant of one diffuse state."""
    logs, changes = np.meshgrid(np.linspace(-2, 11, 66), np.linspace(7.5, 11, 36)), np.diff(NILE)
    values, vectors = np.linalg.eigh(2 * np.eye(99) - np.eye(99, k=1) - np.eye(99, k=-1))
    steps, noise = np.exp(logs)
    terms = stats.norm.logpdf(
        changes @ vectors, 0, np.sqrt(steps[..., None] + noise[..., None] * values)
    )
    total = terms.sum(-1) + stats.gamma.logpdf(steps, 0.5, scale=1e4) + logs[0] + logs[1]
    total += stats.invgamma.logpdf(noise, 2, scale=2e4)
    return logsumexp(total) + np.log(0.2 * 0.1) - np.log(2 * np.pi) / 2


def test_the_bridge_has_an_honest_error_with_correlated_skewed_draws():
    errors, rng = [], np.random.default_rng(0)
    for _ in range(150):
        z = rng.normal(size=(2, 1000, 3))
        for t in range(1, 1000):
            z[:, t] = 0.8 * z[:, t - 1] + 0.6 * z[:, t]
        x = np.log(stats.expon.ppf(stats.norm.cdf(z)))
        proposal = bridge.Proposal.fit(x[:, :500])
        new, kept = proposal.sample(rng, 2000), x[:, 500:].reshape(-1, 3)
        first, second = (np.sum(v - np.exp(v), 1) - proposal.log_prob(v) for v in (new, kept))
        errors.append(
            [
                estimate[0] / estimate[1]
                for estimate in (
                    bridge.estimate_log_ratio(first, second.reshape(2, -1)),
                    bridge.estimate_log_ratio(first),
                )
            ]
        )
    assert_allclose(np.mean(errors, axis=0), 0, atol=0.3)
    assert_allclose(np.std(errors, axis=0), 1, atol=0.2)


def run(model, y, seed=0):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(seed), y)
    return mcmc


def test_a_numpyro_model_equals_quadrature():
    evidence = jaxssm.marginal_likelihood(KEY, level, run(level, NILE), NILE)
    assert abs(evidence.log_value - level_by_quadrature()) < 4 * evidence.std_error < 0.06
    assert evidence.diffuse == ("level",)
    with pytest.raises(ValueError, match=r"\['level'\] and 'b' has \[\]"):
        compare({"a": evidence, "b": evidence._replace(diffuse=())})
    flat = PRIORS | {"obs_var": dist.ImproperUniform(dist.constraints.positive, (), ())}
    with pytest.raises(ValueError, match="'obs_var' is improper"):
        jaxssm.marginal_likelihood(KEY, level, {}, NILE, priors=flat)


@pytest.mark.slow
def test_the_errors_equal_the_spread_over_seeds():
    model = Structural(Level(), priors=PRIORS)
    fits = (model.fit(NILE, seed=seed, **QUICK) for seed in range(30))
    estimates = np.array(
        [fit.marginal_likelihood(seed=k, num_samples=1000)[:2] for k, fit in enumerate(fits)]
    )
    errors = (estimates[:, 0] - level_by_quadrature()) / estimates[:, 1]
    assert abs(errors.mean()) < 0.65 and 0.65 < errors.std() < 1.45


@pytest.mark.slow
def test_counts_equal_quadrature_though_their_draws_are_approximate():
    prior, values = dist.InverseGamma(3.0, 3.0), np.geomspace(0.05, 40, 60)

    def counts(y):
        parts = ARMA([0.7], var=numpyro.sample("var", prior))
        model = parts.build(observation=lambda s, t: dist.Poisson(jnp.exp(s[0])))
        numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)

    def density(y, x):
        return stats.poisson.pmf(y, np.exp(x))

    logs = np.array(
        [grid.autoregression(density, COUNTS, 0, 0.7, variance)[0] for variance in values]
    )
    exact = logsumexp(logs + prior.log_prob(values) + np.log(values)) + np.log(np.log(800) / 59)
    fit = Structural(ARMA([0.7], var=prior), family="poisson").fit(COUNTS, **QUICK)
    for evidence in (
        jaxssm.marginal_likelihood(KEY, counts, run(counts, COUNTS), COUNTS),
        fit.marginal_likelihood(),
    ):
        assert abs(evidence.log_value - exact) < 4 * evidence.std_error < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"volatility": "stochastic"}, {"volatility": "stochastic", "coefficients": "constant"}],
)
def test_a_tvp_var_equals_the_mean_over_its_prior(options):
    """The oracle draws all else from the priors, and takes the coefficients' dense Gaussian."""
    data, rng, count = macro()[["growth", "infl"]].iloc[:9] / 3, np.random.default_rng(0), 200000
    scales = {"state_var": np.linspace(0.02, 0.1, 6), "volatility_var": np.array([0.3, 1.0])}
    priors = {name: dist.InverseGamma(4.0, scale) for name, scale in scales.items()}
    priors |= {"contemporaneous_var": dist.InverseGamma(4.0, 0.2), "initial": dist.Normal(0, 0.5)}
    priors |= dict.fromkeys(["initial_volatility", "initial_contemporaneous"], dist.Normal(0, 0.7))
    if not options:
        priors = {k: priors[k] for k in ("state_var", "initial")}
    drifts = "coefficients" not in options
    priors = {
        k: prior for k, prior in priors.items() if drifts or not k.startswith(("state", "cont"))
    }
    fit = TVPVAR(priors=priors, **options).fit(data, num_samples=4000, progress_bar=False)

    def walk(scale):
        sizes = np.sqrt(scale / rng.gamma(4, size=(count, 1, len(scale))))
        first = 0.7 * rng.normal(size=(count, 1, len(scale)))
        return np.cumsum(
            np.concatenate([first, sizes * rng.normal(size=(count, 7, len(scale)))], 1), 1
        )

    y, x = data.to_numpy()[1:], np.column_stack([np.ones(8), data.to_numpy()[:-1]])
    noise = stats.invwishart(5, np.eye(2)).rvs(count, rng)[:, None] + np.zeros((8, 1, 1))
    if options:
        (first, second), link = (
            np.exp(walk(scales["volatility_var"])).transpose(2, 0, 1),
            walk(np.array([0.2 * drifts]))[..., 0],
        )
        noise = np.array(
            [[first, -link * first], [-link * first, second + link**2 * first]]
        ).transpose(2, 3, 0, 1)
    steps = drifts * (scales["state_var"] / rng.gamma(4, size=(count, 6))).reshape(count, 2, 3)
    signal_cov = 0.25 * x @ x.T + np.einsum("tk,cik,sk->cits", x, steps, x) * np.minimum.outer(
        range(8), range(8)
    )
    cov = np.einsum("cits,ij->ctisj", signal_cov, np.eye(2)) + np.einsum(
        "ctij,ts->ctisj", noise, np.eye(8)
    )
    cov = cov.reshape(count, 16, 16)
    logs = -0.5 * (
        np.linalg.slogdet(2 * np.pi * cov)[1] + np.linalg.solve(cov, y.ravel()) @ y.ravel()
    )
    weights, evidence = np.exp(logs - logs.max()), fit.marginal_likelihood()
    error = np.hypot(evidence.std_error, weights.std() / weights.mean() / count**0.5)
    assert abs(evidence.log_value - logs.max() - np.log(weights.mean())) < 4 * error < 0.2
    assert fit.loo().pareto_k.shape == (8,)


@pytest.mark.slow
def test_models_are_ranked_or_refused():
    fits = {
        "level": Structural(Level()).fit(NILE, **QUICK),
        "arima": SARIMAX((0, 1, 1)).fit(NILE, **QUICK),
        "walk": Structural(Trend(slope_var=0.0, damping=0.0), noise=None).fit(NILE, **QUICK),
    }
    for by in "marginal_likelihood", "loo":
        table = compare(fits, by=by)
        assert table.index[-1] == "walk"
        assert abs(table.iloc[0, 0] - table.iloc[1, 0]) < 3 < table.iloc[1, 0] - table.iloc[2, 0]
    seasonal = Structural(Level() + Seasonal(2, 0.0)).fit(NILE, **QUICK)
    with pytest.raises(ValueError, match=r"\['level', 'seasonal'\]. They are unlike"):
        compare(fits | {"seasonal": seasonal})
    with pytest.raises(ValueError, match="do not explain the same values"):
        compare(fits | {"short": SARIMAX((0, 1, 1)).fit(NILE[1:], **QUICK)})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["factors", "volatility"])
def test_other_models_move_with_their_units_alone(name):
    model, data = (
        (FactorVAR(), macro()) if name == "factors" else (StochasticVolatility(), macro()["growth"])
    )
    first, second = (model.fit(unit * data, progress_bar=False) for unit in (1, 10))
    evidences, count = (
        [fit.marginal_likelihood() for fit in (first, second)],
        first.residuals().count().sum(),
    )
    gap = evidences[0].log_value - evidences[1].log_value - count * np.log(10)
    assert abs(gap) < 4 * np.hypot(evidences[0].std_error, evidences[1].std_error) < 0.6
    assert len(first.loo().pareto_k) == len(first.residuals().dropna())


def test_estimates_are_ranked_by_their_criteria():
    fits = {order: SARIMAX(order).fit_mle(NILE) for order in ((0, 1, 0), (0, 1, 1))}
    assert compare(fits, by="bic").index[0] == (0, 1, 1)
    with pytest.raises(ValueError, match="unlike models"):
        compare(fits | {"level": Structural(Level()).fit_mle(NILE)})
    with pytest.raises(TypeError, match="has aic and bic"):
        fits[0, 1, 1].marginal_likelihood()


def test_a_masked_inverse_wishart_prior_is_refused_as_improper():
    def walks(y):
        cov = numpyro.sample("cov", dist.InverseWishart(4.0, np.eye(2)).mask(False))
        model = Level(1.0, shared=False).build(obs_cov=cov)
        numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)

    with pytest.raises(ValueError, match="'cov' is improper"):
        jaxssm.marginal_likelihood(KEY, walks, {}, np.arange(12.0).reshape(6, 2))
