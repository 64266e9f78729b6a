"""The source stays easy to find one's way in, and the architecture page describes it truly."""

import ast
import collections
import re
import sys
from pathlib import Path

import jax
import pytest

import jaxssm
from jaxssm.components import Level
from jaxssm.programs import cache

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxssm"
SOURCES = {path: path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))}
FOLDERS = [path.parent for path in SOURCES if path.name == "__init__.py"]
VAGUE_NAMES = {"own", "found", "more", "made", "thing", "things", "stuff", "obj", "tmp", "temp"}


def bound_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.arg):
            yield node.arg
        elif isinstance(node, ast.FunctionDef):
            yield node.name


def test_no_value_has_a_name_that_says_nothing():
    for path, source in SOURCES.items():
        assert not VAGUE_NAMES & {name.lstrip("_") for name in bound_names(source)}, path


def test_unchecked_types_are_under_ten_in_a_thousand_lines():
    text = "".join(SOURCES.values())
    assert len(re.findall(r"\b(Any|PyTree)\b", text)) < 0.01 * text.count("\n")


def test_only_classes_that_users_name_share_a_name():
    counts = collections.Counter(
        node.name.lstrip("_")
        for source in SOURCES.values()
        for node in ast.parse(source).body
        if isinstance(node, ast.ClassDef)
    )
    assert {name for name, count in counts.items() if count > 1} == {"Parameter", "Regression"}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_each_folders_guide_names_all_its_files(folder):
    guide = SOURCES[folder / "__init__.py"]
    files = {path.name for path in folder.glob("*.py")} - {"__init__.py"}
    assert not {name for name in files if not re.search(rf"\b{name}", guide)}


def test_a_fit_takes_the_steps_that_the_architecture_page_lists(native):
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    steps = re.findall(r"^\| \d+ \| `(\w+)` \| `([\w/.]+)` \|", page, re.MULTILINE)
    calls = {}  # in the order in which each function is first called

    def record_call(frame, event, _):
        path = frame.f_code.co_filename.replace("\\", "/")
        if event == "call" and "/jaxssm/" in path:
            calls[frame.f_code.co_name, path.rpartition("/jaxssm/")[2]] = None

    model, flow = jaxssm.models.Structural(Level()), jaxssm.datasets.nile()
    cache.clear()
    jax.clear_caches()
    sys.setprofile(record_call)
    try:
        model.fit_mle(flow)
    finally:
        sys.setprofile(None)
    assert len(steps) > 10
    assert [call for call in calls if call in steps] == steps
