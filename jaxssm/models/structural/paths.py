"""What the paths of a `Structural` are made of, and what they are called."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from jaxssm.components import Level, Regression, Trend
from jaxssm.models.structural.form import Form, is_alike_for_all


class Variable(NamedTuple):
    """What some states of a component add to one series."""

    name: Hashable
    component: str
    series: int
    states: range


def _states_of(form: Form) -> dict[str, range]:
    return {name: range(span.start, span.stop) for name, span in form.slices.items()}


def coefficient_states(form: Form) -> dict[str, int]:
    """The places of the regressions' states, by the regressors' names if those are distinct."""
    names, states, pairs = form.state_names, _states_of(form), []
    for part in form.parts.value:
        if isinstance(part, Regression):
            columns = part._regressors.columns
            prefix = f"{part.name}_" if columns is not None and columns.dtype.kind == "O" else ""
            pairs += [(names[i].removeprefix(prefix), i) for i in states[part.name]]
    return dict(pairs) if len(dict(pairs)) == len(pairs) else {names[i]: i for _, i in pairs}


def breaking_states(form: Form) -> dict[str, int]:
    """The places of the levels and slopes."""
    parts = [part for part in form.parts.value if isinstance(part, Level | Trend)]
    return {form.state_names[i]: i for part in parts for i in _states_of(form)[part.name]}


def variables(form: Form, path: str, series: pd.Index) -> list[Variable]:
    """Of the path "components" or "effects"."""
    labels, result = {i: label for label, i in coefficient_states(form).items()}, []
    for part, states in zip(form.parts.value, _states_of(form).values(), strict=True):
        groups, size = {part.name: states} if path == "components" else {}, len(part._states)
        if path == "effects" and isinstance(part, Regression):
            suffix = "" if part.shared else "[0]"
            groups = {labels[states[j]].removesuffix(suffix): states[j::size] for j in range(size)}
        for name, group in groups.items():
            if is_alike_for_all(part) or len(series) == 1:
                result.append(Variable(name, part.name, 0, group))
            else:
                result += [Variable((name, x), part.name, i, group) for i, x in enumerate(series)]
    return result
