"""Maximum likelihood for one data set."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.constraints import Constraint

from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import (
    Likelihood,
    cut_to,
    likelihood_of,
    padded_regressors,
    shared_build,
    staged_build,
)
from jaxssm.fit.objective import Data, HostObjective, Target
from jaxssm.fit.optimizer import DeviceSearch, as_structure, search_one
from jaxssm.fit.result import MLEResult
from jaxssm.fit.search import Found, search_from_host
from jaxssm.fit.space import Params, checked_parameters, joined
from jaxssm.fit.verdict import Status
from jaxssm.inference.checks import as_count, checked_data
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.labelled.batches import rows_for
from jaxssm.native import axes, devices
from jaxssm.native.platform import by_platform
from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.lengths import padded
from jaxssm.programs.trees import is_traced, join, namespace, split, to_device
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian

if TYPE_CHECKING:
    import optax

Build = Callable[..., LinearGaussian | NonGaussian]


def as_limit(max_iterations: Any) -> int:
    return min(as_count("max_iterations", max_iterations), 2**31 - 1)


def maximise(
    target: Target,
    data: Data,
    start: Any,
    most: int,
    optimizer: Any = None,
    continuous: bool = True,
) -> Found:
    """One search on the device in use: from the host, unless it is traced or has an optimizer.

    Args:
        data: y, (T, n), and whatever else the target takes.
        start: the constrained starting values, as a vector.
    """
    eager, data = is_eager(target, data, start), (data[0].astype(jnp.result_type(float)), *data[1:])
    if eager and optimizer is None:
        objective = HostObjective(target, take(data, None), start[None], continuous=continuous)
        return take(search_from_host(objective, most), 0)
    settings = DeviceSearch(target, as_structure(optimizer), np.int32(most), continuous)
    if eager:
        return jax.device_get(run(search_one, settings, start, data))
    if not axes.is_mapped():
        return run(search_one, settings, start, data)
    # optax's line search does not keep track of the axes of a `shard_map`, so it is not shown them.
    arrays, structure = split((settings, start, data))

    def search(*arrays: Any) -> Found:
        return search_one(*join(structure, iter(arrays)))

    return by_platform(search, search, *map(jnp.asarray, arrays))


def _model_at(build: Build, params: Params, *regressors: Any) -> Any:
    return build(params, *regressors)


def fit_mle(
    build: Build,
    y: Any,
    init: Mapping[str, Any],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    regressors: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 2000,
    method: str = "auto",
    device: Any = None,
) -> MLEResult:
    """Maximises the log-likelihood. Warns if it does not converge. It works under `jit` and `vmap`.

    The starting values need not be near the answer or on the scale of the data. The maximum
    found is a local one. A later fit of the same model compiles nothing, whatever its data, its
    starting values and its regressors. An array over time that `build` closes over costs a
    compilation for each length of the data, so pass it in `regressors`.

    Args:
        build: takes a dict of parameters and returns the model.
        y: (T, n), or (T,) for one series. NaN is a missing value.
        init: the starting value of each parameter: a number or an array.
        constraints: a NumPyro constraint for each parameter that is not free on the real line.
        regressors: an array with a row for each period, or a dict of them. `build` then gets them
            as its second argument. A DataFrame becomes a dict of its columns, and is matched to a
            labelled y by its dates.
        optimizer: any optax optimiser, in place of BFGS. It works on the unconstrained parameters
            in units of about a standard error, so a learning rate near 0.1 suits data of any scale.
        max_iterations: the most steps of the optimiser.
        method: as for `log_likelihood`.
        device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" leaves a small model on the CPU.

    Returns:
        The estimates, their standard errors and the verdict.

    Example:
        >>> import jaxssm, numpyro.distributions as dist
        >>> def build(params):
        ...     return jaxssm.components.Level(params["drift"]).build(obs_var=params["noise"])
        >>> init = {"noise": 1.0, "drift": 1.0}
        >>> positive = dict.fromkeys(init, dist.constraints.positive)
        >>> fit = jaxssm.fit_mle(build, jaxssm.datasets.nile(), init, constraints=positive)
        >>> print(f"{fit.log_likelihood:.2f}", bool(fit.converged))
        -633.46 True
    """
    most, (params, space) = as_limit(max_iterations), checked_parameters(init, constraints)
    others = () if regressors is None else (rows_for(y, regressors),)
    staged, like = staged_build(build, method, params, *others)
    given, y = y, checked_data(like, y, any_kind=True)
    if not is_traced(y) and np.isnan(y).all():
        raise ValueError("y has no observed value to fit.")
    periods = namespace(y).sum(~namespace(y).isnan(y).all(axis=1))
    eager, start = is_eager(staged, y, params, space, others), joined(params)
    with jax.default_device(devices.for_one_fit(device, like.num_series, like.num_states)):
        target, data = Likelihood(staged, space, method), (y, *others)
        if eager:
            staged, length = shared_build(build, (staged, like), method, len(y), params, *others)
            target = likelihood_of(staged, space, method)
            data = padded(y, length, np.nan), *padded_regressors(others, len(y), length)
        found = maximise(target, data, start, most, optimizer, isinstance(like, LinearGaussian))
        if eager and found.status == Status.INVALID_START:
            first_model = build(*jax.tree.map(to_device, (params, *others)))
            log_likelihood(first_model, given, method=method)  # raises, with the cause
        values, errors = (
            {name: to_device(own[name].astype(start.dtype)) for name in init}
            for own in map(space.by_name, (found.values, found.errors))
        )
        model = cut_to(run(_model_at, staged, values, *data[1:]), like)
    facts = {
        "log_likelihood": -found.search.loss,
        "converged": found.status == Status.CONVERGED.value,
        "num_iterations": found.search.iterations,
        "num_periods": periods,
        "_status": found.status,
    }
    if eager:
        facts = {name: value.item() for name, value in facts.items()}
    result = MLEResult(values, errors, model=model, num_params=len(found.search.x), **facts)
    if eager and not result.converged:
        warnings.warn(f"fit_mle has {result.message}.", RuntimeWarning, stacklevel=2)
    return result
