"""Lists the public interface of the jaxssm that Python imports, a line for each name.

To add a release, run this with its checkout first on the path:

    PYTHONPATH=checkout python tests/promises.py > tests/promised/COMMIT.txt

A line is `path` for a value and `path(a, b=, *, c=, **d)` for a callable, where `=` marks a
default. `f().x` is an attribute of what `f` returns, if that class has no public name.
"""

import inspect
import re
import typing

import jaxssm

# Their attributes are public, but not their constructors.
RESULTS = re.compile(
    r".*(Result|Warning)|Backtest|Forecast|MarginalLikelihood|ModelBatch|News|PosteriorBatch|State(Draws|Posterior)"
)
OPERATORS = {"__add__", "__and__", "__call__", "__getitem__", "__iter__", "__len__"}


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("jaxssm")


def arguments(function, bound=False):
    parameters = list(inspect.signature(function).parameters.values())[bound:]
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in parameters
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "")


def assigned_attributes(kind):
    try:
        source = inspect.getsource(kind)
    except OSError:
        return []
    targets = re.findall(r"^ +(\(?self\.[^=\n]*?)(?::[^=\n]+)? = ", source, re.MULTILINE)
    return [name for target in targets for name in re.findall(r"self\.(\w+)", target)]


def member_names(kind):
    for base in filter(is_ours, kind.__mro__):
        for name in *vars(base), *inspect.get_annotations(base), *assigned_attributes(base):
            if not name.startswith("_") or name in OPERATORS:
                yield name


def returned_class(function):
    try:
        kind = typing.get_type_hints(function).get("return")
    except NameError:
        return None
    return kind if is_ours(kind) else None


def describe_function(path, function, bound, described):
    yield path, arguments(function, bound)
    if (kind := returned_class(function)) and kind not in described:
        yield from describe_members(f"{path}()", kind, described | {kind})


def describe_members(path, kind, described):
    for name in set(member_names(kind)):
        member = getattr(kind, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            takes_self = inspect.isfunction(inspect.getattr_static(kind, name))
            yield from describe_function(f"{path}.{name}", member, takes_self, described)
        else:
            yield f"{path}.{name}", ""


def exported(module, prefix=""):
    for name in module.__all__:
        yield prefix + name, (value := getattr(module, name))
        if inspect.ismodule(value):
            yield from exported(value, f"{prefix}{name}.")


def interface(follow_exported=False):
    """The arguments of each public name, which are empty for a value."""
    values, listing = dict(exported(jaxssm)), {}
    described = set() if follow_exported else set(filter(is_ours, values.values()))
    for path, value in values.items():
        if inspect.isclass(value):
            listing[path] = (
                "" if RESULTS.fullmatch(value.__name__) else arguments(value.__init__, 1)
            )
            listing.update(describe_members(path, value, described))
        elif callable(value):
            listing.update(describe_function(path, value, False, described))
        else:
            listing[path] = ""
    return listing


if __name__ == "__main__":
    for path, signature in sorted(interface().items()):
        print(path + signature)
