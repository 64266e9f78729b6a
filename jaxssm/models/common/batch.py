"""A ready-made model, fitted by maximum likelihood to each of many series."""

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
from jaxssm.labelled import frames, idata, panels, storage
from jaxssm.models.common import tables
from jaxssm.models.common.fit import Estimate, Inputs, computing
from jaxssm.native import devices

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


class ModelBatch(Mapping):
    """The result of a model's `fit_mle_batch`. `batch[name]` is one series' `LikelihoodResult`.

    Attributes:
        model: the model that was fitted.
        names: of the series, in the order in which they first came.
    """

    def __init__(
        self, model: Any, names: pd.Index, members: list[Member], fits: Fits, columns: Any
    ) -> None:
        self.model, self.names, self._members, self._fits = model, names, members, fits
        self._columns = panels.Columns(*columns)
        self._first = next(own for own in members if not own.problem)
        self._space = Space({}, self._first.model._shapes(self._first.inputs))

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
        return self._result(place)

    def _result(self, place: int) -> Any:
        (model, inputs, _), (values, errors, value, status) = self._members[place], self._fits
        own = map(self._space.by_name, (values[place], errors[place]))
        found = Estimate(*own, value[place], values.shape[1], Status(status[place]))  # type: ignore[call-arg, arg-type]
        return model._estimate(inputs, found)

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
        model, inputs, _ = self._first
        (dims, coords), columns = model._axes(inputs.frame), dict[str, Any]()
        for name, own in self._space.by_name(self._fits.values).items():
            sizes = zip(dims[name], own.shape[1:], strict=True)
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
        check_options("forecast", known, ("regressors", *self.model._data_options))
        each = {k: panels.for_each(k, v, self.names, self._columns) for k, v in known.items()}
        for first in range(0, len(self._fitted), _CHUNK):
            places = self._fitted[first : first + _CHUNK]
            options = [{name: own[place] for name, own in each.items()} for place in places]
            parts[places] = self._bands(list(map(self._result, places)), steps, prob, options)
        if lacking := len(self) - len(self._fitted):
            frames.warn(f"{lacking} series have no estimates, and so no forecast. See status.")
        places = np.array([i for i, own in enumerate(self._members) if own.inputs is not None])
        index = panels.future_index(
            self.names[places], [self._members[i].inputs.frame.index for i in places], steps
        )
        names = [self._columns.id or "id", self._columns.time or "time"]
        return pd.DataFrame(parts[places].reshape(-1, 4), index.set_names(names), _COLUMNS)

    def _bands(self, results: list[Any], steps: int, prob: float, options: list[dict]) -> Any:
        if (moments := self.model._forecasts(results, steps, options)) is None:
            pairs = zip(results, options, strict=True)
            return [own.forecast(steps, prob=prob, **more)[_COLUMNS] for own, more in pairs]
        mean, var = np.swapaxes(moments, 0, 1)
        lower, upper, _ = tables.normal_levels(mean, var, prob)
        return np.stack([mean, np.sqrt(var), lower, upper], axis=-1)

    def save(self, path: str | os.PathLike) -> None:
        """Writes a netCDF file that `jaxssm.models.load` opens.

        Args:
            path: of the file.
        """
        usable = [own for own in self._members if own.inputs is not None]
        indexes = {id(own.inputs.frame.index): own.inputs.frame.index for own in usable}
        models = {id(own.model): own.model for own in usable}
        rows = {"y": [own.inputs.frame.to_numpy() for own in usable]}
        rows |= {k: [own.inputs.known[k] for own in usable] for k in self._first.inputs.known}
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
                "models": [own._settings() for own in models.values()],
            },
        }
        groups = {"observed_data": data, "estimate": self._fits._asdict()}
        storage.save(
            path, {k: idata.dataset(v, {}, {}, ()) for k, v in groups.items()}, description
        )


def loaded(model: Any, groups: storage.Groups, description: dict[str, Any]) -> ModelBatch:
    """`model` is that of the whole batch."""
    own, data = description["batch"], {str(k): v.values for k, v in groups["observed_data"].items()}
    models, members, first = list(map(model._from_settings, own["models"])), [], 0
    for other in models:
        other._lost_priors = model._lost_priors
    for name, (problem, *numbers) in zip(own["names"], own["members"], strict=True):
        if not numbers:
            members.append(Member(None, None, problem))
            continue
        index = own["indexes"][numbers[0]]
        rows, first = (
            {k: v[first : first + len(index)] for k, v in data.items()},
            first + len(index),
        )
        frame = pd.DataFrame(rows.pop("y"), index, panels.column_of(name))
        members.append(Member(models[numbers[1]], Inputs(frame, rows), problem))
    fits = Fits(*(groups["estimate"][name].values for name in Fits._fields))
    return ModelBatch(model, own["names"], members, fits, own["columns"])


def _member(model: Any, table: Any, known: dict[str, Any], spans: dict) -> Member:
    if isinstance(table, Exception):
        return Member(None, None, str(table))
    inputs, known = None, dict(known)
    if "regressors" in known:
        model = model._with_regressors(known.pop("regressors"))
    try:
        inputs = model._aligned(table, **known)
        if len(seen := np.flatnonzero(~np.isnan(inputs.frame.to_numpy()[:, 0]))):
            inputs = inputs.rows(slice(seen[0], seen[-1] + 1), spans)
        model._problem(inputs := model._checked(inputs))
    except ValueError as error:
        return Member(model, inputs, str(error))
    return Member(model, inputs)


def fit_each(
    model: Any,
    panel: panels.Panel,
    most: int,
    chunk_size: int | None,
    checkpoint: Any,
    progress_bar: bool,
    device: Any,
) -> ModelBatch:
    spans: dict = {}
    members = [_member(model, *own, spans) for own in zip(panel.tables, panel.known, strict=True)]
    if (first := next((own for own in members if not own.problem), None)) is None:
        raise ValueError(f"No series can be fitted. For {panel.names[0]!r}: {members[0].problem}")
    shapes, chosen = first.model._shapes(first.inputs), devices.resolve(device)[0]
    blank = np.full(sum(map(math.prod, shapes.values())), np.nan)
    like = Fits(blank, blank, np.float64("nan"), np.int32(Status.INVALID_START))  # type: ignore[arg-type]

    def work(index: np.ndarray) -> Fits:
        fits = Fits(*(np.repeat([own], len(index), axis=0) for own in like))
        usable = [i for i, place in enumerate(index) if not members[place].problem]
        with computing("float64", chosen, 1, 1):
            problems = [
                own.model._problem(own.inputs) for own in (members[index[i]] for i in usable)
            ]
            for i, found in zip(usable, first.model._solved(problems, {}, most), strict=True):
                if found.status != Status.INVALID_START and np.isfinite(found.log_likelihood):
                    fits.values[i], fits.errors[i] = (
                        joined(own) if own else blank for own in found[:2]
                    )
                    fits.log_likelihood[i], fits.status[i] = found.log_likelihood, found.status
        return fits

    def program() -> tuple:
        return repr(model), jax.tree.leaves((model._settings(), model._bounds()))

    data = [own.inputs and (own.inputs.frame.to_numpy(), own.inputs.known) for own in members]
    size = _CHUNK if chunk_size is None else as_count("chunk_size", chunk_size)
    with jax.enable_x64(True):
        fits = run_chunks(
            Job(work, like, len(members), program, (data, most)),
            size,
            checkpoint,
            progress_bar,
            False,
        )
    batch = ModelBatch(model, panel.names, members, fits, panel.columns)
    if not (converged := batch.converged).all():
        name = converged.idxmin()
        message = f"{np.sum(~converged)} of {len(batch)} series have not converged. See status."
        warnings.warn(f"{message} For {name!r}: {batch.status[name]}", RuntimeWarning, stacklevel=3)
    return batch
