"""Chooses how the scans run: which rows the filter takes, and how it starts."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import backward, parallel
from jaxssm.kalman.backward import Adjoint, Smoothed
from jaxssm.kalman.filter import Rows, Tape, run_filter
from jaxssm.kalman.reduce import is_stiff, plain_rows, reduce_rows
from jaxssm.kalman.start import Delta, Start, integrate, is_vague, make_start, natural_information
from jaxssm.linalg.branch import general_if
from jaxssm.spec.system import System, has_valid_covariances, is_full

T = TypeVar("T")


class Plan(NamedTuple):
    """The rows that the filter takes."""

    original: Rows
    rows: Rows
    deviance: Array  # the part of −2 log-likelihood that `rows` leave out
    sequential: bool
    reduced: bool
    collapsed: bool
    parallel: bool = False


class Forward(NamedTuple):
    start: Start
    tape: Tape
    delta: Delta
    log_likelihood: Array


def direct_method(system: System) -> str:
    """The method that transforms no rows and, for diagonal noise, forms no n × n matrix."""
    return "kalman" if is_full(system.obs_noise) else "univariate"


def fastest_method(system: System) -> str:
    _, n, m = system.sizes
    return "collapsed" if n > 2 * m else direct_method(system)


def make_plan(system: System, method: str) -> Plan:
    rows = original = plain_rows(system)
    deviance = jnp.zeros((), system.y.dtype)
    collapsed = method == "collapsed"
    reduced = collapsed or (method == "univariate" and is_full(system.obs_noise))
    if reduced:
        rows, deviance = reduce_rows(original, collapsed)
    return Plan(original, rows, deviance, method != "kalman", reduced, collapsed)


def with_plan(system: System, method: str, work: Callable[[Plan], T]) -> T:
    """Calls `work` on the method's plan. Series with next to no noise are not collapsed.

    Derivatives ask for "direct", since the factors that reduce rows have none where a rank is
    deficient.
    """
    method = "direct" if system.signed else method
    if method == "parallel":
        rows = "collapsed" if fastest_method(system) == "collapsed" else "kalman"
        return with_plan(
            system, rows, lambda plan: work(plan._replace(sequential=False, parallel=True))
        )
    if method in ("auto", "direct"):
        method = fastest_method(system) if method == "auto" else direct_method(system)
    if method != "collapsed":
        return work(make_plan(system, method))
    return general_if(
        is_stiff(system),
        lambda: work(make_plan(system, direct_method(system))),
        lambda: work(make_plan(system, method)),
    )


def run_forward(system: System, plan: Plan, start: Start) -> Forward:
    if plan.parallel:
        tape = parallel.run_filter(system, plan.rows, start)
    else:
        tape = run_filter(system, plan.rows, start, plan.sequential)
    values, loadings, _, _, scale = tape.innovations
    delta = integrate(start, values, loadings, jnp.sign(scale) if system.signed else None)
    deviance = plan.deviance + delta.deviance + 2 * jnp.sum(jnp.log(jnp.abs(scale)))
    value = -0.5 * (
        deviance + jnp.sum(plan.original.seen, dtype=deviance.dtype) * float(np.log(2 * np.pi))
    )
    valid = has_valid_covariances(system) & jnp.isfinite(value)
    if system.signed:  # The precision has as many negative eigenvalues as these counts differ by.
        valid &= jnp.sum(plan.rows.seen & (system.obs_noise[:, 0] < 0)) == jnp.sum(scale < 0)
    return Forward(start, tape, delta, jnp.where(valid, value, jnp.nan))


def run_backward(
    system: System, plan: Plan, forward: Forward, joint: bool = False, keeps_diagonal: bool = False
) -> tuple[Adjoint, Smoothed]:
    if plan.parallel:
        return parallel.run_backward(system, plan.rows, forward.tape, forward.delta)
    return backward.run_backward(
        system, plan.rows, forward.tape, forward.delta, joint, keeps_diagonal
    )


def with_start(system: System, work: Callable[[Start], T]) -> T:
    """Calls `work` on the start, which carries a known covariance in δ only if it is vague."""
    information = natural_information(system)

    def run(split: bool) -> T:
        return work(make_start(system, information, split))

    if not system.given_cov:
        return run(False)
    return general_if(is_vague(system, information), lambda: run(True), lambda: run(False))


def with_forward(system: System, plan: Plan, work: Callable[[Forward], T]) -> T:
    return with_start(system, lambda start: work(run_forward(system, plan, start)))
