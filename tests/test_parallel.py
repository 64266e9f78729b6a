"""The parallel method, and what is compiled for a GPU."""

import re

import jax
import numpy as np
import pytest

import jaxssm
from cases import CASES, make_case, to_model
from differences import check_gradient
from marks import slow_but
from test_batch import ONES, OPTIONS, level
from test_states import MORE_CASES, check_draws, check_moments


@pytest.mark.parametrize("name", slow_but(MORE_CASES, "scalar"))
def test_the_parallel_method_equals_the_oracle(name, monkeypatch):
    check_gradient(*MORE_CASES[name], "parallel", step=1e-5)
    check_moments(*MORE_CASES[name], "parallel")
    check_draws(*MORE_CASES[name], "parallel", monkeypatch)


@pytest.mark.slow
def test_the_parallel_method_says_why_it_refuses_a_model():
    model = jaxssm.components.Trend(0.0, 1.0).build(obs_var=0.0)
    with pytest.raises(ValueError, match=r"no variance given the state.*univariate"):
        jaxssm.log_likelihood(model, np.sin(np.arange(4.0)), method="parallel")


def for_cuda(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("jaxssm|lapack|callback|cpu", name)]
    return text


def everything(model, y, method):
    value = jax.value_and_grad(jaxssm.log_likelihood)(model, y, method=method)
    draws = jaxssm.sample_states(jax.random.key(0), model, y, 2, method=method)
    return value, jaxssm.smooth(model, y, method=method), draws


@pytest.mark.parametrize("method", ["auto", "precision"])
def test_nothing_of_the_cpu_is_compiled_for_cuda(method, native):
    spec, y = CASES["correlated"]
    assert "stablehlo.while" in for_cuda(lambda *args: everything(*args, method), to_model(spec), y)


def test_the_parallel_method_has_no_loop_over_time(native):
    spec, y = make_case(0, 37, 1, 2, start="diffuse")
    model = to_model(spec)
    for_cuda(lambda *args: everything(*args, "parallel"), model, y)
    for method, loops in ("parallel", False), ("kalman", True):
        with jaxssm.use_backend("scan"):
            program = str(
                jax.make_jaxpr(lambda *args, method=method: everything(*args, method))(model, y)
            )
        assert ("length=37" in program) == loops


def test_a_batch_of_searches_compiles_for_cuda(native):
    def fit(y):
        return jaxssm.fit_mle(level, y, ONES, constraints=OPTIONS["constraints"])

    for_cuda(jax.vmap(fit), np.ones((4, 9)))
