"""Opens a saved batch of any format. `files.py` describes them."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm.fit.space import Space
from jaxssm.labelled import calendars, panels, regressors, storage
from jaxssm.labelled.long_frames import Columns
from jaxssm.labelled.panels import Panel
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.timelines import Timeline
from jaxssm.models.batch import files
from jaxssm.models.batch.engine import Fits
from jaxssm.models.batch.estimates import ModelBatch
from jaxssm.models.batch.groups import Grouping, Labels
from jaxssm.models.batch.inputs import BatchInputs, holding, without_rows
from jaxssm.models.batch.posteriors import Draws, PosteriorBatch
from jaxssm.models.batch.result import Batch
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import Inputs, restored

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


def loaded(model: "Model", groups: storage.Groups, description: dict[str, Any]) -> Batch:
    saved = description["batch"]
    if "members" in saved:
        return _of_members(model, groups, description)
    grouping = files.loaded_grouping(model, groups["observed_data"], saved)
    if "posterior" in groups:
        return PosteriorBatch(
            grouping, Draws(*(groups["posterior"][k].values for k in Draws._fields))
        )
    return ModelBatch(grouping, Fits(*(groups["estimate"][k].values for k in Fits._fields)))


def _member_inputs(
    model: "Model", groups: storage.Groups, description: dict[str, Any]
) -> dict[int, Inputs]:
    """Of the series that could be read, in format 2 or 3."""
    saved = description["batch"]
    data = {str(name): variable.values for name, variable in groups["observed_data"].items()}
    models = [model] * len(saved["models"])
    if hasattr(model, "_from_settings"):  # A ready-made model held each series' regressors.
        models = [model._from_description(description | {"settings": x}) for x in saved["models"]]
    y = data.pop("y")
    if "sources" in saved:
        data = {key: data[f"known_{i}"] for i, key in enumerate(saved["sources"])}
    members, end, reaching = {}, 0, iter(saved.get("reaching", ()))
    for series, (_, *numbers) in enumerate(saved["members"]):
        if not numbers:
            continue
        index = saved["indexes"][numbers[0]]
        span, end = slice(end, end + len(index)), end + len(index)
        frame = pd.DataFrame(y[span], index, panels.column_of(saved["names"][series]))
        known = {key: rows[span] for key, rows in data.items()}
        sources = {
            key: (name, (known[key], index, columns), *options)
            for key, (name, (_, _, columns), *options) in saved.get("sources", {}).items()
        }
        held = models[numbers[1]]._sources(frame.columns)
        sources |= {k: x for k, x in held.items() if not (x.persists and k in sources)} | next(
            reaching, {}
        )
        members[series] = restored(frame, known, sources, description.get("date_forms", {}))
    return members


def _all_rows(inputs: Inputs, key: Hashable) -> np.ndarray:
    """A regressor's, for the data and for the later periods that its source has."""
    (values, labels, _), index, past = (
        inputs.sources[key].rows,
        inputs.frame.index,
        inputs.known[key],
    )
    future = calendars.following(index, 1)
    if not values.ndim or not regressors.reaches(inputs.sources[key].rows, index, future):
        return past
    assert labels is not None
    future = calendars.following(index, len(labels))
    places = regressors.by_label("regressors", labels, future, index.append(future))
    later = regressors.rows_at(values, places[: np.flatnonzero(places >= 0)[-1] + 1])
    return np.concatenate([past, later.reshape(-1, *past.shape[1:])])


def _of_members(model: "Model", groups: storage.Groups, description: dict[str, Any]) -> ModelBatch:
    saved, members = description["batch"], _member_inputs(model, groups, description)
    problems = np.array([member[0] for member in saved["members"]], object)
    first, count = members[int(np.argmax(problems == ""))], len(problems)
    values, errors, *facts = (groups["estimate"][name].values.copy() for name in Fits._fields[:4])

    def ragged(parts: dict[int, np.ndarray], blank: np.ndarray) -> Ragged:
        return Ragged.of_parts([parts.get(series, blank) for series in range(count)])

    known, orders = {}, dict[int, np.ndarray]()
    for key, source in first.sources.items():
        parts = {series: _all_rows(inputs, key) for series, inputs in members.items()}
        for series, inputs in members.items():  # Each series had its columns in its own order.
            columns, wanted = inputs.sources[key].rows.columns, source.rows.columns
            if columns is not None and wanted is not None and wanted.isin(columns).all():
                orders[series] = columns.get_indexer(wanted)
                parts[series] = parts[series][..., orders[series]]
        known[key] = ragged(parts, first.known[key][:0])
    sources = {key: without_rows(x, first.known[key].shape[1:]) for key, x in first.sources.items()}
    number = np.array([(*member[1:], -1)[0] for member in saved["members"]])
    y = ragged({k: inputs.frame.to_numpy()[:, 0] for k, inputs in members.items()}, np.zeros(0))
    ends = np.max([y.counts, *(rows.counts for rows in known.values())], axis=0)
    timeline = Timeline(saved["indexes"], number, 0 * number).reaching(ends)
    panel = Panel(saved["names"], Columns(*saved["columns"]), timeline, y, problems)
    batch = BatchInputs(
        panel, known, sources, model._held_key(sources), {}, "missing", first.date_forms
    )

    template = holding(model, batch)
    keys = template._batch_engine().removable_keys(template)
    idle = {key: np.zeros((count, known[key].values.shape[-1]), bool) for key in keys}
    labels = Labels(saved["labels"][0], Axes(*saved["labels"][1])) if "labels" in saved else None
    grouping = Grouping(model, batch, None, idle, labels)
    if batch.held_key == "regressors":
        for rows in values, errors:
            coefficients = Space({}, dict(grouping.labels.shapes)).by_name(rows)["coefficients"]
            for series, order in orders.items():
                coefficients[series, -len(order) :] = coefficients[series, -len(order) :][order]
    size = sum(map(math.prod, grouping.labels.shapes.values()))
    return ModelBatch(
        grouping, Fits(values, errors, facts[0], facts[1], np.full(count, size, np.int32))
    )
