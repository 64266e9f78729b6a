"""Maximum likelihood for a `Structural`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import Likelihood
from jaxssm.fit.many import lanes_for, search_many
from jaxssm.fit.mle import maximise
from jaxssm.fit.search import Found
from jaxssm.fit.space import Params, Space, checked_parameters, joined
from jaxssm.fit.verdict import Status
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.models.common.fit import Estimate
from jaxssm.models.structural.form import Form
from jaxssm.models.structural.parameters import Free
from jaxssm.programs.lengths import by_shape, padded, shared_count


class Problem(NamedTuple):
    form: Form
    free: dict[str, Free]
    y: np.ndarray


class _OfSeries(NamedTuple):
    """Makes the model of one series of a batch, which has its own arrays over time."""

    form: Form

    def __call__(self, values: Mapping[str, Any], own: tuple[list, Any]) -> Any:
        pairs = zip(self.form.arrays, own[0], strict=True)
        arrays = [shared | {"timed": timed} for shared, timed in pairs]
        return self.form._replace(arrays=arrays, sizes=own[1])(values)


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"init[{name!r}] has shape {np.shape(value)}: expected {shape}.") from None


def start_of(free: dict[str, Free], init: Mapping[str, Any]) -> tuple[Params, Space]:
    if unknown := [name for name in init if name not in free]:
        raise ValueError(f"init names {unknown}, but the parameters are {list(free)}.")
    return checked_parameters(
        {k: _spread(k, init.get(k, own.start), own.start.shape) for k, own in free.items()},
        {name: own.support for name, own in free.items()},
    )


def _estimate(space: Space, found: Found) -> Estimate:
    own = (space.by_name(x.astype(jnp.result_type(float))) for x in (found.values, found.errors))
    return Estimate(*own, -float(found.search.loss), len(found.search.x), Status(found.status))  # type: ignore[call-arg, arg-type]


def _alone(problem: Problem, init: Mapping[str, Any], most: int) -> Estimate:
    (form, free, y), length = problem, problem.form.length_for(len(problem.y))
    if not free and not init:  # as in a regression of counts
        return Estimate({}, {}, float(log_likelihood(form({}), y)), 0, Status.CONVERGED)
    start, space = start_of(free, init)
    target, rows = Likelihood(form.over(length), space), padded(y, length, np.nan)
    return _estimate(space, maximise(target, (rows,), joined(start), most, None, form.is_gaussian))


def estimates(problems: list[Problem], init: Mapping[str, Any], most: int) -> list[Estimate]:
    """For series of one model."""
    if len(problems) <= 1 or not problems[0].free:
        return [_alone(own, init, most) for own in problems]
    form, space = problems[0].form, start_of(problems[0].free, init)[1]
    target = Likelihood(
        _OfSeries(form._replace(arrays=[own | {"timed": {}} for own in form.arrays], sizes=None)),
        space,
    )

    def arrays(problem: Problem) -> tuple:
        own = problem.form.over(length := form.length_for(len(problem.y)))
        data = padded(problem.y, length, np.nan), ([a["timed"] for a in own.arrays], own.sizes)
        return joined({name: free.start for name, free in problem.free.items()}), data

    def alike(each: list[tuple]) -> list[Estimate]:
        starts, data = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        work = data[0].shape[1] * (form.num_states + 4) ** 2 * (1 if form.is_gaussian else 50)
        width = lanes_for(len(each), min(256, shared_count(2**23 // work)))
        found = search_many(target, data, starts, width, most, form.is_gaussian)
        return [_estimate(space, take(found, i)) for i in range(len(each))]

    return by_shape(alike, list(map(arrays, problems)))
