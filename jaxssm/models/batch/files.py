"""A batch in a file of `labelled/storage.py`.

In format 4 the group `observed_data` has the values of all series in one array, "y", and each
regressor's rows in "known_0", "known_1", …. If any values were set aside, "outliers" has their
periods and values. The variables ending in "_starts" and "_counts" say which rows a series has.
The group `estimate`, or `posterior` after MCMC, has a row for each series.

In formats 2 and 3 the description had a model and an index for each series.
"""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import idata, storage
from jaxssm.labelled.long_frames import Columns
from jaxssm.labelled.panels import Panel
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.regressors import Regressors
from jaxssm.labelled.timelines import Timeline
from jaxssm.models.batch.groups import Grouping, Labels
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import Source

if TYPE_CHECKING:
    import xarray as xr

    from jaxssm.models.common.model import Model


def _dataset(by_series: dict[str, np.ndarray], others: dict[str, np.ndarray]) -> "xr.Dataset":
    """Without coordinates, which would double its size."""

    def dims(name: str, array: np.ndarray) -> list[str]:
        return [f"{name}_dim_{i}" for i in range(array.ndim)]

    variables = {name: (["series", *dims(name, x)[1:]], x) for name, x in by_series.items()}
    variables |= {name: (dims(name, x), x) for name, x in others.items()}
    return idata.xarray().Dataset(variables, attrs={"inference_library": "jaxssm"})


def save(
    path: str | os.PathLike,
    grouping: Grouping,
    rows: NamedTuple,
    description: dict[str, Any],
    compress: bool,
) -> None:
    inputs, panel = grouping.inputs, grouping.inputs.panel
    ragged = {"y": panel.y} | {f"known_{i}": x for i, x in enumerate(inputs.known.values())}
    if inputs.set_aside is not None:
        ragged["outliers"] = inputs.set_aside
    problem_codes, problems = pd.factorize(panel.problems)
    by_series = {
        "calendar": panel.timeline.number,
        "first": panel.timeline.first,
        "problem": problem_codes,
    }
    for name, (_, starts, counts) in ragged.items():
        by_series |= {f"{name}_starts": starts, f"{name}_counts": counts}
    by_series |= {
        f"idle_{i}": mask.astype(np.int8) for i, mask in enumerate(grouping.idle.values())
    }
    sources = {
        key: (name, given.values.shape[1:], given.columns, *options)
        for key in inputs.known
        for name, given, *options in [inputs.sources[key]]
    }
    batch = {
        "names": panel.names,
        "columns": list(panel.columns),
        "calendars": panel.timeline.calendars,
        "problems": list(problems),
        "sources": sources,
        "idle": list(grouping.idle),
        "labels": grouping.labels,
        "inputs": [inputs.held_key, inputs.option_columns, inputs.absent, dict(inputs.date_forms)],
    }
    groups = {
        "observed_data": _dataset(by_series, {name: x.values for name, x in ragged.items()}),
        "posterior" if "draws" in rows._fields else "estimate": _dataset(rows._asdict(), {}),
    }
    storage.save(path, groups, description | {"index": pd.RangeIndex(0), "batch": batch}, compress)


def loaded_grouping(model: "Model", data: "xr.Dataset", saved: dict[str, Any]) -> Grouping:
    def ragged(name: str) -> Ragged:
        return Ragged(*(data[name + suffix].values for suffix in ("", "_starts", "_counts")))

    timeline = Timeline(saved["calendars"], data["calendar"].values, data["first"].values)
    problems = np.array(saved["problems"], object)[data["problem"].values]
    panel = Panel(saved["names"], Columns(*saved["columns"]), timeline, ragged("y"), problems)
    known = {key: ragged(f"known_{i}") for i, key in enumerate(saved["sources"])}
    sources = {
        key: Source(name, Regressors(np.zeros((0, *shape)), None, columns), *options)
        for key, (name, shape, columns, *options) in saved["sources"].items()
    }
    idle = {key: data[f"idle_{i}"].values.astype(bool) for i, key in enumerate(saved["idle"])}
    shapes, axes = saved["labels"]
    inputs = BatchInputs(panel, known, sources, *saved["inputs"])
    if "outliers" in data:
        inputs = inputs._replace(set_aside=ragged("outliers"))
    return Grouping(model, inputs, None, idle, Labels(shapes, Axes(*axes)))
