"""The real programs, compiled for an H100 with no device. They are not run."""

import jax
import numpy as np
import pytest

import h100
import jaxssm
from jaxssm.fit.plan import Workload
from jaxssm.mcmc import chains
from jaxssm.models import TVPVAR, VAR

# Launches in a period; numbers moved in it, and bytes of memory, for each series. A sampler's
# program holds the gradient more than once.
BUDGETS = {
    "likelihood": (5, 110, 32_000),
    "level": (4, 100, 32_000),
    "trend and seasonal": (26, 6_500, 200_000),
    "airline": (9, 700, 100_000),
    "fit_batch": (10, 260, 60_000),
    "nuts_batch": (16, 400, 60_000),
}
# Each takes a whole batch in one call. A callback to the host would be another custom call.
BATCHED_ROUTINES = {"cusolver_geqrf_ffi", "cusolver_potrf_ffi", "__cublas$triangularSolve"}


@pytest.mark.skipif(bool(h100.why_unavailable()), reason=str(h100.why_unavailable()))
@pytest.mark.parametrize("name", BUDGETS)
def test_a_program_keeps_to_its_budget(name):
    counts = h100.program_and_counts(name)[1]
    launches, numbers, memory = BUDGETS[name]
    assert 0 < counts.launches <= launches
    assert 0 < counts.numbers <= numbers
    assert counts.memory <= memory
    assert counts.other_launches <= 400
    assert counts.library_calls <= BATCHED_ROUTINES


def test_the_bound_on_memory_covers_the_programs_budgets():
    for name, states in ("level", 1), ("trend and seasonal", 13):
        assert BUDGETS[name][2] <= Workload.of_sizes(1, 224, 1, states, True).scan_bytes


@pytest.mark.parametrize("series", [1, 150])
def test_no_q_is_formed_for_one_series_after_another(series, native):
    def likelihood(variance, y):
        model = jaxssm.components.Trend(variance, 0.1).build(obs_var=variance * np.ones(series))
        return jaxssm.log_likelihood(model, y)

    batch = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))
    exported = jax.export.export(batch, platforms=["cuda"])(np.ones(8), np.ones((8, 200, series)))
    assert "geqrf" in exported.mlir_module() and "orgqr" not in exported.mlir_module()


@pytest.mark.slow
@pytest.mark.skipif(bool(h100.why_unavailable()), reason=str(h100.why_unavailable()))
@pytest.mark.parametrize(
    "model",
    [
        VAR(4, errors="student_t"),
        VAR(4, volatility="stochastic"),
        VAR(4, volatility="stochastic", errors="student_t"),
        TVPVAR(4, volatility="stochastic"),
    ],
    ids=repr,
)
def test_a_vars_sweep_with_gaps_never_calls_the_host(model):
    y = np.random.default_rng(0).normal(size=(100, 5))
    y[[50, -1], 0] = np.nan
    program = h100.compile_program_of(
        lambda: model.fit(y, progress_bar=False),
        lambda function, _: function is chains._advance_to_table,
    )
    calls = h100.counts_of(program, 1, 96).library_calls
    assert calls and all("cublas" in call or "cusolver" in call for call in calls)
