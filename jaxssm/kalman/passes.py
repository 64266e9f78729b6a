"""Runs the scans' two passes for a method: chooses the rows that the filter takes, and its start.

Some of those choices depend on traced values, and change the shapes of arrays. So `with_plan`,
`with_start` and `with_forward` do not return their choice. They take the remaining work as a
function, and call it in each branch.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import backward, parallel
from jaxssm.kalman.backward import Adjoint, Smoothed
from jaxssm.kalman.filter import FilterHistory, ObservationRows, run_filter
from jaxssm.kalman.reduce import is_stiff, original_rows, reduce_rows
from jaxssm.kalman.start import (
    DeltaPosterior,
    Start,
    integrate_delta,
    is_vague,
    make_start,
    natural_information,
)
from jaxssm.linalg.branch import run_general_if
from jaxssm.spec.system import System, has_valid_covariances, is_full

T = TypeVar("T")


class FilterPlan(NamedTuple):
    """The rows that the filter takes, and how it takes them."""

    original_rows: ObservationRows
    rows: ObservationRows
    omitted_deviance: Array  # the part of −2 log-likelihood that `rows` leave out
    is_sequential: bool  # whether a period's rows are taken one at a time
    is_reduced: bool  # whether `rows` are decorrelated or collapsed, as in reduce.py
    is_collapsed: bool
    is_parallel: bool = False  # whether the passes are those of parallel.py


class ForwardPass(NamedTuple):
    """All that the forward pass gives."""

    start: Start
    history: FilterHistory
    delta: DeltaPosterior
    log_likelihood: Array  # NaN if the model is not valid


def direct_method(system: System) -> str:
    """Returns the method that transforms no rows and, for diagonal noise, forms no n × n matrix."""
    return "kalman" if is_full(system.obs_noise) else "univariate"


def fastest_method(system: System) -> str:
    """Returns the method that "auto" stands for in the scans."""
    _, n, m = system.sizes
    return "collapsed" if n > 2 * m else direct_method(system)


def make_plan(system: System, method: str) -> FilterPlan:
    """Returns the plan of the method "kalman", "univariate" or "collapsed"."""
    rows = untransformed_rows = original_rows(system)
    omitted_deviance = jnp.zeros((), system.y.dtype)
    is_collapsed = method == "collapsed"
    is_reduced = is_collapsed or (method == "univariate" and is_full(system.obs_noise))
    if is_reduced:
        rows, omitted_deviance = reduce_rows(untransformed_rows, is_collapsed)
    is_sequential = method != "kalman"
    return FilterPlan(
        untransformed_rows, rows, omitted_deviance, is_sequential, is_reduced, is_collapsed
    )


def with_plan(system: System, method: str, work: Callable[[FilterPlan], T]) -> T:
    """Calls `work` on the method's plan. Series with next to no noise are not collapsed.

    Beside the public methods there is "direct". Derivatives ask for it, since the factors that
    reduce rows have no derivative where a rank is deficient.
    """
    if system.signed or method == "direct":
        method = direct_method(system)
    elif method == "auto":
        method = fastest_method(system)

    if method == "parallel":
        method_for_rows = "collapsed" if fastest_method(system) == "collapsed" else "kalman"
        return with_plan(
            system,
            method_for_rows,
            lambda plan: work(plan._replace(is_sequential=False, is_parallel=True)),
        )
    if method != "collapsed":
        return work(make_plan(system, method))
    return run_general_if(
        is_stiff(system),
        lambda: work(make_plan(system, direct_method(system))),
        lambda: work(make_plan(system, method)),
    )


def run_forward(system: System, plan: FilterPlan, start: Start) -> ForwardPass:
    """Runs the filter, integrates δ out, and adds up the log-likelihood.

    −2 log-likelihood is the sum of the deviance that the rows omit, that of δ's least squares,
    log |F| for each block's innovation covariance F, and log 2π for each observation.
    """
    if plan.is_parallel:
        history = parallel.run_filter(system, plan.rows, start)
    else:
        history = run_filter(system, plan.rows, start, plan.is_sequential)
    innovations = history.innovations
    signs = jnp.sign(innovations.scale) if system.signed else None
    delta = integrate_delta(start, innovations.values, innovations.loadings, signs)
    deviance = plan.omitted_deviance + delta.deviance
    deviance += 2 * jnp.sum(jnp.log(jnp.abs(innovations.scale)))
    num_observations = jnp.sum(plan.original_rows.is_observed, dtype=deviance.dtype)
    log_likelihood = -0.5 * (deviance + num_observations * float(np.log(2 * np.pi)))
    is_valid = has_valid_covariances(system) & jnp.isfinite(log_likelihood)
    if system.signed:
        # The states' precision has as many negative eigenvalues as these two counts differ by.
        num_negative_noises = jnp.sum(plan.rows.is_observed & (system.obs_noise[:, 0] < 0))
        num_negative_innovations = jnp.sum(innovations.scale < 0)
        is_valid &= num_negative_noises == num_negative_innovations
    return ForwardPass(start, history, delta, jnp.where(is_valid, log_likelihood, jnp.nan))


def run_backward(
    system: System,
    plan: FilterPlan,
    forward: ForwardPass,
    as_one_block: bool = False,
    diagonal_only: bool = False,
) -> tuple[Adjoint, Smoothed]:
    """Runs the backward pass. The results and options are those of `backward.run_backward`.

    The parallel pass ignores the options: it always has one block, and keeps the whole of N.
    """
    if plan.is_parallel:
        return parallel.run_backward(system, plan.rows, forward.history, forward.delta)
    return backward.run_backward(
        system, plan.rows, forward.history, forward.delta, as_one_block, diagonal_only
    )


def with_start(system: System, work: Callable[[Start], T]) -> T:
    """Calls `work` on the start, which carries a known covariance in δ only if it is vague."""
    information = natural_information(system)

    def run(split_vague: bool) -> T:
        return work(make_start(system, information, split_vague))

    if not system.given_cov:
        return run(split_vague=False)
    return run_general_if(
        is_vague(system, information),
        lambda: run(split_vague=True),
        lambda: run(split_vague=False),
    )


def with_forward(system: System, plan: FilterPlan, work: Callable[[ForwardPass], T]) -> T:
    """Calls `work` on the forward pass of a plan."""
    return with_start(system, lambda start: work(run_forward(system, plan, start)))
