"""Writes a batch to a file of `labelled/storage.py`, and reads its grouping back.

In format 4 the group `observed_data` has the values of all series in one array, "y", and each
regressor's rows in "known_0", "known_1", …. If any values were set aside, "outliers" has their
periods and values. The variables ending in "_starts" and "_counts" say which rows a series has.
"idle_0", "idle_1", … mark the columns of regressors that each series leaves out.
The group `estimate`, or `posterior` after MCMC, has a row for each series.

In formats 2 and 3 the description had a model and an index for each series.
"""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import idata, storage
from jaxssm.labelled.long_frames import LongColumns
from jaxssm.labelled.panels import Panel
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.regressors import Regressors
from jaxssm.labelled.timelines import Timeline
from jaxssm.models.batch.groups import Grouping, ParameterLabels
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import RegressorSource

if TYPE_CHECKING:
    import xarray as xr

    from jaxssm.models.common.model import Model


def _make_dataset(
    series_arrays: dict[str, np.ndarray], other_arrays: dict[str, np.ndarray]
) -> "xr.Dataset":
    """Returns a dataset without coordinates, which would double its size.

    Args:
        series_arrays: those whose first axis is that of the series.
    """

    def name_dims(name: str, array: np.ndarray) -> list[str]:
        return [f"{name}_dim_{axis}" for axis in range(array.ndim)]

    variables = {}
    for name, array in series_arrays.items():
        variables[name] = ["series", *name_dims(name, array)[1:]], array
    for name, array in other_arrays.items():
        variables[name] = name_dims(name, array), array
    return idata.import_xarray().Dataset(variables, attrs={"inference_library": "jaxssm"})


def save_batch(
    path: str | os.PathLike,
    grouping: Grouping,
    rows: NamedTuple,
    description: dict[str, object],
    compress: bool,
) -> None:
    """Writes a batch's inputs, its `rows` of estimates or draws, and its model's `description`."""
    inputs = grouping.inputs
    panel = inputs.panel
    ragged_arrays = {"y": panel.y}
    for number, regressor in enumerate(inputs.regressors.values()):
        ragged_arrays[f"known_{number}"] = regressor
    if inputs.set_aside is not None:
        ragged_arrays["outliers"] = inputs.set_aside

    problem_codes, distinct_problems = pd.factorize(panel.problems)
    series_arrays = {
        "calendar": panel.timeline.calendar_number,
        "first": panel.timeline.first,
        "problem": problem_codes,
    }
    for name, ragged in ragged_arrays.items():
        series_arrays[f"{name}_starts"] = ragged.starts
        series_arrays[f"{name}_counts"] = ragged.counts
    for number, is_dropped in enumerate(grouping.dropped.values()):
        series_arrays[f"idle_{number}"] = is_dropped.astype(np.int8)

    saved_sources = {}
    for key in inputs.regressors:
        name, no_rows, *source_options = inputs.sources[key]
        saved_sources[key] = name, no_rows.values.shape[1:], no_rows.columns, *source_options
    batch_description = {
        "names": panel.names,
        "columns": list(panel.columns),
        "calendars": panel.timeline.calendars,
        "problems": list(distinct_problems),
        "sources": saved_sources,
        "idle": list(grouping.dropped),
        "labels": grouping.labels,
        "inputs": [
            inputs.embedded_key,
            inputs.option_columns,
            inputs.absent,
            dict(inputs.date_forms),
        ],
    }
    ragged_values = {name: ragged.values for name, ragged in ragged_arrays.items()}
    results_group = "posterior" if "draws" in rows._fields else "estimate"
    groups = {
        "observed_data": _make_dataset(series_arrays, ragged_values),
        results_group: _make_dataset(rows._asdict(), {}),
    }
    description = description | {"index": pd.RangeIndex(0), "batch": batch_description}
    storage.save(path, groups, description, compress)


def load_grouping(model: "Model", data: "xr.Dataset", saved: dict[str, Any]) -> Grouping:
    """Returns the grouping in a file of format 4.

    Args:
        data: the file's group `observed_data`.
        saved: the part "batch" of its description.
    """

    def read_ragged(name: str) -> Ragged:
        return Ragged(
            data[name].values, data[f"{name}_starts"].values, data[f"{name}_counts"].values
        )

    timeline = Timeline(saved["calendars"], data["calendar"].values, data["first"].values)
    problems = np.array(saved["problems"], object)[data["problem"].values]
    panel = Panel(
        saved["names"], LongColumns(*saved["columns"]), timeline, read_ragged("y"), problems
    )
    regressors, sources = {}, {}
    for number, (key, saved_source) in enumerate(saved["sources"].items()):
        name, row_shape, columns, *source_options = saved_source
        regressors[key] = read_ragged(f"known_{number}")
        no_rows = Regressors(np.zeros((0, *row_shape)), None, columns)
        sources[key] = RegressorSource(name, no_rows, *source_options)
    dropped = {
        key: data[f"idle_{number}"].values.astype(bool) for number, key in enumerate(saved["idle"])
    }
    embedded_key, option_columns, absent, date_forms = saved["inputs"]
    set_aside = read_ragged("outliers") if "outliers" in data else None
    inputs = BatchInputs(
        panel, regressors, sources, embedded_key, option_columns, absent, date_forms, set_aside
    )
    shapes, axes = saved["labels"]
    return Grouping(model, inputs, None, dropped, ParameterLabels(shapes, Axes(*axes)))
