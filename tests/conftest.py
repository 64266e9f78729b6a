import collections
import os
from pathlib import Path

# The tests run two at a time, so a second thread of BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib
import numpyro
import pytest

import jaxssm
from jaxssm.native import loader
from jaxssm.programs import cache

# Most of the suite's time is compiling, which these flags halve. Set XLA_FLAGS to do without.
if jax.__version_info__ < (0, 11):
    QUICK = "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
    os.environ.setdefault("XLA_FLAGS", QUICK + " --xla_backend_optimization_level=1")
matplotlib.use("agg")
numpyro.enable_x64()
numpyro.set_host_device_count(2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The scans are slow to compile, so the quick suite has one in five of a test's cases on
    them."""
    seen = collections.Counter()
    for item in items:
        on_scans = hasattr(item, "callspec") and item.callspec.params.get("backend") == "scan"
        if on_scans and not item.get_closest_marker("slow"):
            if seen[item.function] % 5:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


def require_kernels():
    instructions, reason = loader.load()
    if instructions is None:
        if os.environ.get("CI"):
            pytest.fail(f"no kernels: {reason}")
        pytest.skip(f"no kernels: {reason}")


@pytest.fixture(params=["native", "scan"])
def backend(request):
    if request.param == "native":
        require_kernels()
    with jaxssm.use_backend(request.param):
        yield request.param


@pytest.fixture
def native():
    require_kernels()
    with jaxssm.use_backend("native"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
    cache.clear()


@pytest.fixture
def data_folder():
    if not os.environ.get("JAXSSM_DATA"):
        pytest.skip("JAXSSM_DATA is not set")
    return Path(os.environ["JAXSSM_DATA"])
