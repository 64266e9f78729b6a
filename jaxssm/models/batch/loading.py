"""Opens a saved batch of any format. `files.py` describes them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm.fit.space import Space
from jaxssm.labelled import calendars, panels, regressors, storage
from jaxssm.labelled.long_frames import LongColumns
from jaxssm.labelled.panels import Panel
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.timelines import Timeline
from jaxssm.models.batch import files
from jaxssm.models.batch.engine import BatchFits
from jaxssm.models.batch.estimates import ModelBatch
from jaxssm.models.batch.groups import Grouping, ParameterLabels
from jaxssm.models.batch.inputs import BatchInputs, embed_regressors, strip_rows
from jaxssm.models.batch.posteriors import PosteriorBatch, PosteriorRows
from jaxssm.models.batch.result import Batch
from jaxssm.models.common.fit import Axes
from jaxssm.models.common.inputs import Inputs, restore_inputs

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


def load_batch(model: "Model", groups: storage.Groups, description: dict[str, Any]) -> Batch:
    """Returns the batch of a model, from a file's groups and its description."""
    saved = description["batch"]
    if "members" in saved:
        return _load_old_format(model, groups, description)
    grouping = files.load_grouping(model, groups["observed_data"], saved)
    if "posterior" in groups:
        arrays = [groups["posterior"][name].values for name in PosteriorRows._fields]
        return PosteriorBatch(grouping, PosteriorRows(*arrays))
    arrays = [groups["estimate"][name].values for name in BatchFits._fields]
    return ModelBatch(grouping, BatchFits(*arrays))


# Formats 2 and 3 list "members". Each is a series' problem and then, if the series could be read,
# its numbers in the lists "indexes" and "models". The rows of the series follow each other.


def _read_old_inputs(
    model: "Model", groups: storage.Groups, description: dict[str, Any]
) -> dict[int, Inputs]:
    """Returns the inputs of each series that could be read, from a file of format 2 or 3."""
    saved = description["batch"]
    arrays = {str(name): variable.values for name, variable in groups["observed_data"].items()}
    models = [model] * len(saved["models"])
    if hasattr(model, "_from_settings"):  # A ready-made model held each series' regressors.
        models = [
            model._from_description(description | {"settings": settings})
            for settings in saved["models"]
        ]
    y = arrays.pop("y")
    if "sources" in saved:
        arrays = {key: arrays[f"known_{number}"] for number, key in enumerate(saved["sources"])}
    # For each readable series in turn, the sources whose rows reach beyond its data.
    longer_sources = iter(saved.get("reaching", ()))
    inputs_by_series = {}
    first_row = 0
    for series, (_, *numbers) in enumerate(saved["members"]):
        if not numbers:
            continue
        index_number, model_number = numbers[:2]
        index = saved["indexes"][index_number]
        span = slice(first_row, first_row + len(index))
        first_row = span.stop
        frame = pd.DataFrame(y[span], index, panels.build_column_index(saved["names"][series]))
        past_regressors = {key: rows[span] for key, rows in arrays.items()}
        sources = {}
        for key, (name, saved_rows, *source_options) in saved.get("sources", {}).items():
            _, _, columns = saved_rows
            sources[key] = name, (past_regressors[key], index, columns), *source_options
        for key, source in models[model_number]._model_sources(frame.columns).items():
            if not (source.carries_forward and key in sources):
                sources[key] = source
        sources |= next(longer_sources, {})
        date_forms = description.get("date_forms", {})
        inputs_by_series[series] = restore_inputs(frame, past_regressors, sources, date_forms)
    return inputs_by_series


def _collect_all_rows(inputs: Inputs, key: Hashable) -> np.ndarray:
    """Returns a regressor's rows for the data, and for the later periods that its source has."""
    source_rows = inputs.sources[key].rows
    index = inputs.frame.index
    past_rows = inputs.regressors[key]
    next_period = calendars.continue_index(index, 1)
    if not source_rows.values.ndim or not regressors.covers_future(source_rows, index, next_period):
        return past_rows
    assert source_rows.labels is not None
    future = calendars.continue_index(index, len(source_rows.labels))
    positions = regressors.find_rows_by_label(
        "regressors", source_rows.labels, future, index.append(future)
    )
    last_with_row = np.flatnonzero(positions >= 0)[-1]
    later_rows = regressors.take_rows_or_nan(source_rows.values, positions[: last_with_row + 1])
    return np.concatenate([past_rows, later_rows.reshape(-1, *past_rows.shape[1:])])


def _stack_old_inputs(
    model: "Model", saved: dict[str, Any], inputs_by_series: dict[int, Inputs]
) -> tuple[BatchInputs, dict[int, np.ndarray]]:
    """Puts the inputs of single series into arrays.

    Each series had the columns of its regressors in its own order, and gets that of the first.

    Returns:
        The batch's inputs, and for each series the permutation that its columns have undergone.
    """
    problems = np.array([problem for problem, *_ in saved["members"]], object)
    first_inputs = inputs_by_series[int(np.argmax(problems == ""))]

    def stack(rows_by_series: dict[int, np.ndarray], no_rows: np.ndarray) -> Ragged:
        parts = [rows_by_series.get(series, no_rows) for series in range(len(problems))]
        return Ragged.from_parts(parts)

    all_regressors, sources = {}, {}
    column_orders: dict[int, np.ndarray] = {}
    for key, first_source in first_inputs.sources.items():
        first_columns = first_source.rows.columns
        rows_by_series = {}
        for series, inputs in inputs_by_series.items():
            rows = _collect_all_rows(inputs, key)
            columns = inputs.sources[key].rows.columns
            if (
                columns is not None
                and first_columns is not None
                and first_columns.isin(columns).all()
            ):
                column_orders[series] = columns.get_indexer(first_columns)
                rows = rows[..., column_orders[series]]
            rows_by_series[series] = rows
        first_rows = first_inputs.regressors[key]
        all_regressors[key] = stack(rows_by_series, first_rows[:0])
        sources[key] = strip_rows(first_source, first_rows.shape[1:])

    values_by_series = {
        series: inputs.frame.to_numpy()[:, 0] for series, inputs in inputs_by_series.items()
    }
    y = stack(values_by_series, np.zeros(0))
    calendar_numbers = np.array([numbers[0] if numbers else -1 for _, *numbers in saved["members"]])
    regressor_lengths = [rows.counts for rows in all_regressors.values()]
    lengths = np.max([y.counts, *regressor_lengths], axis=0)
    timeline = Timeline(saved["indexes"], calendar_numbers, 0 * calendar_numbers).extend_calendars(
        lengths
    )
    batch_inputs = BatchInputs(
        panel=Panel(saved["names"], LongColumns(*saved["columns"]), timeline, y, problems),
        regressors=all_regressors,
        sources=sources,
        embedded_key=model._absorbed_regressors_key(sources),
        option_columns={},
        absent="missing",
        date_forms=first_inputs.date_forms,
    )
    return batch_inputs, column_orders


def _load_old_format(
    model: "Model", groups: storage.Groups, description: dict[str, Any]
) -> ModelBatch:
    """Returns the batch in a file of format 2 or 3, in which no series leaves out a regressor."""
    saved = description["batch"]
    inputs_by_series = _read_old_inputs(model, groups, description)
    inputs, column_orders = _stack_old_inputs(model, saved, inputs_by_series)
    num_series = len(inputs.lengths)

    template = embed_regressors(model, inputs)
    dropped = {
        key: np.zeros((num_series, inputs.regressors[key].values.shape[-1]), bool)
        for key in template._batch_engine().list_removable_keys(template)
    }
    labels = None
    if "labels" in saved:
        shapes, axes = saved["labels"]
        labels = ParameterLabels(shapes, Axes(*axes))
    grouping = Grouping(model, inputs, None, dropped, labels)

    estimate = groups["estimate"]
    fits = BatchFits(
        values=estimate["values"].values.copy(),
        errors=estimate["errors"].values.copy(),
        log_likelihood=estimate["log_likelihood"].values.copy(),
        status=estimate["status"].values.copy(),
        num_params=np.full(num_series, grouping.labels.size, np.int32),
    )
    if inputs.embedded_key == "regressors":
        # The coefficients follow their columns. They are views, so this reorders `fits`.
        space = Space({}, dict(grouping.labels.shapes))
        for rows in fits.values, fits.errors:
            coefficients = space.split_by_name(rows)["coefficients"]
            for series, order in column_orders.items():
                coefficients[series, -len(order) :] = coefficients[series, -len(order) :][order]
    return ModelBatch(grouping, fits)
