"""Says which states make up each variable in the paths of a `Structural`, and names them."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from jaxssm.components import Level, Regression, Trend
from jaxssm.models.structural.form import Form, is_same_in_all_series


class PathVariable(NamedTuple):
    """What some states of a component add to one series.

    Attributes:
        name: its label in a table.
        component: the name of the component.
        series: the index of the series.
        states: the indices of the states.
    """

    name: Hashable
    component: str
    series: int
    states: range


def _states_by_component(form: Form) -> dict[str, range]:
    return {name: range(span.start, span.stop) for name, span in form.slices.items()}


def coefficient_states(form: Form) -> dict[str, int]:
    """Returns the indices of the regressions' states, by their labels.

    The labels are the regressors' names if those are distinct, and otherwise the states' names.
    """
    state_names = form.state_names
    states = _states_by_component(form)
    labels = {}
    for part in form.components:
        if isinstance(part, Regression):
            columns = part._regressors.columns
            has_named_columns = columns is not None and columns.dtype.kind == "O"
            prefix = f"{part.name}_" if has_named_columns else ""
            for state in states[part.name]:
                labels[state] = state_names[state].removeprefix(prefix)
    if len(set(labels.values())) == len(labels):
        return {label: state for state, label in labels.items()}
    return {state_names[state]: state for state in labels}


def level_and_slope_states(form: Form) -> dict[str, int]:
    """Returns the indices of the states that can have a structural break, by their names."""
    state_names = form.state_names
    states = _states_by_component(form)
    return {
        state_names[state]: state
        for part in form.components
        if isinstance(part, Level | Trend)
        for state in states[part.name]
    }


def _states_by_regressor(
    part: Regression, states: range, labels: dict[int, str]
) -> dict[str, range]:
    """Splits a regression's states into each regressor's coefficients in all the series."""
    num_regressors = len(part._states)
    first_series_suffix = "" if part.shared else "[0]"
    return {
        labels[states[j]].removesuffix(first_series_suffix): states[j::num_regressors]
        for j in range(num_regressors)
    }


def list_variables(form: Form, path: str, series: pd.Index) -> list[PathVariable]:
    """Returns the variables of the path "components" or "effects". Other paths have none here.

    Each component, or each regressor, has a variable for every series, unless it adds the same to
    them all.
    """
    labels = {state: label for label, state in coefficient_states(form).items()}
    variables = []
    for part, states in zip(form.components, _states_by_component(form).values(), strict=True):
        if path == "components":
            groups = {part.name: states}
        elif path == "effects" and isinstance(part, Regression):
            groups = _states_by_regressor(part, states, labels)
        else:
            continue
        for name, group in groups.items():
            if is_same_in_all_series(part) or len(series) == 1:
                variables.append(PathVariable(name, part.name, 0, group))
            else:
                for index, column in enumerate(series):
                    variables.append(PathVariable((name, column), part.name, index, group))
    return variables
