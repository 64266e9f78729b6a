"""Every public name, attribute and argument of each release is still there.

`tests/promises.py` made the listings in `tests/promised`, and says how to add one.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pytest

from promises import interface

LISTINGS = sorted((Path(__file__).parent / "promised").glob("*.txt"))
# An argument may move into `**options` if a call here passes it, keyed as "models.load(path)".
THROUGH_OPTIONS: dict[str, Callable[[], object]] = {}


class Argument(NamedTuple):
    position: int | None
    by_name: bool
    optional: bool


def parse(signature):
    """`*args` and `**options` go by their stars alone."""
    arguments, positional = {}, True
    for word in re.findall(r"[^(), ]+", signature):
        if word == "/":
            arguments = {name: old._replace(by_name=False) for name, old in arguments.items()}
        elif word.startswith("*"):
            positional = False
            if word.startswith("**"):
                arguments["**"] = Argument(None, False, True)
            elif word != "*":
                arguments["*"] = Argument(len(arguments), False, True)
        else:
            position = len(arguments) if positional else None
            arguments[word.rstrip("=")] = Argument(position, True, word.endswith("="))
    return arguments


def breaches(path, promised, present):
    """The ways in which a call that suited the promised signature may fail now."""
    if present is None or bool(present) != bool(promised):
        yield f"{path} is gone" if present is None else f"{path} has changed its kind"
        return
    before, after = parse(promised), parse(present)
    for name, old in before.items():
        label, new = f"{path}({name})", after.get(name)
        if new is None and "**" in after and old.position is None and label in THROUGH_OPTIONS:
            THROUGH_OPTIONS[label]()
        elif new is None:
            yield f"{label} is gone"
        elif old.position not in (None, new.position) or old.by_name > new.by_name:
            yield f"{label} has moved"
        elif old.optional > new.optional:
            yield f"{label} has lost its default"
    for name in after.keys() - before.keys():
        if not after[name].optional:
            yield f"{path}({name}) is new and has no default"


@pytest.mark.parametrize("listing", LISTINGS, ids=lambda listing: listing.stem)
def test_a_release_keeps_its_promises(listing):
    present, broken = interface(follow_exported=True), []
    for line in listing.read_text("utf-8").splitlines():
        path, signature = re.fullmatch(r"(.*?\w)(\([^()]*\))?", line).groups("")
        broken += breaches(path, signature, present.get(path))
    assert not broken, "\n".join(broken)


def test_the_releases_are_listed():
    assert {listing.stem for listing in LISTINGS} >= {"65f28f8", "4ac9aef"}


@pytest.mark.parametrize(
    "present",
    [
        None,
        "",
        "(b=, a=, *, c=)",
        "(a, /, b=, *, c=)",
        "(a, *, b=, c=)",
        "(a, b, *, c=)",
        "(a, b=, **options)",
        "(a, b=, *, c=, d)",
    ],
)
def test_a_broken_promise_is_noticed(present):
    assert list(breaches("f", "(a, b=, *, c=)", present))


def test_a_wider_signature_keeps_its_promise(monkeypatch):
    assert not list(breaches("f", "(a, b=, *, c=)", "(a=, b=, c=, *, d=, **options)"))
    calls = []
    monkeypatch.setitem(THROUGH_OPTIONS, "f(c)", lambda: calls.append("c"))
    assert not list(breaches("f", "(*, c=)", "(**options)"))
    assert calls == ["c"]
