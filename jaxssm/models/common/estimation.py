"""Maximum likelihood for a model, on one series or on many."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.aliases import AnyArray, ArrayInput, Params
from jaxssm.fit.batch_search import search_many
from jaxssm.fit.convergence import Status
from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import Likelihood
from jaxssm.fit.mle import maximise
from jaxssm.fit.objective import PerProblemLoss
from jaxssm.fit.plan import Workload
from jaxssm.fit.search import SearchResult
from jaxssm.fit.space import Space, check_starting_values, flatten_parameters
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.models.common import state_programs
from jaxssm.models.common.fit import Estimate, Setup
from jaxssm.models.common.parameter import build_parameter_space
from jaxssm.models.common.specification import Problem
from jaxssm.programs.cache import run
from jaxssm.programs.stacks import stack_by_structure
from jaxssm.spec.restricted import Restricted


class SearchTask(NamedTuple):
    """All that the search for one series' estimates needs."""

    problem: Problem
    space: Space
    start: Params
    workload: Workload

    def likelihood(self) -> Likelihood:
        """Returns the function to maximise. It holds no data, which are passed beside it."""
        return Likelihood(self.problem._replace(y=None), self.space)

    def start_vector(self) -> AnyArray:
        """Returns the starting values as one vector, at JAX's present precision."""
        return flatten_parameters(self.start).astype(jnp.result_type(float))


def starting_values(setup: Setup, init: Mapping[str, ArrayInput]) -> Params:
    """Returns the model's starting values, with those of the user's `init` in their place."""
    start = setup.start
    unknown_names = [name for name in init if name not in start]
    if unknown_names:
        raise ValueError(f"init names {unknown_names}, but the parameters are {list(start)}.")
    if not init:
        return start
    for name, user_start in init.items():
        try:
            start[name] = np.broadcast_to(user_start, start[name].shape)
        except ValueError:
            raise ValueError(
                f"init[{name!r}] has shape {np.shape(user_start)}: expected {start[name].shape}."
            ) from None
    checked_start, _ = check_starting_values(
        start, build_parameter_space(setup.parameters).constraints
    )
    return checked_start


def build_task(setup: Setup, init: Mapping[str, ArrayInput]) -> SearchTask:
    """Returns the search for a model on its data, from its own starting values and `init`."""
    specification = setup.specification
    if specification.layout.model_class is Restricted:
        raise TypeError("A Restricted model has no likelihood to maximise. Use fit.")
    problem = specification.problem(specification.padded_length(specification.periods))
    num_states = len(specification.layout.state_names)
    periods, num_series = problem.y.shape
    workload = Workload.of_sizes(1, periods, num_series, num_states, specification.is_gaussian)
    return SearchTask(
        problem, build_parameter_space(setup.parameters), starting_values(setup, init), workload
    )


def raise_likelihood_error(setup: Setup, params: Params) -> None:
    """Raises the error that says why there is no likelihood at these parameters, if the checks of
    the model and the data find one. Otherwise it returns."""
    specification = setup.specification
    problem = specification.problem()
    if specification.layout.is_plate:
        return
    model = problem(params)
    if not isinstance(model, Restricted):
        log_likelihood(model, specification.inputs.frame)  # It is called only for its checks.


def _to_estimate(space: Space, outcome: SearchResult) -> Estimate:
    """Returns the outcome of a search, with its vectors split by the parameters' names."""
    dtype = jnp.result_type(float)
    return Estimate(
        values=space.split_by_name(outcome.values.astype(dtype)),
        errors=space.split_by_name(outcome.std_errors.astype(dtype)),
        log_likelihood=-float(outcome.end_state.loss),
        num_params=len(outcome.end_state.x),
        status=Status(int(outcome.status)),
    )


def _fit_one(task: SearchTask, max_iterations: int) -> Estimate:
    """Maximises the likelihood of one series."""
    if not task.start:  # There may be no parameters, as in a regression of counts.
        maximum = float(run(state_programs.log_likelihood, task.problem, {}))
        status = Status.INVALID_START if np.isnan(maximum) else Status.CONVERGED
        return Estimate({}, {}, maximum, 0, status)
    data = (task.problem.y,)
    is_gaussian = task.workload.is_gaussian
    outcome = maximise(
        task.likelihood(), data, task.start_vector(), max_iterations, None, is_gaussian
    )
    return _to_estimate(task.space, outcome)


def run_search_tasks(tasks: list[SearchTask], max_iterations: int) -> list[Estimate]:
    """Maximises the likelihood of each task. Those that can share a program run side by side."""
    if len(tasks) <= 1 or not tasks[0].start:
        return [_fit_one(task, max_iterations) for task in tasks]
    likelihoods = [task.likelihood() for task in tasks]
    program_keys = []
    for task in tasks:
        _, is_logarithm = task.space.coordinate_flags()
        program_keys.append((task.problem.y.shape, is_logarithm.tobytes()))
    estimates_by_index: dict[int, Estimate] = {}
    for indices, template, arrays in stack_by_structure(likelihoods, program_keys):
        stack = [tasks[index] for index in indices]
        space = stack[0].space
        workload = stack[0].workload._replace(size=len(stack))
        data = np.stack([task.problem.y for task in stack]), arrays
        starts = np.stack([task.start_vector() for task in stack])
        outcomes = search_many(
            PerProblemLoss(template, space), data, starts, workload, max_iterations
        )
        for lane, index in enumerate(indices):
            estimates_by_index[index] = _to_estimate(space, take(outcomes, lane))
    return [estimates_by_index[index] for index in range(len(tasks))]
