"""The package as a whole: its layers, data, demo and installation."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest
import statsmodels.api as sm
from numpy.testing import assert_array_equal

import jaxssm

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"demo", "config", "testing", "__init__"},
    {"models", "datasets", "plots", "blocks", "diagnostics"},
    {"factor", "var"},
    {"fit", "mcmc", "distributions"},
    {"inference", "labelled", "components", "regions"},
    {"laplace"},
    {"kalman"},
    {"precision"},
    {"spec"},
    {"linalg"},
    {"programs"},
    {"native"},
    {"unstable", "aliases"},
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.__init__".split(".")
                if package == "jaxssm":
                    yield part


def test_imports_point_down_the_layers():
    depth = {part: i for i, layer in enumerate(LAYERS) for part in layer}
    for path in (ROOT / "jaxssm").rglob("*.py"):
        importer = path.relative_to(ROOT / "jaxssm").parts[0].removesuffix(".py")
        for part in imported_parts(path):
            assert depth[part] >= depth[importer], f"{path.name} in {importer} imports {part}"


UNSTABLE = re.compile(
    r"^jax\.(core|extend|interpreters|lib|experimental\.(?!multihost_utils))"
    r"|^numpyro\.(primitives|util|infer\.(hmc_util|gibbs))"
    r"|^(jax|numpyro)[\w.]*\._[a-z]"
    r"|(^|\.)(_PYRO_STACK|_mask|_inv|get_bind_params|call_wrapped|gather_pytree_\w+)$"
)


def dotted_names(source):
    """What a module imports, the attributes that it reads, and strings that could name either."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"[\w.]+", str(node.value)):
            yield str(node.value)


@pytest.mark.parametrize(
    "line",
    [
        "from jax import core",
        "from jax._src import distributed",
        "from numpyro.infer.hmc_util import build_tree",
        "isinstance(x, jax.core.Tracer)",
        "getattr(module, '_PYRO_STACK', ())",
        "layer._mask",
    ],
)
def test_an_unstable_interface_is_recognised(line):
    assert any(map(UNSTABLE.search, dotted_names(line)))


def test_only_one_module_uses_unstable_interfaces():
    for path in set((ROOT / "jaxssm").rglob("*.py")) - {ROOT / "jaxssm" / "unstable.py"}:
        assert not list(filter(UNSTABLE.search, dotted_names(path.read_text("utf-8")))), path


def test_bundled_data_equal_their_source():
    nile, macro = jaxssm.datasets.nile(), jaxssm.datasets.us_macro()
    assert_array_equal(nile, sm.datasets.nile.load().data["volume"])
    assert_array_equal(macro, sm.datasets.macrodata.load().data[macro.columns])
    weekly = sm.datasets.co2.load_pandas().data["co2"]
    assert_array_equal(jaxssm.datasets.co2(), weekly.resample("MS").mean().round(3))
    assert jaxssm.datasets.coal_disasters().agg(["count", "sum"]).tolist() == [111, 191]
    assert [str(frame.index[-1]) for frame in (nile, macro)] == ["1970", "2009Q3"]


def check_demo(python, folder):
    result = subprocess.run(
        [python, "-m", "jaxssm.demo"], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "-633.4646" in result.stdout
    assert "r_hat" in result.stdout
    assert matplotlib.image.imread(folder / "jaxssm-demo.png").std() > 0
    return result.stderr.count("running without its C++ kernels")


def check_tutorials(python, folder):
    """Each in a fresh process, where a fit that has not converged is an error."""
    pages = sorted(ROOT.glob("docs/tutorials/*.md"))
    assert pages
    for page in pages:
        code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
        command = [python, "-W", "error::RuntimeWarning", "-W", "error::UserWarning", "-c", code]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert result.returncode == 0, (page.name, result.stderr)


def test_the_demo_prints_its_fits_and_saves_a_plot(tmp_path):
    check_demo(sys.executable, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git", "no compiler"])
def test_each_kind_of_install_runs_outside_the_checkout(source, tmp_path):
    clone, python = tmp_path / "clone", tmp_path / "env" / "bin" / "python"
    subprocess.run(["git", "clone", "-q", ROOT, clone], check=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    pip, target = [python, "-m", "pip", "-q"], f"git+{clone.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, clone], check=True)
        (target,) = tmp_path.glob("jaxssm-*-py3-none-*.whl")
    absent = {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
    variables = os.environ | ({} if source == "git" else absent)
    subprocess.run([*pip, "install", target], check=True, env=variables)
    shutil.rmtree(clone)
    assert check_demo(python, tmp_path) == (source == "no compiler")
    if source == "wheel":
        check_tutorials(python, tmp_path)
    shutil.rmtree(tmp_path / "env")
