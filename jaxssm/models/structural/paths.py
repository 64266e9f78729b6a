"""What the paths of a `Structural` are made of, and what they are called."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.components import Regression
from jaxssm.models.structural.form import Form, is_alike_for_all
from jaxssm.programs.trees import namespace


def coefficient_states(form: Form) -> dict[str, int]:
    """The places of the regressions' states, by the regressors' names if those are distinct."""
    parts = [part for part in form.components if isinstance(part, Regression)]
    names, found = form.state_names, []
    for part in parts:
        named = part._regressors.columns is not None and part._regressors.columns.dtype.kind == "O"
        places = range(form.num_states)[form.slices[part.name]]
        found += [(names[i].removeprefix(f"{part.name}_" * named), i) for i in places]
    return dict(found) if len(dict(found)) == len(found) else {names[i]: i for _, i in found}


def _members(form: Form, name: str) -> list[tuple[str, str, Any, bool]]:
    """For each variable of "components" or "effects": its component, its name, its states, and
    whether it is the same in every series."""
    members, labels = [], {i: label for label, i in coefficient_states(form).items()}
    for part, own in zip(form.components, form.slices.values(), strict=True):
        places, alike, size = range(form.num_states)[own], is_alike_for_all(part), len(part._states)
        if name == "components":
            members.append((part.name, part.name, places, alike))
        elif isinstance(part, Regression):
            names = [labels[i].removesuffix("[0]" * (not part.shared)) for i in places[:size]]
            members += [(part.name, label, places[j::size], alike) for j, label in enumerate(names)]
    return members


def weights(form: Form, design: Any, name: str) -> Any:
    """The rows that turn states into a path's variables, (T or 1, k, m)."""
    n, m = design.shape[-2:]
    design = design.reshape(-1, n, m)
    if name in ("signal", "states"):
        return design if name == "signal" else np.eye(m)[None]
    rows = [
        design[:, : 1 if alike else n] * np.isin(range(m), places)
        for _, _, places, alike in _members(form, name)
    ]
    return namespace(design).concatenate(rows, axis=1)


def variables(form: Form, name: str, columns: pd.Index) -> list[tuple[str | None, Any]]:
    """Each one's component, if it has just one, and its name."""
    if name in ("signal", "states"):
        return [(None, own) for own in (columns if name == "signal" else form.state_names)]
    found: list[Any] = []
    for part, own, _, alike in _members(form, name):
        names = [own] if alike or len(columns) == 1 else [(own, label) for label in columns]
        found += [(part, label) for label in names]
    return found
