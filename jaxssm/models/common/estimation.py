"""Maximum likelihood for a model, on one series or on many."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import Likelihood
from jaxssm.fit.many import search_many
from jaxssm.fit.mle import maximise
from jaxssm.fit.objective import Separate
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
from jaxssm.programs.stacks import stacks_of
from jaxssm.spec.restricted import Restricted


class Task(NamedTuple):
    """The search for one series."""

    problem: Problem
    space: Space
    start: Params
    workload: Workload


def starting_values(setup: Setup, init: Mapping[str, Any]) -> Params:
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


def build_task(setup: Setup, init: Mapping[str, Any]) -> Task:
    specification = setup.specification
    if specification.layout.kind is Restricted:
        raise TypeError("A Restricted model has no likelihood to maximise. Use fit.")
    problem = specification.problem(specification.length(specification.periods))
    states = len(specification.layout.state_names)
    periods, series = problem.y.shape
    workload = Workload.of_sizes(1, periods, series, states, specification.is_gaussian)
    return Task(problem, space_of(setup.parameters), starting_values(setup, init), workload)


def raise_cause(setup: Setup, start: Params) -> None:
    """Says why there is no likelihood at some parameters, if the model or the data can tell."""
    problem = setup.specification.problem()
    if not setup.specification.layout.is_plate and not isinstance(
        model := problem(start), Restricted
    ):
        log_likelihood(model, setup.specification.inputs.frame)


def _estimate(space: Space, search: Found) -> Estimate:
    values, errors = (x.astype(jnp.result_type(float)) for x in (search.values, search.errors))
    size, status = len(search.search.x), Status(int(search.status))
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
        task.space,
        maximise(target, data, _vector(task.start), most, None, task.workload.is_gaussian),
    )


def estimates(tasks: list[Task], most: int) -> list[Estimate]:
    """Series whose programs are the same are searched side by side."""
    if len(tasks) <= 1 or not tasks[0].start:
        return [_fit_one(task, most) for task in tasks]
    targets = [Likelihood(task.problem._replace(y=None), task.space) for task in tasks]
    kinds = [(task.problem.y.shape, task.space.kinds()[1].tobytes()) for task in tasks]
    results: dict[int, Estimate] = {}
    for places, template, arrays in stacks_of(targets, kinds):
        alike = [tasks[place] for place in places]
        space, workload = alike[0].space, alike[0].workload._replace(size=len(alike))
        data = np.stack([task.problem.y for task in alike]), arrays
        starts = np.stack([_vector(task.start) for task in alike])
        ends = search_many(Separate(template, space), data, starts, workload, most)
        results |= {place: _estimate(space, take(ends, i)) for i, place in enumerate(places)}
    return [results[place] for place in range(len(tasks))]
