"""Choosing a back end, running without the kernels, and the seam under every transformation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import CASES, to_model

SPEC, Y = CASES["correlated"]
NILE = """
import numpyro, jaxssm
numpyro.enable_x64()
for noise in (15098.5, [[15098.5]] * 100):
    model = jaxssm.LinearGaussian(
        design=1, transition=1, obs_var=noise, state_var=1469.18, initial="diffuse"
    )
    print(f"{jaxssm.log_likelihood(model, jaxssm.datasets.nile()):.4f}")
"""


def run(code, folder, **variables):
    return subprocess.run(
        [sys.executable, "-W", "always:jaxssm", "-c", code],
        cwd=folder,
        env=os.environ | {"JAXSSM_BACKEND": ""} | variables,
        capture_output=True,
        text=True,
    )


def lowered(platform="cpu"):
    function = jax.jit(jax.value_and_grad(jaxssm.log_likelihood))
    return function.trace(to_model(SPEC), Y).lower(lowering_platforms=(platform,)).as_text()


def test_the_setting_decides_what_is_compiled(native):
    assert "jaxssm_score" in lowered()
    assert "jaxssm_score" not in lowered("cuda")
    with jaxssm.use_backend("scan"):
        assert "jaxssm_score" not in lowered()
    with pytest.raises(ValueError, match="must be one of"):
        jaxssm.use_backend("fast")


def test_kernels_equal_the_oracle_under_shard_map_pmap_and_checkpoint(native):
    model, ys = to_model(SPEC), np.stack([Y, 2 * Y])
    expected = [oracle.log_likelihood(SPEC, y) for y in ys]

    def function(y):
        return jaxssm.log_likelihood(model, y)

    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    each = PartitionSpec("i")
    sharded = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=each, out_specs=each)
    assert_allclose(jax.jit(sharded)(ys), expected)
    assert_allclose(jax.pmap(function)(ys), expected)
    assert_allclose(jax.lax.map(jax.checkpoint(function), ys), expected)
    with jax.disable_jit():
        assert_allclose(function(Y), expected[0])


@pytest.fixture
def copy_without_kernels(tmp_path):
    """A copy of the package that no installed library matches."""
    package = tmp_path / "jaxssm"
    ignore = shutil.ignore_patterns("_kernels*", "__pycache__")
    shutil.copytree(Path(jaxssm.__file__).parent, package, ignore=ignore)
    (package / "native" / "src" / "other.h").write_text("// other sources")
    return package


def test_kernels_that_fail_to_load_give_one_notice(copy_without_kernels):
    (copy_without_kernels / "native" / "_kernels_portable.so").write_text("not a library")
    result = run(NILE, copy_without_kernels.parent)
    assert result.stdout.split() == ["-633.4646"] * 2
    assert result.stderr.count("running without its C++ kernels") == 1


def test_without_kernels_forced_scans_are_quiet_and_forced_kernels_raise(copy_without_kernels):
    result = run(NILE, copy_without_kernels.parent, JAXSSM_BACKEND="scan")
    assert result.stdout.split() == ["-633.4646"] * 2
    assert "kernels" not in result.stderr
    result = run(NILE, copy_without_kernels.parent, JAXSSM_BACKEND="native")
    assert "The native back end was asked for, but has no kernels" in result.stderr


def test_the_portable_library_equals_the_oracle(native):
    code = """
import numpyro
numpyro.enable_x64()
from cases import CASES
from differences import check_gradient
from jaxssm.native import loader
check_gradient(*CASES["correlated"], "collapsed")
print(loader.load()[0])
"""
    result = run(code, Path(__file__).parent, JAXSSM_PORTABLE="1")
    assert result.stdout.split() == ["portable"], result.stderr


def test_importing_changes_no_setting_and_float32_warns_once(tmp_path):
    code = """
import os, jax, numpyro
before = dict(jax.config.values), dict(os.environ)
import jaxssm
assert before == (dict(jax.config.values), dict(os.environ))
jax.config.update("jax_num_cpu_devices", 3)  # refused once XLA has started
"""
    result = run(code + NILE.replace("numpyro.enable_x64()", ""), tmp_path)
    assert_allclose(np.array(result.stdout.split(), float), [-633.4646] * 2, atol=1e-2)
    assert result.stderr.count("jaxssm is computing in float32") == 1
