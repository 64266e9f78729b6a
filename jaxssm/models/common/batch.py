"""A model, fitted by maximum likelihood to each of many series."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxssm.fit.chunks import Job, run_chunks
from jaxssm.fit.space import Space, joined
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, frames, idata, panels, storage
from jaxssm.models.common import outcomes, state_programs, tables
from jaxssm.models.common.fit import Axes, Estimate, Setup, computing
from jaxssm.models.common.inputs import restored
from jaxssm.native import devices
from jaxssm.programs.cache import identity

_CHUNK = 4096
_COLUMNS = ["mean", "sd", "lower", "upper"]


class Member(NamedTuple):
    """One series, with its own model. If its data are unusable, it has only the reason."""

    model: Any
    inputs: Any
    problem: str = ""


class Fits(NamedTuple):
    """With a row for each series."""

    values: np.ndarray
    errors: np.ndarray
    log_likelihood: np.ndarray
    status: np.ndarray


class Labels(NamedTuple):
    """What the estimates of all series share."""

    shapes: dict[str, tuple[int, ...]]
    axes: Axes

    @classmethod
    def of(cls, member: Member, traces: dict) -> "Labels":
        setup = Setup(member.model, member.inputs, traces)
        with computing("float64", None, 1, 1):
            return cls(setup.shapes, member.model._axes(setup))


def _first_usable(members: list[Member]) -> Member:
    return next(member for member in members if not member.problem)


class ModelBatch(Mapping):
    """The result of a model's `fit_mle_batch`. `batch[name]` is one series' `LikelihoodResult`.

    Attributes:
        model: the model that was fitted.
        names: of the series, in the order in which they first came.
    """

    def __init__(
        self,
        model: Any,
        names: pd.Index,
        members: list[Member],
        fits: Fits,
        columns: Any,
        labels: Labels,
        traces: dict,
    ) -> None:
        self.model, self.names, self._members, self._fits = model, names, members, fits
        self._columns, self._labels, self._traces = panels.Columns(*columns), labels, traces
        self._space = Space({}, labels.shapes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traces": {}}

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def __getitem__(self, name: Any) -> Any:
        place = self.names.get_loc(name)
        if np.isnan(self._fits.log_likelihood[place]):
            raise ValueError(f"Series {name!r} has no estimates: {self.status.iloc[place]}")
        return self._result(place, with_bounds=True)

    def _result(self, place: int, with_bounds: bool = False) -> Any:
        """The bounds, which only a summary needs, take a call of the model's `parameters`."""
        (model, inputs, _), (values, errors, value, status) = self._members[place], self._fits
        params, std_errors = map(self._space.by_name, (values[place], errors[place]))
        estimate = Estimate(
            params, std_errors, value[place], values.shape[1], Status(status[place])
        )
        setup = Setup(model, inputs, self._traces)
        bounds: dict[str, np.ndarray] = {}
        if with_bounds:
            with computing("float64", None, 1, 1):
                bounds = model._bounds(setup) if model._knows_priors else {}
        return model._result(outcomes.estimated(setup, estimate, self._labels.axes, bounds))

    def _fingerprint(self) -> float:
        return self._result(self._fitted[0])._fingerprint() if len(self._fitted) else 0.0

    @property
    def _fitted(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self._fits.log_likelihood))

    @property
    def status(self) -> pd.Series:
        """How each search ended, or why there was none, in words."""
        pairs = zip(self._members, self._fits.status, strict=True)
        return pd.Series([own.problem or MESSAGES[code] for own, code in pairs], self.names)

    @property
    def converged(self) -> pd.Series:
        """For each series, whether its search ended at a local maximum."""
        return pd.Series(self._fits.status == Status.CONVERGED, self.names)

    @property
    def log_likelihood(self) -> pd.Series:
        """Of each series; NaN for one without estimates."""
        return pd.Series(self._fits.log_likelihood, self.names)

    def criteria(self) -> pd.DataFrame:
        """For choosing a model for each series.

        Returns:
            A row for each series, with its "aic" and "bic".
        """
        rows = [(own.aic, own.bic) for own in map(self._result, self._fitted)]
        return pd.DataFrame(rows, self.names[self._fitted], ["aic", "bic"]).reindex(self.names)

    def summary(self) -> pd.DataFrame:
        """The estimates.

        Returns:
            A row for each series, with them, its "log_likelihood", "converged" and "status".
        """
        (dims, coords), columns = self._labels.axes, dict[str, Any]()
        for name, own in self._space.by_name(self._fits.values).items():
            sizes = zip(dims.get(name, ()), own.shape[1:], strict=True)
            axes = [coords.get(dim, range(size)) for dim, size in sizes if "series" not in dim]
            columns |= dict(
                zip(tables.labels(name, axes), own.reshape(len(own), -1).T, strict=True)
            )
        facts = {name: getattr(self, name) for name in ("log_likelihood", "converged", "status")}
        return pd.DataFrame(columns, self.names).assign(**facts)

    def __repr__(self) -> str:
        return f"{self.model!r} on {len(self)} series, of which {self.converged.sum()} converged"

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary().to_string(float_format='{:.4g}'.format, max_rows=20)}"

    def forecast(self, steps: int, *, prob: float = 0.9, **known: Any) -> pd.DataFrame:
        """Bands for each series, from its own last date.

        Args:
            steps: how many periods.
            prob: the probability between "lower" and "upper".
            **known: the future `regressors`, `exposure` or `trials`: a long frame like the data, a
                dict by the series' names, or one value for all.

        Returns:
            A table indexed by (id, time), with columns "mean", "sd", "lower" and "upper". It warns
            of series that have no estimates, whose rows are NaN.
        """
        steps, parts = as_count("steps", steps), np.full((len(self), steps, 4), np.nan)
        check_options("forecast", known, self.model._data_options)
        with _first_usable(self._members).inputs.reading_dates():
            each = {k: panels.for_each(k, v, self.names, self._columns) for k, v in known.items()}
        following: dict[int, pd.Index] = {}
        for first in range(0, len(self._fitted), _CHUNK):
            places = self._fitted[first : first + _CHUNK]
            results, futures = list(map(self._result, places)), []
            for place, result in zip(places, results, strict=True):
                if (key := id(result.data.index)) not in following:
                    following[key] = calendars.following(result.data.index, steps)
                options = {name: values[place] for name, values in each.items()}
                futures.append(result._continued(following[key], options))
            bands = results[0]._bands_of_many(results, futures, prob)
            parts[places] = np.array(bands)[:, :4, :, 0].swapaxes(1, 2)
        if lacking := len(self) - len(self._fitted):
            frames.warn(f"{lacking} series have no estimates, and so no forecast. See status.")
        places = np.array([i for i, own in enumerate(self._members) if own.inputs is not None])
        index = panels.future_index(
            self.names[places], [self._members[i].inputs.frame.index for i in places], steps
        )
        names = [self._columns.id or "id", self._columns.time or "time"]
        return pd.DataFrame(parts[places].reshape(-1, 4), index.set_names(names), _COLUMNS)

    def save(self, path: str | os.PathLike) -> None:
        """Writes a netCDF file that `jaxssm.models.load` opens.

        Args:
            path: of the file.
        """
        usable = [own for own in self._members if own.inputs is not None]
        indexes = {id(own.inputs.frame.index): own.inputs.frame.index for own in usable}
        models = {id(own.model): own.model for own in usable}
        rows = {"y": [own.inputs.frame.to_numpy() for own in usable]}
        sources = _first_usable(self._members).inputs.sources
        for i, key in enumerate(sources):
            rows[f"known_{i}"] = [member.inputs.known[key] for member in usable]
        data = {name: np.concatenate(own) for name, own in rows.items()}
        numbers = {key: i for own in (indexes, models) for i, key in enumerate(own)}
        members = [
            [
                own.problem,
                *(
                    [numbers[id(own.inputs.frame.index)], numbers[id(own.model)]]
                    if own.inputs
                    else []
                ),
            ]
            for own in self._members
        ]
        description = self.model._description() | {
            "index": pd.RangeIndex(0),
            "batch": {
                "names": self.names,
                "columns": list(self._columns),
                "members": members,
                "indexes": list(indexes.values()),
                "models": [model._description().get("settings") for model in models.values()],
                "labels": self._labels,
                "sources": {
                    k: x._replace(rows=x.rows._replace(values=0, labels=None))
                    for k, x in sources.items()
                },
                "reaching": [_reaching(member) for member in usable],
            },
            "date_forms": dict(usable[0].inputs.date_forms),
        }
        if "user" in description and "fingerprint" not in description:
            description["fingerprint"] = self._fingerprint()
        groups = {"observed_data": data, "estimate": self._fits._asdict()}
        storage.save(
            path, {k: idata.dataset(v, {}, {}, ()) for k, v in groups.items()}, description
        )


def _reaching(member: Member) -> dict:
    """The sources that have more rows than the data, unless the model holds them itself."""
    frame, held = member.inputs.frame, member.model._sources(member.inputs.frame.columns)
    return {
        key: source
        for key, source in member.inputs.sources.items()
        if (key not in held or source.persists) and source.rows.values.shape[:1] > (len(frame),)
    }


def loaded(model: Any, groups: storage.Groups, description: dict[str, Any]) -> ModelBatch:
    """`model` is that of the whole batch."""
    saved, data = (
        description["batch"],
        {str(k): v.values for k, v in groups["observed_data"].items()},
    )
    models = [model] * len(saved["models"])
    if hasattr(model, "_from_settings"):  # A ready-made model holds each series' regressors.
        models = [model._from_description(description | {"settings": x}) for x in saved["models"]]
    y = data.pop("y")
    if "sources" in saved:
        data = {key: data[f"known_{i}"] for i, key in enumerate(saved["sources"])}
    members, first, reaching = [], 0, iter(saved.get("reaching", ()))
    for name, (problem, *numbers) in zip(saved["names"], saved["members"], strict=True):
        if not numbers:
            members.append(Member(None, None, problem))
            continue
        index, member_model = saved["indexes"][numbers[0]], models[numbers[1]]
        span = slice(first, first := first + len(index))
        frame = pd.DataFrame(y[span], index, panels.column_of(name))
        known = {key: rows[span] for key, rows in data.items()}
        sources = {
            key: (source_name, (known[key], index, columns), *options)
            for key, (source_name, (_, _, columns), *options) in saved.get("sources", {}).items()
        }
        sources |= member_model._sources(frame.columns) | next(reaching, {})
        members.append(
            Member(
                member_model,
                restored(frame, known, sources, description.get("date_forms", {})),
                problem,
            )
        )
    fits = Fits(*(groups["estimate"][name].values for name in Fits._fields))
    traces: dict = {}
    if "labels" in saved:
        labels = Labels(saved["labels"][0], Axes(*saved["labels"][1]))
    else:
        labels = Labels.of(_first_usable(members), traces)
    return ModelBatch(model, saved["names"], members, fits, saved["columns"], labels, traces)


def _member(
    model: Any, table: Any, options: dict[str, Any], date_forms: dict, spans: dict, traces: dict
) -> Member:
    if isinstance(table, Exception):
        return Member(None, None, str(table))
    inputs, (model, _, options) = None, model._taking(table, options)
    try:
        inputs = model._aligned(table, options)._replace(date_forms=date_forms)
        if len(seen := np.flatnonzero(~np.isnan(inputs.frame.to_numpy()[:, 0]))):
            inputs = inputs.rows(slice(seen[0], seen[-1] + 1), spans)
        model._task(Setup(model, inputs := model._checked(inputs), traces), {})
    except ValueError as error:
        return Member(model, inputs, str(error))
    return Member(model, inputs)


def fit_each(
    model: Any,
    panel: panels.Panel,
    date_forms: dict[str, int],
    most: int,
    chunk_size: int | None,
    checkpoint: Any,
    progress_bar: bool,
    device: Any,
) -> ModelBatch:
    spans: dict = {}
    traces: dict = {}
    chosen = devices.resolve(device)[0]
    with computing("float64", chosen, 1, 1):
        pairs = zip(panel.tables, panel.known, strict=True)
        members = [
            _member(model, table, options, date_forms, spans, traces) for table, options in pairs
        ]
    if all(member.problem for member in members):
        raise ValueError(f"No series can be fitted. For {panel.names[0]!r}: {members[0].problem}")
    first = _first_usable(members)
    shapes = (labels := Labels.of(first, traces)).shapes
    blank = np.full(sum(map(math.prod, shapes.values())), np.nan)
    like = Fits(blank, blank, np.float64("nan"), np.int32(Status.INVALID_START))  # type: ignore[arg-type]

    def work(index: np.ndarray) -> Fits:
        fits = Fits(*(np.repeat([own], len(index), axis=0) for own in like))
        usable = [i for i, place in enumerate(index) if not members[place].problem]
        with computing("float64", chosen, 1, 1):
            chunk = [members[index[i]] for i in usable]
            setups = [Setup(member.model, member.inputs, traces) for member in chunk]
            tasks = [setup.model._task(setup, {}) for setup in setups]
            for i, found in zip(usable, first.model._estimates(tasks, most), strict=True):
                if found.status != Status.INVALID_START and np.isfinite(found.log_likelihood):
                    fits.values[i], fits.errors[i] = (
                        joined(own) if own else blank for own in found[:2]
                    )
                    fits.log_likelihood[i], fits.status[i] = found.log_likelihood, found.status
        return fits

    def program() -> tuple:
        setup, description = Setup(first.model, first.inputs, traces), model._description()
        bounds = model._bounds(setup)
        if "user" not in description:
            given = {name: bounds.get(f"{name}_bounds") for name in description["priors"]}
            return repr(model), jax.tree.leaves((description["settings"], given))
        traced = identity(state_programs.log_likelihood, setup.specification.problem(), setup.start)
        return traced, bounds

    data = [
        own.inputs and (own.inputs.frame.to_numpy(), list(own.inputs.known.values()))
        for own in members
    ]
    size = _CHUNK if chunk_size is None else as_count("chunk_size", chunk_size)
    with jax.enable_x64(True):
        fits = run_chunks(
            Job(work, like, len(members), program, (data, most)),
            size,
            checkpoint,
            progress_bar,
            False,
        )
    batch = ModelBatch(model, panel.names, members, fits, panel.columns, labels, traces)
    if not (converged := batch.converged).all():
        name = converged.idxmin()
        message = f"{np.sum(~converged)} of {len(batch)} series have not converged. See status."
        warnings.warn(f"{message} For {name!r}: {batch.status[name]}", RuntimeWarning, stacklevel=3)
    return batch
