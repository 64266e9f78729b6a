"""Without an unstable interface of JAX or NumPyro, the package falls back or fails by name."""

import runpy

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxssm
from jaxssm import unstable
from jaxssm.components import Level
from jaxssm.mcmc.sites import check_plain_site
from jaxssm.programs.staged import stage

pytestmark = pytest.mark.contract


@pytest.mark.parametrize(
    "name",
    ["numpyro.infer.hmc_util.build_tree", "numpyro.infer.gibbs.with_conditioning"],
)
def test_the_import_names_what_is_missing(name, monkeypatch):
    monkeypatch.delattr(name)
    with pytest.raises(ImportError, match=f"jaxssm needs .*{name.rpartition('.')[2]}"):
        runpy.run_path(unstable.__file__)


def test_the_guards_that_read_the_handlers_are_not_switched_off(monkeypatch):
    model = Level(1.0).build(obs_var=1.0)
    monkeypatch.delattr("numpyro.primitives._PYRO_STACK")
    with pytest.raises(ImportError, match="_PYRO_STACK"):
        Level(1.0).build(obs_var=1.0)
    with pytest.raises(ImportError, match="_PYRO_STACK"):
        jaxssm.StateSpace(model, 3)


def test_the_handlers_are_those_in_force():
    handler = numpyro.handlers.scale(scale=2.0)
    with handler:
        assert unstable.active_handlers() == [handler]


def test_the_guard_against_masks_is_not_switched_off():
    masked = dist.Normal().mask(False)
    del masked._mask
    with pytest.raises(ImportError, match="_mask"):
        check_plain_site("to_arviz", {"y": {"fn": masked, "scale": None}}, "y")


def test_the_coordinator_is_named(monkeypatch):
    monkeypatch.delattr("jax._src.distributed.global_state")
    with pytest.raises(ImportError, match="global_state"):
        unstable.coordinator_client()


def test_the_settings_fall_back_to_all_options(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("jax._src.config.trace_context")
        usual = unstable.trace_settings()
        assert hash(unstable.trace_settings()) == hash(usual)
        for setting in jax.enable_x64(False), jax.default_matmul_precision("highest"):
            with setting:
                assert unstable.trace_settings() != usual


def relu_shares_a_program():
    first, second = (stage(jax.nn.relu, np.zeros(2))[0].code for _ in range(2))
    return first == second


def test_a_rule_is_known_by_its_name_or_else_its_trace_or_else_not_shared(monkeypatch):
    assert unstable.rule_parts({}) is None
    with monkeypatch.context() as patch:
        patch.delattr(unstable, "trace_jvp_rule")
        assert relu_shares_a_program()
    monkeypatch.setattr(unstable, "rule_parts", lambda params: None)
    assert relu_shares_a_program()
    monkeypatch.delattr(unstable, "trace_jvp_rule")
    assert not relu_shares_a_program()
