"""`TVPVAR` with stochastic volatility, a lower bound or a restriction."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma

from jaxssm.mcmc import volatility
from jaxssm.models import TVPVAR
from jaxssm.models.tvp_var import chain
from jaxssm.models.tvp_var.priors import choose_priors
from jaxssm.models.tvp_var.sampler import error_root
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.regions import Stable
from joint import LIMIT, joint_z
from results import check_result, macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]
DATA = macro()[["infl", "tbilrate"]]
SHORT = {"num_samples": 200, "num_warmup": 200, "num_chains": 1, "progress_bar": False}
SV = {"volatility": "stochastic"}


def test_the_mixture_has_the_density_of_log_chi_squared():
    x = np.linspace(-25, 4, 500)
    parts = stats.norm.pdf(x[:, None], volatility.MEANS, volatility.VARIANCES**0.5)
    assert_allclose(parts @ volatility.WEIGHTS, stats.chi2.pdf(np.exp(x), 1) * np.exp(x), atol=5e-4)
    moments = volatility.WEIGHTS.sum(), volatility.WEIGHTS @ volatility.MEANS
    assert_allclose(moments, [1, digamma(0.5) + np.log(2)], rtol=1e-4)


@pytest.mark.slow
def test_forecasts_keep_to_a_bound_on_the_last_column(tmp_path):
    result = TVPVAR(lower_bound={"tbilrate": 0.0}, **SV).fit(DATA, **SHORT)
    assert result.sample_forecast(8).sel(series="tbilrate").min() >= 0
    responses = result.impulse_responses(4, size=0.25)["mean"]
    assert_allclose(responses[("tbilrate", "tbilrate")][0], 0.25)
    assert_allclose(responses[("tbilrate", "infl")][0], 0, atol=1e-15)
    assert 1979 <= result.paths("volatility")["mean"]["tbilrate"].idxmax().year <= 1982
    check_result(result, tmp_path)


@pytest.mark.slow
def test_no_chain_of_a_whole_path_scheme_is_held_by_its_start(data_folder):
    """A rate near zero pulls its volatility far from any Gaussian proposal."""
    raw = pd.read_csv(data_folder / "us_quarterly_1947.csv", index_col="quarter")
    changes = 400 * np.log(raw[["CPIAUCSL", "GDPC1"]]).diff()
    data = raw[["TB3MS"]].join(changes).loc["1947Q2":"2011Q2"]
    model = TVPVAR(lower_bound={"TB3MS": 0.0}, sampler="collapsed", **SV)
    stats = model.fit(data, num_samples=100, progress_bar=False).idata.sample_stats
    assert stats["acceptance_volatility"].mean("draw").min() > 0.4


@pytest.mark.slow
def test_a_stable_var_with_a_training_sample_has_only_stable_draws(tmp_path):
    result = TVPVAR(restriction="stable", **SV).fit(DATA, **SHORT)
    coefficients = result.idata.posterior["coefficients"].values
    assert np.abs(np.linalg.eigvals(coefficients[..., 1:])).max() < 1
    assert coefficients.shape[2] == len(DATA) - 41
    assert 1979 <= result.paths("volatility")["mean"]["tbilrate"].idxmax().year <= 1982
    check_result(result, tmp_path)


@pytest.mark.parametrize("options", [{}, pytest.param(SV, marks=pytest.mark.slow)])
def test_the_bands_of_four_trending_series_near_400_hold_their_next_values(options):
    levels = 400 + np.cumsum(0.5 + 0.1 * np.random.default_rng(0).normal(size=(150, 4)), axis=0)
    table = TVPVAR(lags=2, **options).fit(levels, **SHORT).forecast(1)
    assert ((table["lower"] < levels[-1] + 0.5) & (levels[-1] + 0.5 < table["upper"])).all(
        axis=None
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampler": "gibbs"},
        {"prior": "shrinkage"},
        {"sampler": "collapsed"},
        {"sampler": "single_move"},
        {"lower_bound": {"tbilrate": 0.0}},
        {"lower_bound": {"tbilrate": 0.0}, "sampler": "accept_reject"},
    ],
)
def test_the_sweep_keeps_the_joint_distribution(options):
    """The lags count as fixed regressors, as they do in each step."""
    priors = {
        "initial": dist.Normal(0, 0.3),
        "initial_volatility": dist.Normal(np.array([-0.5, 0.5]), 0.7),
        "initial_contemporaneous": dist.Normal(0, 0.7),
        "state_var": dist.InverseGamma(4.0, np.linspace(0.05, 0.3, 6)),
        "volatility_var": dist.InverseGamma(4.0, np.array([0.1, 0.6])),
        "contemporaneous_var": dist.InverseGamma(4.0, 0.2),
    }
    if "prior" in options:
        priors["state_var"] = Shrinkage(np.linspace(5, 20, 6))
        priors["volatility_var"] = dist.Gamma(0.5, np.array([1.0, 8.0]))
        priors["contemporaneous_var"] = Shrinkage(np.array([20.0]))
    model = TVPVAR(priors=priors, **SV, **options)
    arguments = chain.build_chain_arguments(model, DATA.iloc[:9] / 3, 1, pad=False)
    sampler = arguments.build_sweep(0)

    def first(key):
        state = chain.build_first_state(key, sampler, arguments)
        moved = sampler.step(key, jnp.asarray(arguments.y), state)
        return {
            name: part_state._replace(
                latent=state[name].latent,
                memories=state[name].memories,
                iteration=state[name].iteration,
            )
            for name, part_state in moved.items()
        }

    blank = jax.jit(first)(jax.random.key(0))
    names = {
        "coefficients": ("state_var", "initial"),
        "contemporaneous": ("contemporaneous_var", "initial_contemporaneous"),
        "volatility": ("volatility_var", "initial_volatility"),
    }

    def start(key):
        state = {}
        for part_key, (part, (noise, first)) in zip(
            jax.random.split(key, 3), names.items(), strict=True
        ):
            keys = jax.random.split(part_key, 3)
            variance = sampler.priors[noise].sample(keys[0])
            steps = variance**0.5 * jax.random.normal(keys[1], (7, len(variance)))
            path = jnp.cumsum(jnp.vstack([sampler.priors[first].sample(keys[2]), steps]), axis=0)
            if part == "volatility":  # The sweep has the series in the order of its triangle.
                path, variance = path[:, sampler.order], variance[sampler.order]
            path = path.T[..., None] if part == "volatility" and sampler.by_series else path
            state[part] = blank[part]._replace(
                values={noise: variance}, latent=blank[part].latent._replace(states=path)
            )
        return state

    def step(key, state):
        keys, paths = jax.random.split(key, 3), sampler.paths(state)
        mean = jnp.sum(paths["coefficients"].reshape(8, 2, 3) * sampler.x[:, None], axis=-1)[
            :, sampler.order
        ]
        root, normals = (
            error_root(paths["volatility"], paths["contemporaneous"]),
            jax.random.normal(keys[0], (8, 2)),
        )
        if sampler.bound is not None:
            low = -mean[:, 0] / root[:, 0, 0]
            tail = -jax.scipy.special.ndtri(
                jax.random.uniform(keys[1], (8,)) * jax.scipy.special.ndtr(-low)
            )
            normals = normals.at[:, 0].set(jnp.where(low < 30, tail, low))
        y = mean + jnp.sum(root * normals[:, None], axis=-1)
        moved = sampler.step(keys[2], y[:, np.argsort(sampler.order)], state)
        return {
            name: part_state._replace(memories=blank[name].memories)
            for name, part_state in moved.items()
        }

    def statistics(state):
        return [part_state.values for part_state in state.values()], [
            p[np.array([0, -1])] for p in sampler.paths(state).values()
        ]

    assert joint_z(start, step, statistics, replicates=4000) < LIMIT


def test_the_alternative_prior_is_made_proper_only_for_a_restriction():
    free, stable = (TVPVAR(prior="alternative", restriction=name) for name in (None, "stable"))
    assert [choose_priors(model, DATA)["state_cov"].arguments[0] for model in (free, stable)] == [
        4,
        7,
    ]
    with pytest.raises(ValueError, match="improper"):
        free.fit(DATA, **SHORT).stability_bayes_factor()


@pytest.mark.slow
def test_the_bayes_factor_of_stability_counts_the_stable_draws():
    result = TVPVAR(prior="primiceri").fit(DATA, progress_bar=False)
    factor = result.stability_bayes_factor()
    inside = Stable(2).contains(result.idata.posterior["coefficients"].values.reshape(4000, -1, 6))
    assert factor.probability == np.mean(np.all(np.asarray(inside), axis=1)) > 0
    assert factor.log_bayes_factor > np.log(factor.probability)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower_bound": {"infl": 0}}, 'lower_bound and volatility="constant" cannot be combined'),
        (SV | {"lower_bound": {"infl": 0}, "restriction": "stable"}, "lower_bound and restriction"),
        ({"sampler": "multi_move"}, "sampler='multi_move' and restriction=None"),
        (
            {"prior": "shrinkage", "restriction": "stable"},
            "shrinkage' and a bound or a restriction",
        ),
        ({"drift_scale": 0.1}, "drift_scale and prior"),
        ({"restriction": "stable", "drift_degrees": 5}, "improper.*drift_degrees=7"),
        (SV | {"lower_bound": {"rate": 0}}, "lower_bound names 'rate'"),
        (SV | {"lower_bound": {"infl": 0}}, "'infl' is -8.79 at 2008Q4, below its bound"),
        ({"prior": "primiceri", "training": 3}, "training sample is too short"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        TVPVAR(**options).fit(DATA, **SHORT)


def test_a_restricted_fit_is_refused_where_the_model_has_no_stable_counterpart():
    result = TVPVAR(**SV).fit(DATA.iloc[:40], num_samples=20, num_warmup=5, progress_bar=False)
    with pytest.raises(ValueError, match=r"shrinkage prior.*no stable counterpart"):
        result.stability_bayes_factor(restricted=result)
