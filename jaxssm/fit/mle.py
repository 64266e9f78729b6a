"""Maximum likelihood for one data set."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.constraints import Constraint

from jaxssm.aliases import AnyArray, ArrayInput, DataInput, Params
from jaxssm.fit.convergence import Status
from jaxssm.fit.device_search import DeviceSearch, as_static_optimizer, search_one
from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import (
    BuildFunction,
    Likelihood,
    make_likelihood,
    pad_regressors,
    stage_build,
    stage_for_shared_length,
    trim_model,
)
from jaxssm.fit.objective import HostObjective, LossFunction, ProblemData
from jaxssm.fit.plan import Device
from jaxssm.fit.result import MLEResult
from jaxssm.fit.search import SearchResult, search_from_host
from jaxssm.fit.space import check_starting_values, flatten_parameters
from jaxssm.inference.checks import as_count, validate_observations
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.labelled.batches import align_regressors_to
from jaxssm.native import axes, devices
from jaxssm.native.platform import call_by_platform
from jaxssm.programs.cache import is_eager, run
from jaxssm.programs.lengths import pad_to_length
from jaxssm.programs.trees import array_namespace, is_traced, join_arrays, split_arrays, to_device
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian

if TYPE_CHECKING:
    import optax


def as_iteration_limit(max_iterations: int) -> int:
    """Checks a user's `max_iterations`, and returns it capped to what an int32 can hold."""
    return min(as_count("max_iterations", max_iterations), 2**31 - 1)


def maximise(
    loss_function: LossFunction,
    data: ProblemData,
    start: AnyArray,
    max_iterations: int,
    optimizer: "optax.GradientTransformation | None" = None,
    is_continuous: bool = True,
) -> SearchResult:
    """Runs one search on the device in use, and returns its result without an axis of lanes.

    The host steps the search, unless it is traced or has an optimizer.

    Args:
        data: y, (T, n), and whatever else the loss function takes.
        start: the constrained starting values, as a vector.
        is_continuous: whether y may be moved by a rounding error, to detect an exact fit.
    """
    runs_eagerly = is_eager(loss_function, data, start)
    y, *other_data = data
    data = (y.astype(jnp.result_type(float)), *other_data)
    if runs_eagerly and optimizer is None:
        lane_data, lane_start = jax.tree.map(lambda leaf: leaf[None], (data, start))
        objective = HostObjective(loss_function, lane_data, lane_start, is_continuous=is_continuous)
        return take(search_from_host(objective, max_iterations), 0)
    settings = DeviceSearch(
        loss_function, as_static_optimizer(optimizer), np.int32(max_iterations), is_continuous
    )
    if runs_eagerly:
        return jax.device_get(run(search_one, settings, start, data))
    if not axes.is_in_shard_map():
        return run(search_one, settings, start, data)
    # optax's line search does not keep track of the axes of a `shard_map`, so it is not shown them.
    arrays, structure = split_arrays((settings, start, data))

    def search(*arrays: jax.Array) -> SearchResult:
        return search_one(*join_arrays(structure, iter(arrays)))

    return call_by_platform(search, search, *map(jnp.asarray, arrays))


def _build_model(build: BuildFunction, params: Params, *regressors: object) -> AnyModel:
    return build(params, *regressors)


def fit_mle(
    build: BuildFunction,
    y: DataInput,
    init: Mapping[str, ArrayInput],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    regressors: DataInput | Mapping[str, DataInput] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 2000,
    method: str = "auto",
    device: Device = None,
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
        The estimates, their standard errors, and whether the search converged.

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
    max_iterations = as_iteration_limit(max_iterations)
    params, space = check_starting_values(init, constraints)
    # `build_args` is what `build` takes after the parameters: the regressors, or nothing.
    build_args = () if regressors is None else (align_regressors_to(y, regressors),)
    staged, model_shapes = stage_build(build, method, params, *build_args)
    observations = validate_observations(model_shapes, y, allow_any_model=True)
    if not is_traced(observations) and np.isnan(observations).all():
        raise ValueError("y has no observed value to fit: all of its values are missing (NaN).")
    xp = array_namespace(observations)
    num_observed_periods = xp.sum(~xp.isnan(observations).all(axis=1))
    runs_eagerly = is_eager(staged, observations, params, space, build_args)
    start = flatten_parameters(params)

    def to_params(vector: AnyArray) -> dict[str, jax.Array]:
        """Splits a vector into JAX arrays, in the order of `init`."""
        arrays = space.split_by_name(vector)
        return {name: to_device(arrays[name].astype(start.dtype)) for name in init}

    fit_device = devices.choose_for_one_fit(
        device, model_shapes.num_series, model_shapes.num_states
    )
    with jax.default_device(fit_device):
        if runs_eagerly:  # The data are padded, so that other lengths share the program.
            periods = len(observations)
            staged, length = stage_for_shared_length(
                build, (staged, model_shapes), method, periods, params, *build_args
            )
            likelihood = make_likelihood(staged, space, method)
            search_y: AnyArray = pad_to_length(observations, length, np.nan)
            search_args = pad_regressors(build_args, periods, length)
        else:
            likelihood = Likelihood(staged, space, method)
            search_y, search_args = observations, build_args
        is_gaussian = isinstance(model_shapes, LinearGaussian)
        outcome = maximise(
            likelihood, (search_y, *search_args), start, max_iterations, optimizer, is_gaussian
        )
        if runs_eagerly and outcome.status == Status.INVALID_START:
            first_model = build(*jax.tree.map(to_device, (params, *build_args)))
            log_likelihood(first_model, y, method=method)  # This raises an error with the cause.
        estimates = to_params(outcome.values)
        std_errors = to_params(outcome.std_errors)
        model = trim_model(run(_build_model, staged, estimates, *search_args), model_shapes)
    scalars = {
        "log_likelihood": -outcome.end_state.loss,
        "converged": outcome.status == Status.CONVERGED.value,
        "num_iterations": outcome.end_state.iterations,
        "num_periods": num_observed_periods,
        "_status": outcome.status,
    }
    if runs_eagerly:
        scalars = {name: scalar.item() for name, scalar in scalars.items()}
    fit = MLEResult(
        estimates, std_errors, model=model, num_params=len(outcome.end_state.x), **scalars
    )
    if runs_eagerly and not fit.converged:
        warnings.warn(f"fit_mle has {fit.message}.", RuntimeWarning, stacklevel=2)
    return fit
