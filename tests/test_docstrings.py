"""Every public name explains its arguments and its result, and its examples run."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxssm


def exported(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        elif callable(value):
            yield f"{module.__name__}.{name}", value


def members(kind):
    """But for those that NumPyro or Python define."""
    foreign = [base for base in kind.__mro__ if not base.__module__.startswith("jaxssm")]
    for name in sorted(set(dir(kind)).difference(*map(dir, foreign))):
        value = inspect.getattr_static(kind, name)
        function = (
            getattr(value, "fget", None) or getattr(value, "func", None) or getattr(kind, name)
        )
        if (
            name[0] != "_"
            and inspect.isroutine(function)
            and str(getattr(function, "__module__", "")).startswith("jaxssm")
        ):
            yield name, getattr(kind, name)


def public():
    """By the first of its names."""
    first_names = {}
    for name, value in exported(jaxssm):
        first_names.setdefault(value, name)
        for member, function in members(value) if inspect.isclass(value) else ():
            first_names.setdefault(function, f"{name}.{member}")
    return {name: value for value, name in first_names.items()}


PUBLIC = public()


def section(text, title):
    match = re.search(rf"^{title}:\n((?: +.*\n?|\n)+)", text, re.MULTILINE)
    return match[1] if match else ""


def omissions(value):
    text = inspect.getdoc(value) or ""
    if not text:
        return ["a docstring"]
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return []
    named = re.findall(r"^    \**(\w+):", section(text, "Args") + section(text, "Attributes"), re.M)
    signature = inspect.signature(value)
    if (
        inspect.isclass(value)
        and not section(text, "Args")
        and not hasattr(value, "__match_args__")
    ):
        is_result = section(text, "Attributes")  # its constructor is not public
        return [] if is_result or not signature.parameters else ["Args or Attributes"]
    missing = [
        name for name in signature.parameters if name not in (*named, "self") and name[0] != "_"
    ]
    gives = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    return missing + (["Returns"] if gives and not section(text, "Returns") else [])


def test_arguments_and_results_are_explained():
    assert len(PUBLIC) > 150
    assert {name: missing for name, value in PUBLIC.items() if (missing := omissions(value))} == {}


@pytest.mark.parametrize("name", [k for k, v in PUBLIC.items() if ">>>" in (v.__doc__ or "")])
def test_each_example_prints_what_its_docstring_shows(name, native, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, _ = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert not failed
