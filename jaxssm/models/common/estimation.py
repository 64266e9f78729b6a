"""Maximum likelihood for a model, on one series or on many."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import Likelihood
from jaxssm.fit.many import search_many
from jaxssm.fit.mle import maximise
from jaxssm.fit.plan import Workload
from jaxssm.fit.search import Found
from jaxssm.fit.space import Params, Space, checked_parameters, joined
from jaxssm.fit.verdict import Status
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.models.common import state_programs
from jaxssm.models.common.fit import Estimate, Setup
from jaxssm.models.common.parameter import space_of
from jaxssm.models.common.specification import Problem
from jaxssm.programs.cache import run
from jaxssm.programs.trees import Keyed, join, split
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.restricted import Restricted


class Task(NamedTuple):
    """The search for one series.

    Attributes:
        work: about the multiplications of one likelihood.
    """

    problem: Problem
    space: Space
    start: Params
    is_gaussian: bool
    work: int


def start_from(setup: Setup, init: Mapping[str, Any]) -> Params:
    """The model's starting values, with those of `init` in their place."""
    start = setup.start
    if unknown := [name for name in init if name not in start]:
        raise ValueError(f"init names {unknown}, but the parameters are {list(start)}.")
    for name, value in init.items():
        try:
            start[name] = np.broadcast_to(value, start[name].shape)
        except ValueError:
            raise ValueError(
                f"init[{name!r}] has shape {np.shape(value)}: expected {start[name].shape}."
            ) from None
    return checked_parameters(start, space_of(setup.parameters).constraints)[0] if init else start


def task_of(setup: Setup, init: Mapping[str, Any]) -> Task:
    specification = setup.specification
    if specification.layout.kind is Restricted:
        raise TypeError("A Restricted model has no likelihood to maximise. Use fit.")
    problem = specification.problem(specification.length(specification.periods))
    work = len(problem.y) * (len(specification.layout.state_names) + 4) ** 2
    work *= 1 if specification.is_gaussian else 50
    space, start = space_of(setup.parameters), start_from(setup, init)
    return Task(problem, space, start, specification.is_gaussian, work)


def raise_cause(setup: Setup, start: Params) -> None:
    """Says why there is no likelihood at some parameters, if the model or the data can tell."""
    problem = setup.specification.problem()
    if not setup.specification.layout.is_plate and not isinstance(
        model := problem(start), Restricted
    ):
        log_likelihood(model, setup.specification.inputs.frame)


def _estimate(space: Space, search: Found) -> Estimate:
    values, errors = (x.astype(jnp.result_type(float)) for x in (search.values, search.errors))
    size, status = len(search.search.x), Status(search.status)
    return Estimate(
        space.by_name(values), space.by_name(errors), -float(search.search.loss), size, status
    )


def _vector(start: Params) -> np.ndarray:
    return joined(start).astype(jnp.result_type(float))


def _fit_one(task: Task, most: int) -> Estimate:
    if not task.start:  # as in a regression of counts
        value = float(run(state_programs.log_likelihood, task.problem, {}))
        return Estimate(
            {}, {}, value, 0, Status.INVALID_START if np.isnan(value) else Status.CONVERGED
        )
    target, data = Likelihood(task.problem._replace(y=None), task.space), (task.problem.y,)
    return _estimate(
        task.space, maximise(target, data, _vector(task.start), most, None, task.is_gaussian)
    )


class _OfSeries(NamedTuple):
    """Builds the model of one series of a batch.

    Attributes:
        shared: the arrays of a `Problem`, with None for those in which the series differ.
    """

    structure: Keyed
    shared: list[np.ndarray | None]

    def __call__(self, params: Params, differing: list[np.ndarray]) -> AnyModel:
        rest = iter(differing)
        arrays = (next(rest) if array is None else array for array in self.shared)
        return join(self.structure.value, arrays)(params)


def _fit_alike(
    tasks: list[Task], arrays: list[list], structure: Hashable, most: int
) -> list[Estimate]:
    shared, differing, first = [], [], tasks[0]
    for column in zip(*arrays, strict=True):
        stacked = None if all(array is column[0] for array in column) else np.stack(column)
        is_shared = stacked is None or (stacked == stacked[0]).all()
        shared.append(column[0] if is_shared else None)
        differing += [] if is_shared else [stacked]
    target = Likelihood(_OfSeries(Keyed(structure, structure), shared), first.space)
    data = np.stack([task.problem.y for task in tasks]), differing
    starts = np.stack([_vector(task.start) for task in tasks])
    workload = Workload(len(tasks), 1, first.work, first.is_gaussian)
    searches = search_many(target, data, starts, workload, most)
    return [_estimate(first.space, take(searches, i)) for i in range(len(tasks))]


def estimates(tasks: list[Task], most: int) -> list[Estimate]:
    """Series whose programs and bounds are the same are searched side by side."""
    if len(tasks) <= 1 or not tasks[0].start:
        return [_fit_one(task, most) for task in tasks]
    groups: dict[tuple, dict[int, list]] = {}
    for place, task in enumerate(tasks):
        arrays, structure = split(task.problem._replace(y=None))
        bounds = tuple(np.asarray(end).tobytes() for end in split(task.space.constraints)[0])
        shapes = task.problem.y.shape, *map(np.shape, arrays), *task.space.shapes.items()
        groups.setdefault((structure, shapes, bounds), {})[place] = arrays
    results: dict[int, Estimate] = {}
    for (structure, *_), members in groups.items():
        alike = [tasks[place] for place in members]
        results.update(
            zip(members, _fit_alike(alike, list(members.values()), structure, most), strict=True)
        )
    return [results[place] for place in range(len(tasks))]
