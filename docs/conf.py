"""The site. It is built from the root, to take in the README and the notebooks:

sphinx-build --fail-on-warning --conf-dir docs . build/site
"""

import re
import shutil
from pathlib import Path
from typing import Any

import jaxssm

project, release = "jaxssm", jaxssm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "docs/**.rst", "notebooks/*.ipynb"]
html_theme, html_title, html_show_copyright = "furo", "jaxssm", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # refresh.py stores the outputs
default_role = "py:obj"
smartquotes = False
highlight_language = "text"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # The docstrings give shapes, which say more.
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
autodoc_default_options = {"members": True, "inherited-members": "tuple,BaseException,Sum"}
napoleon_use_ivar = True


def add_contents(_: Any, name: str, source: list[str]) -> None:
    """The sidebar follows the README's tables, so that no page needs markup of Sphinx's own."""
    if name != root_doc:
        return
    pages = re.findall(r"^\| \[.*?\]\((docs/.*?)\.md\)", source[0], re.MULTILINE)
    parts = {
        "Tutorials": [page for page in pages if "tutorials/" in page],
        "Manual": [page for page in pages if "tutorials/" not in page],
        "Notebooks": ["notebooks/*"],
        "Reference": ["docs/reference/*"],
    }
    for caption, part_pages in parts.items():
        options = f":hidden:\n:glob:\n:caption: {caption}\n"
        source[0] += "\n".join(["\n```{toctree}", options, *part_pages, "```\n"])


def keep_equations(*arguments: Any) -> None:
    """An indented paragraph of a docstring is set as it is written."""
    lines = arguments[-1]
    end = next((i for i, line in enumerate(lines) if re.fullmatch(r"\w+:", line)), len(lines))
    for i in reversed(range(2, end)):
        if lines[i].startswith("    ") and not lines[i - 1] and not lines[i - 2].startswith("    "):
            lines[i:i] = ["::", ""]


def skip_foreign(_app: Any, _kind: str, _name: str, member: Any, *_: Any) -> bool | None:
    """Leaves out what is inherited from NumPyro and equinox."""
    function = getattr(member, "fget", getattr(member, "wrapped", member))
    module = getattr(function, "__module__", None) or ""
    return module.startswith(("numpyro", "equinox", "collections")) or None


def add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", keep_equations, priority=100)
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("build-finished", add_index)
