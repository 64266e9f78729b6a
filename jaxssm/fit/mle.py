"""Maximum likelihood for one data set."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions.constraints import Constraint

from jaxssm.fit.curvature import Status, assess
from jaxssm.fit.minimize import minimize
from jaxssm.fit.parameters import Coordinates, Params, checked_parameters
from jaxssm.fit.probe import probe
from jaxssm.fit.result import MLEResult
from jaxssm.inference.checks import as_count, check_likelihood_method, checked_data
from jaxssm.inference.likelihood import log_likelihood, unchecked_log_likelihood
from jaxssm.labelled.digests import constants, digest
from jaxssm.native import devices
from jaxssm.spec.arrays import is_traced
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian

Build = Callable[[Params], LinearGaussian | NonGaussian]


@dataclasses.dataclass(frozen=True)
class _Builder:
    """A `build` function that equals another if they compute the same, so that a compiled fit
    is reused. Comparing the functions would miss a change to a global that one of them reads."""

    build: Build = dataclasses.field(compare=False)
    key: Any


def _builder(build: Build, init: Params) -> _Builder:
    traced = jax.jit(lambda params: build(params)).trace(init)
    if is_traced(list(constants(traced.jaxpr))):
        return _Builder(build, object())
    code = getattr(build, "__code__", None)
    return _Builder(build, (digest(traced), code, jax.tree.structure(traced.out_info)))


def search_for_maximum(
    build: Build,
    y: Array,
    init: Params,
    constraints: dict[str, Constraint],
    optimizer: optax.GradientTransformation | None,
    max_iterations: Array,
    method: str,
) -> MLEResult:
    coordinates = Coordinates(init, constraints)

    @jax.jit
    def loss(x: Array) -> Array:
        model = build(coordinates.constrain(x))
        return -unchecked_log_likelihood(model, y, method).astype(x.dtype)

    # Bring the variances to the scale of the data together, before any of them moves alone.
    one = jnp.ones((), coordinates.start.dtype)
    scale = probe(lambda s: loss(coordinates.rescaled_start(s)), loss(coordinates.start), one)
    start = coordinates.rescaled_start(scale.step)
    search = minimize(
        loss, start, scale.loss, optimizer or optax.lbfgs(memory_size=20), max_iterations
    )

    params = coordinates.constrain(search.x)
    status, errors = assess(loss, search, lambda x: ravel_pytree(coordinates.constrain(x))[0])
    return MLEResult(
        params=params,
        std_errors=ravel_pytree(params)[1](errors),
        log_likelihood=-search.loss,
        converged=status == Status.CONVERGED.value,
        model=build(params),
        num_iterations=search.iterations,
        num_periods=jnp.sum(jnp.any(~jnp.isnan(y), axis=1)),
        _status=status,
        num_params=len(start),
    )


@functools.partial(jax.jit, static_argnums=(0, 4, 6))
def _fit(builder: _Builder, *args: Any) -> MLEResult:
    return search_for_maximum(builder.build, *args)


def checked_model(model: Any, y: Any, method: str, optimizer: Any) -> tuple[Any, Array]:
    """What `build` returned and the data, checked against each other and the options."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}."
        )
    if not isinstance(model, LinearGaussian | NonGaussian):
        raise TypeError(
            f"build must return a LinearGaussian or a NonGaussian, not {type(model).__name__}."
        )
    check_likelihood_method(model, method)
    return model, checked_data(model, y, any_kind=True)


def fit_mle(
    build: Build,
    y: Any,
    init: Mapping[str, Any],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 2000,
    method: str = "auto",
    device: Any = None,
) -> MLEResult:
    """Maximises the log-likelihood, in one compiled loop. Warns if it does not converge.

    The starting values need not be near the answer or on the scale of the data. The maximum
    found is a local one.

    Args:
        build: takes a dict of parameters and returns the model.
        y: (T, n), or (T,) for one series. NaN is a missing value.
        init: the starting value of each parameter: a number or an array.
        constraints: a NumPyro constraint for each parameter that is not free on the real line.
        optimizer: any optax optimiser; L-BFGS by default. It works on the unconstrained
            parameters in units of about a standard error, so a learning rate near 0.1 suits
            data of any scale.
        max_iterations: the most steps of the optimiser.
        method: as for `log_likelihood`.
        device: "auto", "cpu", "gpu" or a `jax.Device`.
    """
    max_iterations = as_count("max_iterations", max_iterations)
    params, constraints = checked_parameters(init, constraints)
    first, y = checked_model(build(params), y, method, optimizer)
    if not is_traced(y) and jnp.isnan(y).all():
        raise ValueError("y has no observed value to fit.")

    limit = jnp.int32(min(max_iterations, 2**31 - 1))
    with devices.running_on(device):
        result = _fit(_builder(build, params), y, params, constraints, optimizer, limit, method)
    if is_traced(result):
        return result
    if result._status == Status.INVALID_START:
        log_likelihood(first, y, method=method)  # raises, with the cause
    scalars = ("log_likelihood", "converged", "num_iterations", "num_periods", "_status")
    result = dataclasses.replace(
        result,
        params={name: result.params[name] for name in init},
        std_errors={name: result.std_errors[name] for name in init},
        **{name: getattr(result, name).item() for name in scalars},
    )
    if not result.converged:
        warnings.warn(f"fit_mle has {result.message}.", RuntimeWarning, stacklevel=2)
    return result
