"""Two things share a compiled program only if they compute the same."""

import dataclasses
import functools
import os
import pickle
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import log_ndtr, xlogy
from numpy.testing import assert_allclose
from numpyro.distributions.util import log1mexp, validate_sample

import jaxssm
from counting import compiles
from jaxssm.components import Level
from jaxssm.programs.cache import run
from jaxssm.programs.staged import stage
from jaxssm.programs.trees import split_arrays

pytestmark = pytest.mark.contract
Y = np.random.default_rng(0).normal(size=12)
STRETCH = 1.0


def slope(function, x):
    return jax.grad(function)(x)


def curvature(function, x):
    return jax.grad(jax.grad(function))(x)


def call(function, *args):
    return function(*args)


def staged(function):
    return stage(function, np.float64(0))[0]


def by_defjvp(factor):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (function(*primals), factor * tangents[0]))
    return function


def by_defjvps(factor):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, value, x: factor * tangent)
    return function


def by_static_argument(factor):
    function = jax.custom_jvp(lambda factor, x: x, nondiff_argnums=(0,))
    function.defjvp(lambda factor, primals, tangents: (primals[0], factor() * tangents[0]))
    return functools.partial(function, lambda: factor)


def with_symbolic_zeros(factor):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda xs, changes: (xs[0], factor * changes[0]), symbolic_zeros=True)
    return function


def by_defvjp(factor):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))
    return function


def in_a_branch(factor):
    return lambda x: jax.lax.cond(x > 0, by_defjvp(factor), jnp.sin, x)


def under_vmap(factor):
    return lambda x: jax.vmap(by_defjvp(factor))(x[None])[0]


SHAREABLE = [by_defjvp, by_defjvps, by_static_argument, in_a_branch, under_vmap]


@pytest.mark.parametrize("make", [*SHAREABLE, with_symbolic_zeros, by_defvjp])
def test_a_custom_derivative_is_not_that_of_an_earlier_function(make):
    assert [run(slope, staged(make(factor)), 1.0) for factor in (2.0, 3.0)] == [2, 3]


@pytest.mark.parametrize("make", SHAREABLE)
def test_equal_rules_of_a_user_share_a_program(make):
    assert staged(make(2.0)).code == staged(make(2.0)).code


def test_rules_that_differ_only_in_the_second_derivative_share_no_program():
    def make(factor):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda xs, changes: (function(*xs), by_defjvp(factor)(*xs) * changes[0]))
        return staged(function)

    assert [run(curvature, make(factor), 1.0) for factor in (2.0, 3.0)] == [2, 3]


def test_a_rule_reads_a_global_when_it_is_staged(monkeypatch):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], STRETCH * 7 * tangents[0]))
    first = staged(function)
    monkeypatch.setitem(globals(), "STRETCH", 2.0)
    assert [run(slope, version, 1.0) for version in (first, staged(function))] == [7, 14]


def test_a_second_fit_has_the_derivative_of_its_own_regressor():
    def fit(x):
        effect = jax.custom_jvp(lambda b: x * b)
        effect.defjvp(lambda primals, tangents: (x * primals[0], x * tangents[0]))

        def build(params):
            return jaxssm.LinearGaussian(
                design=0.0,
                transition=0.0,
                state_var=1.0,
                obs_var=1.0,
                obs_intercept=effect(params["b"])[:, None],
                initial="stationary",
            )

        return jaxssm.fit_mle(build, Y, {"b": 0.0}).params["b"]

    for x in np.random.default_rng(1).normal(size=(2, len(Y))):
        assert_allclose(fit(jnp.asarray(x)), x @ Y / (x @ x), rtol=1e-4)


def test_a_callback_is_not_that_of_an_earlier_function():
    def make(factor):
        return staged(lambda x: jax.pure_callback(lambda x: factor * x, x, x))

    assert [run(call, make(factor), 1.0) for factor in (2.0, 3.0)] == [2, 3]


LIBRARY_RULES = {
    "softplus": jax.nn.softplus,
    "relu": jax.nn.relu,
    "xlogy": lambda x: xlogy(2.0, x),
    "logaddexp": lambda x: jnp.logaddexp(x, 1.0),
    "log_ndtr": log_ndtr,
    "mapped": lambda x: jax.vmap(jax.nn.relu)(x[None])[0],
    "inverse": lambda x: jnp.linalg.slogdet(jnp.linalg.inv(x * np.eye(3)))[1],
    "log1mexp": lambda x: log1mexp(-x),
    "power law": lambda x: dist.DoublyTruncatedPowerLaw(x, 1.0, 3.0).log_prob(2.0),
}


@pytest.mark.parametrize("name", LIBRARY_RULES)
def test_the_rules_of_libraries_share_a_program(name):
    first = staged(LIBRARY_RULES[name])
    jax.clear_caches()
    assert staged(LIBRARY_RULES[name]).code == first.code


def default_draw(seed):
    return jax.random.bits(jax.random.key(seed), (3,))


@pytest.mark.parametrize(
    "setting",
    [lambda: jax.default_prng_impl("rbg"), lambda: jax.threefry_partitionable(False)],
)
def test_a_program_follows_the_settings_of_random_numbers(setting):
    usual = run(default_draw, np.int32(1))
    with setting():
        assert list(run(default_draw, np.int32(1))) == list(default_draw(1)) != list(usual)


def test_a_program_follows_the_precision_of_products():
    def precision_in_force(x):
        return x * len(jax.config.jax_default_matmul_precision or "")

    assert run(precision_in_force, 1.0) == 0
    with jax.default_matmul_precision("highest"):
        assert run(precision_in_force, 1.0) == len("highest")


def test_a_program_follows_debug_nans():
    assert np.isnan(run(jnp.log, -1.0))
    with jax.debug_nans(True), pytest.raises(Exception, match="nan"):
        run(jnp.log, -1.0)


class Settings:
    pass


@dataclasses.dataclass
class UnhashableSettings:
    factor: float = 0.0


def scaled(settings, x):
    return x * settings.factor


@pytest.mark.parametrize("kind", [Settings, UnhashableSettings, types.SimpleNamespace])
def test_a_changed_object_has_another_program(kind):
    settings = kind()
    for factor in 2.0, 3.0:
        settings.factor = factor
        assert run(scaled, settings, 1.0) == factor
    with compiles(0):
        run(scaled, settings, 1.0)


def test_a_function_that_reads_a_changed_global_has_another_program(monkeypatch):
    def stretched(x):
        return STRETCH * jnp.abs(x)

    for stretch in 2.0, 3.0:
        monkeypatch.setitem(globals(), "STRETCH", stretch)
        assert run(call, stretched, 1.0) == stretch
    with compiles(0):
        run(call, stretched, 1.0)


def test_what_cannot_be_looked_into_equals_nothing():
    opaque = bytearray(b"a")
    assert split_arrays(opaque)[1] != split_arrays(opaque)[1]


class Wide(dist.Distribution):
    """A normal distribution that tells NumPyro only of its mean."""

    arg_constraints = {"loc": dist.constraints.real}  # noqa: RUF012
    support = dist.constraints.real
    width = 1.0

    def __init__(self, loc, width, power=1.0):
        self.loc, self.width, self.power = loc, width, power
        super().__init__()

    @validate_sample
    def log_prob(self, value):
        width = self.width if self.power == 1 else self.width**self.power
        return dist.Normal(self.loc, STRETCH * width).log_prob(value)


def observed_by(distribution):
    return Level(0.3, initial=(0, 1)).build(observation=lambda signal, t: distribution(signal[0]))


def wide(width, power=1.0):
    return observed_by(lambda loc: Wide(loc, width, power))


def exact(width):
    return jaxssm.log_likelihood(Level(0.3, initial=(0, 1)).build(obs_var=width**2), Y)


def test_a_distribution_of_a_user_keeps_its_attributes():
    for model, width in (wide(2.0), 2), (wide(2.0, power=2.0), 4), (wide(jnp.asarray(3.0)), 3):
        assert_allclose(jaxssm.log_likelihood(model, Y), exact(width))
    other_width = jnp.asarray(5.0)
    with compiles(0):
        assert_allclose(jaxssm.log_likelihood(wide(other_width), Y), exact(5))
        assert_allclose(jaxssm.log_likelihood(pickle.loads(pickle.dumps(wide(2.0))), Y), exact(2))


def test_a_users_distribution_keeps_its_attributes_under_transformations_and_staging():
    widths = np.array([2.0, 3.0])
    expected = list(map(exact, widths))
    likelihoods = jax.jit(jax.vmap(jaxssm.log_likelihood, (0, None)))
    for build in wide, pickle.loads(pickle.dumps(staged(wide))):
        assert_allclose(likelihoods(jax.vmap(build)(widths), Y), expected)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: inner.expand((1,)).to_event(1),
        lambda inner: dist.TransformedDistribution(inner, dist.transforms.AffineTransform(0, 1)),
    ],
)
def test_a_users_distribution_keeps_its_attributes_within_another(wrap):
    rebuilt = staged(lambda loc: wrap(Wide(loc, 2.0)))(np.float64(1))
    assert_allclose(rebuilt.log_prob(np.zeros(1)), dist.Normal(1, 2).log_prob(0.0))


def test_a_global_that_a_distribution_reads_is_seen(monkeypatch):
    def log_prob(function):
        return function(np.float64(0)).log_prob(0.0)

    def make():
        return staged(lambda loc: Wide(loc, 9.0))

    stale = make()
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "STRETCH", 2.0)
        assert_allclose(run(log_prob, make()), dist.Normal(0, 18).log_prob(0.0))
        run(log_prob, stale)
    assert_allclose(run(log_prob, make()), dist.Normal(0, 9).log_prob(0.0))


def test_a_pickled_distribution_has_its_arguments_in_another_process():
    """NumPyro orders them by their hashes."""
    function = staged(lambda x: dist.StudentT(3 + x, 4 + x, 5 + x))
    code = (
        "import pickle, sys, jax; jax.config.update('jax_enable_x64', True);"
        "t = pickle.load(sys.stdin.buffer)(0.0); print(t.df, t.loc, t.scale)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        input=pickle.dumps(function),
        env=os.environ | {"PYTHONHASHSEED": "1"},
    )
    assert printed.split() == [b"3.0", b"4.0", b"5.0"]


@pytest.mark.filterwarnings("ignore:jaxssm is computing in float32", "ignore:Explicitly requested")
@pytest.mark.parametrize("x64", [False, True])
def test_a_model_from_the_other_precision_is_right_or_says_to_make_it_again(x64):
    def make():
        return observed_by(lambda signal: dist.Poisson(jax.nn.softplus(signal + 0.1)))

    with jax.enable_x64(not x64):
        early = make()
    with jax.enable_x64(x64):
        try:
            value = jaxssm.log_likelihood(early, [2, 3, 7])
        except ValueError as error:
            assert "Make the model again" in str(error)
        else:
            expected = jaxssm.log_likelihood(make(), [2, 3, 7])
            assert_allclose(value, expected, rtol=1e-12 if x64 else 1e-5)


def test_the_states_of_a_non_gaussian_model_are_unobserved():
    equation = {"transition": np.eye(2) / 2, "state_var": [1.0, 2.0], "initial": "stationary"}
    model = jaxssm.NonGaussian(
        observation=lambda signal, t: dist.Normal(signal),
        design=np.ones((5, 3, 2)),
        obs_intercept=np.ones((5, 3)),
        **equation,
    )
    expected = jaxssm.LinearGaussian(design=np.zeros((1, 2)), obs_var=1.0, **equation)
    assert jax.tree.all(jax.tree.map(np.array_equal, model.states, expected))
