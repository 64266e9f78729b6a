"""Ties a compiled library to its sources. `setup.py` runs this file too."""

import hashlib
from pathlib import Path


def source_digest() -> str:
    """Returns a C identifier that changes whenever the C++ sources do."""
    digest = hashlib.sha256()
    for path in sorted((Path(__file__).parent / "src").iterdir()):
        if path.suffix in (".h", ".cc"):
            digest.update(path.read_bytes())
    return "d" + digest.hexdigest()[:16]
