"""Every Python block of the README and the docs runs, and so does every notebook. The tutorials
run from an installed wheel, in test_package.py."""

import json
import re
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxssm

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
QUICK_PAGES = ("README", "states")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def run(sources, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for source in sources:
        exec(source, names)
    plt.close("all")
    assert jax.config.jax_enable_x64
    assert names.get("jaxssm") is jaxssm


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=() if p.stem in QUICK_PAGES else pytest.mark.slow)
        for p in PAGES
    ],
)
def test_the_code_of_each_page_runs(page, tmp_path, monkeypatch):
    run(
        re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL),
        tmp_path,
        monkeypatch,
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.parametrize("data", ["full", "bundled"])
def test_each_notebook_runs(path, data, request, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSSM_QUICK", "1")
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    folder = request.getfixturevalue("data_folder").resolve() if data == "full" else ""
    monkeypatch.setenv("JAXSSM_DATA", str(folder))
    cells = json.loads(path.read_text("utf-8"))["cells"]
    run(
        ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"],
        tmp_path,
        monkeypatch,
    )


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_a_small_run(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert all(cell["execution_count"] for cell in cells if cell["cell_type"] == "code")
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert "site-packages" not in str(outputs)
    assert path.stat().st_size < 300_000


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [getattr(jaxssm, name) for name in jaxssm.__all__]
    public = [name for module in (jaxssm, *modules) for name in getattr(module, "__all__", [])]
    assert [name for name in public if not re.search(rf"`(jaxssm\.)?{name}\b", text)] == []
