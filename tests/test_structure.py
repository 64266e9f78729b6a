"""Identification, responses and decompositions, against companion matrices and plain rejection."""

import json
import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxssm
from jaxssm.mcmc import chunks
from jaxssm.models import TVPVAR, VAR, FactorVAR, Minnesota, Signs
from jaxssm.models.common import tables
from jaxssm.models.common.decompositions import DecompositionMethods
from jaxssm.testing.structure_law import check_structure
from jaxssm.testing.trial import Trial
from jaxssm.var import decompositions, propagation, sign_rotations
from jaxssm.var.decompositions import VARHistory
from jaxssm.var.propagation import ReducedForm

pytestmark = pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
SHORT = {"num_samples": 60, "num_warmup": 60, "num_chains": 2, "progress_bar": False}
MACRO = jaxssm.datasets.us_macro()[["infl", "unemp", "tbilrate"]].iloc[1:]


class GivenVAR(DecompositionMethods):
    """A result whose draws are given: (draws, T or 1, n, k) and (draws, T or 1, n, n)."""

    def __init__(self, coefficients, roots, lags, y, exogenous=None, has_estimate=False):
        self.coefficients, self.roots, self.lags = coefficients, roots, lags
        self.exogenous, self.has_estimate = exogenous, has_estimate
        names = list("abcd") if y.shape[1] <= 4 else [f"y{i}" for i in range(y.shape[1])]
        self.data = pd.DataFrame(y, columns=names[: y.shape[1]])

    _state_periods = property(lambda self: self.data.index[self.lags :])
    _responses_vary = property(lambda self: self.roots.shape[1] > 1)

    def _reduced_form(self, period):
        t = period if self._responses_vary else 0
        return ReducedForm(
            self.coefficients[:, t], self.roots[:, t], self.lags, 0, self.has_estimate
        )

    def _history(self):
        return VARHistory(self.data.to_numpy()[None], self.exogenous)


def random_var(n=3, lags=2, draws=40, dates=1, periods=12, regressors=0, spread=0.15, **options):
    rng = np.random.default_rng(0)

    def scatter(*shape):
        return rng.normal(size=shape) + spread * rng.normal(size=(draws, dates, *shape))

    coefficients = scatter(n, 1 + n * lags + regressors) * 0.4 / np.sqrt(n * lags)
    roots = np.tril(scatter(n, n), -1) / 2 + np.eye(n) * np.exp(scatter(n, 1) / 4)
    y = rng.normal(size=(lags + periods, n))
    exogenous = rng.normal(size=(periods, regressors)) if regressors else None
    return GivenVAR(coefficients, roots, lags, y, exogenous, **options)


def companion(coefficients, lags):
    n = len(coefficients)
    return np.vstack([coefficients[:, 1 : 1 + n * lags], np.eye(n * lags)[:-n]])


def oracle_responses(coefficients, impact, lags, steps):
    n = len(impact)
    powers = [np.linalg.matrix_power(companion(coefficients, lags), h) for h in range(steps + 1)]
    return np.array([power[:n, :n] @ impact for power in powers])


def long_run_impact(coefficients, root, lags):
    n = len(root)
    gap = np.eye(n) - coefficients[:, 1 : 1 + n * lags].reshape(n, lags, n).sum(axis=1)
    sums = np.linalg.inv(gap) @ root
    return gap @ np.linalg.cholesky(sums @ sums.T)


def oracle_history(coefficients, impacts, lags, y, exogenous=None):
    """The parts (T, n, n + 1) of one draw, from one dense system over all periods."""
    periods, n, _ = impacts.shape
    operator = np.eye((lags + periods) * n)
    drivers = np.zeros((lags + periods, n, n + 1))
    drivers[:lags, :, n] = y[:lags]
    for t in range(periods):
        rows = slice((lags + t) * n, (lags + t + 1) * n)
        for lag in range(1, lags + 1):
            slopes = coefficients[t, :, 1 + (lag - 1) * n : 1 + lag * n]
            operator[rows, rows.start - lag * n : rows.stop - lag * n] = -slopes
        drivers[lags + t, :, n] = coefficients[t, :, 0]
        if exogenous is not None:
            drivers[lags + t, :, n] += coefficients[t, :, 1 + n * lags :] @ exogenous[t]
        errors = operator[rows] @ y.ravel() - drivers[lags + t, :, n]
        drivers[lags + t, :, :n] = impacts[t] * np.linalg.solve(impacts[t], errors)
    return np.linalg.solve(operator, drivers.reshape(-1, n + 1)).reshape(-1, n, n + 1)[lags:]


def shares_of(responses):
    variances = np.cumsum(responses**2, axis=-3)
    return variances / variances.sum(axis=-1, keepdims=True)


def assert_summarises(table, draws, prob=0.9):
    expected = tables.from_draws(np.array(draws), table.index, list(table["mean"]), prob)
    assert_frame_equal(table, expected, rtol=1e-8, atol=1e-10)


def summed(table, result):
    return table["mean"].to_numpy().reshape(len(table), result.data.shape[1], -1).sum(axis=2)


# Exact results.


@pytest.mark.parametrize("identification", ["cholesky", "long_run"])
@pytest.mark.parametrize("dates", [1, 12])
@pytest.mark.parametrize("is_split", [False, True])
def test_all_three_tables_equal_the_oracle(identification, dates, is_split, monkeypatch):
    if is_split:
        monkeypatch.setattr(propagation, "_BLOCK_SIZE", 500)
        monkeypatch.setattr(propagation, "_ONE_THREAD_SIZE", 20)
        monkeypatch.setattr(chunks, "_HOST_CHUNK_NUMBERS", 200)
    result = random_var(dates=dates, regressors=2, spread=0.05)
    coefficients = np.broadcast_to(result.coefficients, (40, 12, 3, 9))
    impacts = np.broadcast_to(result.roots, (40, 12, 3, 3))
    if identification == "long_run":
        identify = np.vectorize(long_run_impact, signature="(n,k),(n,n),()->(n,n)")
        impacts = identify(coefficients, impacts, 2)
    draws = list(zip(coefficients, impacts, strict=True))
    responses = np.array([oracle_responses(b[5], impact[5], 2, 6) for b, impact in draws])
    options = {"identification": identification, "date": 7, "prob": 0.8}
    assert_summarises(result.impulse_responses(6, **options), responses, 0.8)
    assert_summarises(result.variance_decomposition(6, **options), shares_of(responses), 0.8)

    responses[:, :, 1] = responses[:, :, 1].cumsum(axis=1)
    options_of_levels = options | {"cumulative": "b"}
    assert_summarises(result.impulse_responses(6, **options_of_levels), responses, 0.8)
    shares = result.variance_decomposition(6, **options_of_levels)
    assert_summarises(shares, shares_of(responses), 0.8)

    y = result.data.to_numpy()
    parts = np.array([oracle_history(b, impact, 2, y, result.exogenous) for b, impact in draws])
    history = result.historical_decomposition(**options)
    assert_summarises(history, parts, 0.8)
    assert list(history["mean"])[2:5] == [("a", "c"), ("a", "baseline"), ("b", "a")]
    assert_allclose(summed(history, result), y[2:], atol=1e-12)
    late = [
        oracle_history(b[4:], impact[4:], 2, y[4:], result.exogenous[4:]) for b, impact in draws
    ]
    assert_summarises(result.historical_decomposition(start=6, **options), late, 0.8)


@pytest.mark.parametrize(
    "method", ["impulse_responses", "variance_decomposition", "historical_decomposition"]
)
def test_a_choice_of_shocks_and_series_is_part_of_the_whole(method):
    compute = getattr(random_var(), method)
    signs = Signs({"up": {"a": 1, "b": 1}, "down": {"a": 1, "b": -1}})
    for identification in "cholesky", signs:
        whole = compute(identification=identification)["upper"]
        first, *_, last = (shock for series, shock in whole if series == "a")
        chosen = compute(identification=identification, shock=[last, first], variables=("c", "a"))
        assert list(chosen["upper"]) == [("c", last), ("c", first), ("a", last), ("a", first)]
        assert_frame_equal(chosen["upper"], whole[list(chosen["upper"])])


def test_a_point_estimate_is_the_centre_and_no_draw():
    result = random_var(has_estimate=True)
    draws = zip(result.coefficients[:, 0], result.roots[:, 0], strict=True)
    estimate, *others = (oracle_responses(b, root, 2, 3).reshape(4, 9) for b, root in draws)
    table = result.impulse_responses(3)
    assert_allclose(table["mean"], estimate)
    assert_allclose(table["median"], estimate)
    assert_allclose(table["sd"], np.std(others, axis=0), atol=1e-14)


@pytest.mark.parametrize(
    "identification",
    ["cholesky", "long_run", Signs({"s": {"a": 0, "b": 1}, "t": {"b": 0, "c": 1}})],
)
def test_units_do_not_matter(identification):
    result, scaled = random_var(), random_var()
    units = np.array([1e-8, 1.0, 1e8])
    scaled.coefficients *= units[:, None] / np.r_[1, units, units]
    scaled.roots *= units[:, None]
    scaled.data *= units
    for method in "impulse_responses", "historical_decomposition":
        expected, actual = (
            getattr(fit, method)(identification=identification)["mean"] for fit in (result, scaled)
        )
        assert_allclose(actual / np.repeat(units, actual.shape[1] // 3), expected, atol=1e-9)


def test_sizes():
    result = random_var()
    fixed = result.impulse_responses(0, size=pd.Series({"c": 3.0, "a": 1.0, "b": 2.0}))
    assert_allclose(np.diag(fixed["lower"].to_numpy().reshape(3, 3)), [1, 2, 3])
    cut = Signs({"cut": {"a": 0, "c": -1, "b": 1}})
    unit, sized = (result.impulse_responses(2, identification=cut, size=s) for s in (None, 0.25))
    assert_allclose(sized, unit * -0.25 / unit["median"]["c", "cut"][0])
    lasting = result.impulse_responses(0, identification="long_run", size=2.0)
    assert_allclose(lasting["median"]["b", "b"], 2)


# The long run.


def var_with_roots(roots):
    result = random_var(n=2, lags=1, draws=len(roots), periods=200)
    result.coefficients[:, 0, :, 1:] = [[[root, 0.1], [0, 0.5]] for root in roots]
    return result


def test_explosive_draws_are_left_out_of_the_long_run_with_a_warning():
    result = var_with_roots([0.5] * 30 + [1.0] * 5 + [-1.1] * 5)
    with pytest.warns(
        RuntimeWarning, match="the 25% that are explosive are left out, which leaves 30"
    ):
        table = result.impulse_responses(80, identification="long_run", cumulative=True)
    assert table.attrs["share"] == 0.75
    assert_allclose(table["sd"]["a", "b"].iloc[-1], 0, atol=1e-12)
    with pytest.warns(RuntimeWarning, match="100% of the draws have a root above 0.975"):
        var_with_roots([0.99] * 10).variance_decomposition(identification="long_run")
    with pytest.raises(ValueError, match=r"root of 1\.0100 or more.*cumulative="):
        var_with_roots([1.01, 1.02]).impulse_responses(identification="long_run")
    result = var_with_roots([1.03, 0.5, 0.5])
    result.has_estimate = True
    with pytest.raises(ValueError, match=r"root of 1\.0300"):
        result.impulse_responses(identification="long_run")


def test_a_history_leaves_out_exploded_draws_with_a_warning():
    result = var_with_roots([0.5] * 9 + [1.08])
    with pytest.warns(RuntimeWarning, match="10% of the draws are left out"):
        history = result.historical_decomposition()
    y = result.data.to_numpy()
    draws = zip(result.coefficients[:9], result.roots[:9], strict=True)
    by_date = [(b.repeat(200, axis=0), root.repeat(200, axis=0)) for b, root in draws]
    assert_summarises(history, [oracle_history(b, root, 1, y) for b, root in by_date])
    assert result.historical_decomposition(start=180).attrs["exploded_share"] == 0
    with pytest.warns(RuntimeWarning, match="as those of an explosive VAR do"):
        var_with_roots([1.08] * 3).historical_decomposition()


# Signs.


def draw_by_rejection(result, signs, tries, tolerance=0.0):
    """Responses (accepted, horizon, series, shock) of whole uniform rotations that meet the signs,
    and come within a tolerance of the zeros on impact. A shock may have one zero."""
    rng = np.random.default_rng(1)
    names = list(result.data)
    accepted = []
    for coefficients, root in zip(result.coefficients[:, 0], result.roots[:, 0], strict=True):
        orthogonal, triangle = np.linalg.qr(rng.normal(size=(tries, *root.shape)))
        rotations = orthogonal * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
        responses = oracle_responses(coefficients, root, result.lags, 2) @ rotations[:, None]
        is_met = np.ones(tries, bool)
        for j, by_series in enumerate(signs.restrictions.values()):
            agreements = []
            for name, by_horizon in by_series.items():
                i = names.index(name)
                for horizon, sign in by_horizon.items():
                    if sign:
                        agreements.append(sign * np.sign(responses[:, horizon, i, j]))
                    else:
                        is_met &= np.abs(responses[:, 0, i, j]) < tolerance * np.linalg.norm(
                            root[i]
                        )
            is_met &= np.abs(np.mean(agreements, axis=0)) == 1
            responses[..., j] *= agreements[0][:, None, None]
        accepted.append(responses[is_met][..., : len(signs.restrictions)])
    return np.concatenate(accepted)


def largest_z(table, expected):
    """The largest gap between the means, in standard errors of the oracle's."""
    expected = expected.reshape(len(expected), *table["mean"].shape)
    errors = expected.std(axis=0) / np.sqrt(len(expected))
    return np.max(np.abs(table["mean"].to_numpy() - expected.mean(axis=0)) / errors)


@pytest.fixture
def many_rotations(monkeypatch):
    monkeypatch.setattr(sign_rotations, "_MIN_ROTATIONS", 60_000)


def test_signs_give_the_draws_of_plain_rejection(many_rotations):
    result = random_var(draws=6, spread=0.8)
    signs = Signs({"s": {"a": 1, "c": {range(2): -1}}, "t": {"a": 1, "b": 1, "c": {2: 1}}})
    expected = draw_by_rejection(result, signs, 15_000)
    table = result.impulse_responses(2, identification=signs)
    assert largest_z(table, expected) < 4
    assert_allclose(table["sd"], expected.std(axis=0).reshape(3, -1), rtol=0.06)
    assert_allclose(table.attrs["share"], len(expected) / 90_000, rtol=0.06)


def test_zeros_give_the_limit_of_rejection_only_with_their_weights(many_rotations, monkeypatch):
    result = random_var(draws=2, spread=0.5)
    result.roots[:, 0, 1, 0] = [0.3, 1.5]
    restrictions = {"s": {"a": 0, "b": 1}, "t": {"b": 0, "c": 1}}
    expected = draw_by_rejection(result, Signs(restrictions), 250_000, tolerance=0.06)
    table = result.impulse_responses(2, identification=Signs(restrictions))
    assert largest_z(table, expected) < 4
    assert (table.loc[0, (slice(None), [("a", "s"), ("b", "t")])] == 0).all()
    swapped = Signs(dict(reversed(restrictions.items())))
    assert largest_z(result.impulse_responses(2, identification=swapped), expected[..., ::-1]) < 4

    weigh = sign_rotations._span_excluded
    monkeypatch.setattr(
        sign_rotations, "_span_excluded", lambda *rows: (weigh(*rows)[0], np.ones(len(rows[0])))
    )
    assert largest_z(result.impulse_responses(2, identification=Signs(restrictions)), expected) > 8


def test_a_draw_counts_by_its_chance_of_meeting_the_signs(many_rotations):
    """Two impacts have the same sign with the chance 1/2 + arcsin(correlation) / π."""
    result = random_var(n=2, lags=1, draws=2)
    correlations = np.array([0.9, -0.9])
    result.roots[:, 0] = [np.linalg.cholesky([[1, r], [r, 1]]) for r in correlations]
    scheme = result._choose_scheme(Signs({"s": {"a": 1, "b": 1}}), 0)
    structure = scheme.identify(result._reduced_form(0))
    chances = 0.5 + np.arcsin(correlations) / np.pi
    assert_allclose(np.bincount(structure.draws) / 60_000, chances, atol=0.005)
    first = structure.rotations[structure.draws == 0, :, 0]
    angles = stats.uniform(-np.arcsin(0.9), np.pi * chances[0])
    assert stats.kstest(np.arctan2(first[:, 1], first[:, 0]), angles.cdf).pvalue > 0.001


@pytest.mark.parametrize("dates", [1, 12])
def test_recursive_zeros_are_the_cholesky_factor(dates):
    result = random_var(draws=1000, dates=dates)
    signs = Signs({"a": {"a": 1}, "b": {"a": 0, "b": 1}, "c": {"a": 0, "b": 0, "c": 1}})
    for method in "impulse_responses", "variance_decomposition", "historical_decomposition":
        compute = getattr(result, method)
        assert_frame_equal(compute(identification=signs), compute(), atol=1e-10)


def test_all_tables_have_the_same_rotations():
    result = random_var(regressors=1)
    signs = Signs({"s": {"a": 1, "b": 0, "c": {1: -1}}}, horizons=[0, 1], cumulative=["a"])
    structure = result._choose_scheme(signs, 3).identify(result._reduced_form(0))
    responses, parts = [], []
    for draw, column in zip(structure.draws, structure.rotations, strict=True):
        rotation = np.column_stack([column, np.linalg.svd(column)[0][:, 1:]])
        coefficients, impact = result.coefficients[draw, 0], result.roots[draw, 0] @ rotation
        responses.append(oracle_responses(coefficients, impact, 2, 3))
        by_date = np.tile(coefficients, (12, 1, 1)), np.tile(impact, (12, 1, 1))
        parts.append(oracle_history(*by_date, 2, result.data.to_numpy(), result.exogenous))
    responses = np.array(responses)
    assert (responses[:, :2, 0, 0].cumsum(axis=1) > 0).all() and (responses[:, 1, 2, 0] < 0).all()
    options = {"identification": signs, "seed": 3}
    assert_summarises(result.impulse_responses(3, **options), responses[..., :1])
    shares = np.add.reduceat(shares_of(responses), [0, 1], axis=-1)
    assert_summarises(result.variance_decomposition(3, **options), shares)
    history = result.historical_decomposition(**options)
    assert_summarises(history, np.add.reduceat(parts, [0, 1, 3], axis=-1))
    assert list(history["mean"])[:3] == [("a", "s"), ("a", "other"), ("a", "baseline")]
    assert not history.equals(result.historical_decomposition(identification=signs, seed=4))


def test_signs_that_fail_at_other_dates_warn_and_their_zeros_hold():
    result = random_var(dates=12, spread=0.4)
    signs = Signs({"s": {"a": {1: 1}, "b": 0, "c": 1}})
    with pytest.warns(RuntimeWarning, match=r"over all dates only \d+% of them"):
        history = result.historical_decomposition(identification=signs)
    assert_allclose(summed(history, result), result.data[2:], atol=1e-12)
    assert_allclose(history["sd"]["b", "s"].iloc[0], 0, atol=1e-14)


def test_rare_signs_warn_with_their_share_and_impossible_ones_raise(monkeypatch):
    monkeypatch.setattr(sign_rotations, "_MAX_NUMBERS", 2**21)
    result = random_var(n=2, lags=1)
    correlation = -np.cos(0.0025 * np.pi)
    result.roots[:] = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    with pytest.warns(RuntimeWarning, match=r"Only 0\.2[456]% of the draws met.*signs of 's'"):
        result.impulse_responses(identification=Signs({"s": {"a": 1, "b": 1}}))
    twins = Signs({"s": {"a": 1, "b": 1}, "t": {"a": 1, "b": 1}})
    with pytest.raises(ValueError, match=r"None of .* draws .* 't', beside those of \['s'\]"):
        result.impulse_responses(identification=twins)


@pytest.mark.parametrize(
    ("restrictions", "options", "message"),
    [
        ({"a": 1}, {}, "by shock and series"),
        ({}, {}, "by shock and series"),
        ({"s": {"a": 0.5}}, {}, "sign of 'a' after 's' must be"),
        ({"s": {"a": "+"}}, {}, "must be"),
        ({"s": {"a": 0}}, {}, "from its negative"),
        ({"s": {"a": {range(2): 1, 1: -1}}}, {}, "twice at horizon 1"),
        ({"s": {"a": 1}}, {"horizons": 4}, r"range\(4\)"),
        ({"s": {"a": 1}}, {"horizons": []}, "empty"),
        ({"s": {"a": 1}}, {"horizons": [-1]}, "at least 0"),
        ({"s": {"a": 1}}, {"cumulative": ["z"]}, r"cumulative names \['z'\]"),
        ({"other": {"a": 1}}, {}, "Rename"),
        ({"s": {"z": 1}}, {}, "name 'z', but the series are"),
        ({shock: {"a": 1} for shock in "stuv"}, {}, "4 shocks"),
        ({shock: {"a": 0, "b": 0, "c": 1} for shock in "st"}, {}, "'t' has 2 zeros"),
    ],
)
def test_bad_signs_are_refused(restrictions, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        random_var().impulse_responses(identification=Signs(restrictions, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"identification": "signs"}, "identification must be"),
        ({"identification": {"s": {"a": 1}}}, "models.Signs"),
        ({"shock": "z"}, "shock names"),
        ({"variables": []}, "variables names"),
        ({"size": pd.Series({"a": 1.0})}, "size has the labels"),
        ({"size": 1, "identification": Signs({"s": {"a": {1: 1}}})}, "'s' has none"),
        ({"sizes": 1}, "no option 'sizes'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        random_var().impulse_responses(**options)


# Large VARs.


def test_a_large_var_is_plotted_legibly():
    result = random_var(n=12, lags=1, draws=5)
    result.roots[:] = np.eye(12)
    with pytest.warns(UserWarning, match="first 10 of 12 series"):
        assert len(result.plot_impulse_responses(2, shock=["y0", "y1"]).axes) == 20
    figure = result.plot_variance_decomposition(2, variables=["y3", "y1"])
    assert [panel.get_title() for panel in figure.axes] == ["y3", "y1"]
    assert len(figure.legends[0].get_texts()) == 10
    figure = result.plot_historical_decomposition(shock="y2", variables="y0")
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["y2", "other", "data less baseline"]
    baseline = result.historical_decomposition()["mean"]["y0", "baseline"]
    assert_allclose(figure.axes[0].lines[0].get_ydata(), result.data["y0"][1:] - baseline)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "draws", "method", "options"),
    [
        (100, 1000, "impulse_responses", {"shock": "y5"}),
        (100, 1000, "impulse_responses", {}),
        (100, 1000, "variance_decomposition", {"steps": 5}),
        (20, 4000, "historical_decomposition", {}),
    ],
)
def test_memory_is_bounded(n, draws, method, options):
    result = random_var(n=n, lags=4, draws=draws, periods=30)
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore"):
        getattr(result, method)(**options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 250e6


# The models.


@pytest.fixture
def all_draws_kept(monkeypatch):
    """A short chain may have exploded draws, and the oracle keeps them."""
    monkeypatch.setattr("jaxssm.models.common.decompositions._MAX_INFLUENCE", np.inf)


def pooled(result, name):
    draws = result._posterior_with_paths[name].values
    return draws.reshape(-1, *draws.shape[2:])


def by_horizon(array):
    """From (series, horizon, shock) to the layout of a table."""
    return np.swapaxes(array, 0, 1).reshape(np.shape(array)[1], -1)


def test_least_squares_equals_statsmodels():
    x = np.random.default_rng(0).normal(size=(len(MACRO), 2))
    result = VAR(3).fit_mle(MACRO, regressors=x, outliers="keep")
    peer = sm.tsa.VAR(MACRO.to_numpy(), x).fit(3)
    analysis = peer.irf(12)
    responses = result.impulse_responses(12)
    for centre in "mean", "median":
        assert_allclose(responses[centre], analysis.orth_irfs.reshape(13, 9), atol=1e-9)
    cumulated = result.impulse_responses(12, cumulative=True)["mean"]
    assert_allclose(cumulated, analysis.orth_cum_effects.reshape(13, 9), atol=1e-9)
    shares = result.variance_decomposition(12)["mean"]
    assert_allclose(shares, by_horizon(peer.fevd(13).decomp), atol=1e-9)
    with warnings.catch_warnings(action="ignore"):
        lasting = result.impulse_responses(2000, identification="long_run", cumulative=True)
    effects = np.linalg.cholesky(analysis.orth_lr_effects @ analysis.orth_lr_effects.T)
    assert_allclose(lasting["mean"].iloc[-1], effects.ravel(), atol=1e-7)
    assert_allclose(summed(result.historical_decomposition(), result), MACRO[3:], atol=1e-9)

    plain = VAR(3).fit_mle(MACRO, outliers="keep").impulse_responses(4)
    errors = sm.tsa.VAR(MACRO.to_numpy()).fit(3).irf(4).stderr(orth=True)
    assert_allclose(plain["sd"], errors.reshape(5, 9), rtol=0.15, atol=1e-12)


def test_a_minnesota_var_agrees_with_bvar(data_folder):
    reference = json.loads((data_folder / "reference" / "minnesota_bvar.json").read_text())
    model = VAR(4, Minnesota(scales=reference["psi"]))
    result = model.fit(np.array(reference["y"]), progress_bar=False, outliers="keep")
    for name, table in (
        ("cholesky_responses", result.impulse_responses(12)),
        ("variance_shares", result.variance_decomposition(12)),
    ):
        mean, sd = (by_horizon(reference["hierarchical"][name][key]) for key in ("mean", "sd"))
        assert (np.abs(table["mean"] - mean) <= 0.15 * sd + 1e-12).all(axis=None)
        assert_allclose(table["sd"], sd, rtol=0.15, atol=1e-12)


@pytest.mark.slow
def test_a_var_with_volatility_heavy_tails_gaps_and_regressors(all_draws_kept):
    data = MACRO.iloc[:100].copy()
    data.iloc[[1, 30, 31, 99], [0, 2]] = np.nan
    x = np.random.default_rng(0).normal(size=(100, 1))
    model = VAR(2, volatility="stochastic", errors="student_t", regressors=x)
    result = model.fit(data, thin_paths=2, **SHORT)
    triangles = np.tile(np.eye(3), (60, 1, 1))
    triangles[:, *np.tril_indices(3, -1)] = pooled(result, "contemporaneous")
    df = pooled(result, "df")[:, None]
    sds = stats.t.std(df, scale=np.exp(pooled(result, "log_volatility") / 2))
    roots = np.linalg.inv(triangles)[:, None] * sds[:, :, None]
    responses, parts = [], []
    for b, root, gaps in zip(
        pooled(result, "coefficients"), roots, pooled(result, "gaps"), strict=True
    ):
        y = data.to_numpy().copy()
        y[np.isnan(y)] = gaps
        responses.append(oracle_responses(b, root[40], 2, 3))
        parts.append(oracle_history(np.tile(b, (98, 1, 1)), root, 2, y, x[2:]))
    assert_summarises(result.impulse_responses(3, date=data.index[42]), responses)
    with warnings.catch_warnings(action="ignore"):
        history = result.historical_decomposition()
    assert_summarises(history, parts)
    assert_allclose(summed(history, result), result.paths("data")["mean"][2:], atol=1e-8)


def test_the_law_of_structure(monkeypatch):
    def try_law(model):
        check_structure(Trial(model, MACRO["infl"], {"outliers": "keep"}, "mle", True))

    try_law(VAR(2))
    monkeypatch.setattr(decompositions, "push_lags", lambda lagged, latest: None)
    with pytest.raises(AssertionError, match="do not add up"):
        try_law(VAR(2))


@pytest.mark.parametrize(
    "settings",
    [
        {"prior": "primiceri"},
        pytest.param({"volatility": "stochastic"}, marks=pytest.mark.slow),
    ],
)
def test_a_tvp_var_uses_the_parameters_of_each_date(settings, all_draws_kept):
    result = TVPVAR(2, **settings).fit(MACRO.iloc[:78, 1:], thin_paths=3, **SHORT)
    coefficients = pooled(result, "coefficients")
    count, periods = coefficients.shape[:2]
    roots = np.linalg.cholesky(pooled(result, "obs_cov")).reshape(count, -1, 2, 2)
    draws = list(zip(coefficients, np.broadcast_to(roots, (count, periods, 2, 2)), strict=True))
    t = result._state_periods.get_loc("1975Q1")
    responses = np.array([oracle_responses(b[t], root[t], 2, 4) for b, root in draws])
    assert_summarises(result.impulse_responses(4, date="1975Q1"), responses)
    assert_summarises(result.variance_decomposition(4, date="1975Q1"), shares_of(responses))
    y = result.data.to_numpy()[-periods - 2 :]
    parts = [oracle_history(b, root, 2, y) for b, root in draws]
    assert_summarises(result.historical_decomposition(), parts)


@pytest.mark.slow
def test_a_bounded_tvp_var_has_only_its_simulated_responses():
    model = TVPVAR(volatility="stochastic", lower_bound={"tbilrate": 0.0})
    result = model.fit(MACRO.iloc[:80, 1:], **SHORT)
    plain = result.impulse_responses(4, shock="tbilrate", size=0.25)["mean"]
    cumulated = result.impulse_responses(4, shock="tbilrate", size=0.25, cumulative=True)["mean"]
    assert_allclose(plain["tbilrate", "tbilrate"][0], 0.25)
    assert_allclose(cumulated, plain.cumsum())
    for refused in (
        result.variance_decomposition,
        result.plot_historical_decomposition,
        lambda: result.impulse_responses(identification="long_run"),
        lambda: result.impulse_responses(identification=Signs({"s": {"unemp": 1}})),
    ):
        with pytest.raises(TypeError, match="non-linear"):
            refused()


@pytest.mark.parametrize("lags", [2, pytest.param(0, marks=pytest.mark.slow)])
def test_a_factor_var_has_its_own_shocks_and_rotates_those_of_its_factors(lags, all_draws_kept):
    rng = np.random.default_rng(0)
    y = (
        rng.normal(size=(120, 2)) @ [[1, 0.5, 1, -1], [0, 1, -1, 0.5]]
        + rng.normal(size=(120, 4)) / 2
    )
    result = FactorVAR(2, lags, scheme=1).fit(y, **SHORT)
    names = "coefficients", "loadings", "persistence", "state_var", "obs_var", "factors"
    responses, first_parts = [], []
    for b, loadings, persistence, state_var, obs_var, factors in zip(
        *(pooled(result, name) for name in names), strict=True
    ):
        padded = np.pad(b, ((0, 0), (0, 8 - 4 * lags)))
        multipliers = oracle_responses(padded, np.eye(4), 2, 3)
        pulses = [loadings * persistence**h * np.sqrt(state_var) for h in range(4)]
        common = [sum(multipliers[h - s] @ pulses[s] for s in range(h + 1)) for h in range(4)]
        responses.append(np.concatenate([common, multipliers * np.sqrt(obs_var)], axis=2))
        baseline = b @ np.append(1, y[:lags][::-1])
        noise = y[lags] - baseline - loadings @ factors[0]
        first_parts.append(np.column_stack([loadings * factors[0], np.diag(noise), baseline]))
    assert_summarises(result.impulse_responses(3), responses)
    shares = result.variance_decomposition(3)
    assert_summarises(shares, shares_of(np.array(responses)))
    assert_summarises(result.historical_decomposition().iloc[:1], first_parts)

    signs = Signs({"s": {"y0": 1, "y1": 1}, "t": {"y1": 0, "y2": 1}})
    for identification in "cholesky", "long_run", signs:
        history = result.historical_decomposition(identification=identification)
        assert_allclose(summed(history, result), y[lags:], atol=1e-10)
    sums = result.impulse_responses(150, identification="long_run", cumulative=True).iloc[-1]
    assert_allclose(sums["sd"]["y0", "factor 2"], 0, atol=1e-6)
    assert sums["lower"]["y1", "factor 2"] > 0
    rotated = result.variance_decomposition(3, identification=signs)["mean"]
    noise = shares["mean"].to_numpy().reshape(4, 4, 6)[..., 2:].sum(axis=2)
    assert_allclose(rotated.iloc[:, 2::3], noise, atol=0.02)
    with pytest.raises(ValueError, match="for each factor"):
        result.impulse_responses(identification=Signs({shock: {"y0": 1} for shock in "stu"}))
