"""Runs pages and notebooks again, and stores what they draw and print.

    python docs/refresh.py docs/tutorials/*.md notebooks/*.ipynb

A page's figures go to the images that follow its blocks, and what a block prints goes to the
"text" block after it. Notebooks are run on the full data if `JAXSSM_DATA` is set.
"""

import base64
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
from PIL import Image

BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?((?:\n!\[[^\n]*\n)*)", re.DOTALL)


def small(png: bytes) -> bytes:
    """With a palette, which takes a quarter of the space."""
    result = io.BytesIO()
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(64, Image.Quantize.FASTOCTREE).save(result, "png", optimize=True)
    return result.getvalue()


def refresh_page(page: Path) -> None:
    names: dict = {}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        for number, link in zip(
            plt.get_fignums(), re.findall(r"\]\((.*)\)", block[4]), strict=False
        ):
            png = io.BytesIO()
            plt.figure(number).savefig(png, format="png", dpi=80, bbox_inches="tight")
            (page.parent / link).write_bytes(small(png.getvalue()))
        plt.close("all")
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block[1] + (f"\n```text\n{text}```\n" if block[3] else "") + block[4]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCK.sub(run, page.read_text("utf-8")), "utf-8")


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        for data in (output.get("data", {}) for output in cell.get("outputs", ())):
            if "image/png" in data:
                png = small(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(png).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in (Path(name).resolve() for name in sys.argv[1:]):
        (refresh_page if path.suffix == ".md" else refresh_notebook)(path)
