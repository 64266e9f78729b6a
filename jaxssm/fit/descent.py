"""Quasi-Newton steps from the host, for many problems at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxssm.fit.lanes import chosen, host_loop
from jaxssm.fit.objective import rounding

# The loss and its slope at x (lanes, size), for the problems with these indices.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MEMORY = 90  # steps that L-BFGS learns from
_PATIENCE = 4  # steps that gain no more than rounding error
_MOST_REFUSALS = 25  # in a row


class Metric(Protocol):
    """An estimate of the inverse Hessian, which learns from each step."""

    def times(self, slope: np.ndarray) -> np.ndarray: ...

    def updated(self, step: np.ndarray, change: np.ndarray, taken: np.ndarray) -> "Metric": ...


class Dense(NamedTuple):
    """BFGS."""

    inverse: np.ndarray  # (lanes, size, size)

    @classmethod
    def of_hessian(cls, hessian: np.ndarray) -> "Dense":
        """With every curvature counted by its size."""
        hessian = np.where(np.isfinite(hessian), hessian, 0)
        size = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
        size = np.where(size > 0, size, 1)[:, None]
        values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.mT) / size / size.mT)
        inverse = (vectors / np.maximum(np.abs(values), 1e-3)[:, None]) @ vectors.mT
        return cls(inverse / size / size.mT)

    def times(self, slope: np.ndarray) -> np.ndarray:
        return np.vecdot(self.inverse, slope[:, None])

    def updated(self, step: np.ndarray, change: np.ndarray, taken: np.ndarray) -> "Dense":
        product, moved = np.vecdot(step, change), self.times(change)
        weight = 0.5 + 0.5 * np.vecdot(change, moved) / product
        half = step[:, :, None] * ((weight[:, None] * step - moved) / product[:, None])[:, None]
        # Where the loss bends the wrong way, all that it shows is that the steps are too short.
        more, curved = half + half.mT, taken & (product > 0)
        if not curved.all():
            more = chosen(np, curved, more, self.inverse * taken[:, None, None])
        return Dense(self.inverse + more)


class Limited(NamedTuple):
    """L-BFGS, for one problem with thousands of coordinates in units of about a standard error."""

    steps: np.ndarray  # (1, kept, size), the newest last
    changes: np.ndarray
    products: np.ndarray  # (1, kept, kept): each step times each change that is no older

    @classmethod
    def identity(cls, size: int) -> "Limited":
        return cls(np.zeros((1, 0, size)), np.zeros((1, 0, size)), np.zeros((1, 0, 0)))

    def times(self, slope: np.ndarray) -> np.ndarray:
        """The two-loop recursion, with each loop as a triangular system."""
        (steps,), (changes,), (products,) = self
        if not len(steps):
            return slope
        weights = np.linalg.solve(products, steps @ slope[0])
        rest = (slope[0] - weights @ changes) * products[-1, -1] / (changes[-1] @ changes[-1])
        back = np.linalg.solve(products.T, np.diag(products) * weights - changes @ rest)
        return (rest + back @ steps)[None]

    def updated(self, step: np.ndarray, change: np.ndarray, taken: np.ndarray) -> "Limited":
        if not (taken & (np.vecdot(step, change) > 0)).item():
            return self
        kept = slice(1 - _MEMORY, None)
        steps = np.concatenate([self.steps[:, kept], step[None]], axis=1)
        products = np.pad(self.products[:, kept, kept], ((0, 0), (0, 1), (0, 1)))
        products[0, :, -1] = steps[0] @ change[0]
        return Limited(steps, np.concatenate([self.changes[:, kept], change[None]], 1), products)


class Descent(NamedTuple):
    index: Any
    x: np.ndarray
    loss: np.ndarray
    slope: np.ndarray
    metric: Any
    budget: np.ndarray  # the steps that it may still take
    step: np.ndarray  # the next to try
    gain: np.ndarray  # twice what the metric expects of its full step
    stalls: np.ndarray
    refusals: np.ndarray

    def has_ended(self, tolerance: float) -> np.ndarray:
        """By itself: at a minimum, or where it can get no further."""
        stuck = (self.stalls >= _PATIENCE) | (self.refusals >= _MOST_REFUSALS)
        return stuck | ~(self.gain > tolerance)


def descend(
    evaluate: Evaluate,
    index: np.ndarray,
    start: tuple[np.ndarray, np.ndarray, np.ndarray],
    metric: Metric,
    budget: np.ndarray,
    *,
    tolerance: float,
    eps: float,
    longest: Callable[[np.ndarray], Any] = lambda x: np.inf,
    report: Callable[[Descent], None] = lambda state: None,
) -> Descent:
    """Steps until the gain in sight is below `tolerance`. A step that gains too little is cut.

    Args:
        start: x, with the loss and the slope there.
        eps: of the numbers that the loss is computed in.
        longest: the longest step of each coordinate, from x.
        report: is told of each step, whether taken or refused.
    """

    def proposal(metric: Metric, x: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = metric.times(slope)
        excess = np.maximum(1, (np.abs(step) / longest(x)).max(axis=1, keepdims=True))
        return -step / excess, np.vecdot(step, slope)

    def iterate(old: Descent) -> Descent:
        loss, slope = evaluate(old.x + old.step, old.index)
        expected, change = np.vecdot(old.step, old.slope), loss - old.loss
        noise = rounding(old.loss, eps)
        taken = (change <= 1e-4 * expected + noise) & np.isfinite(loss + slope.sum(axis=1))
        metric, x = old.metric.updated(old.step, slope - old.slope, taken), old.x + old.step
        step, gain = proposal(metric, x, slope)
        stalls = (old.stalls + 1) * (change > -noise)
        new = Descent(
            old.index, x, loss, slope, metric, old.budget - 1, step, gain, stalls, 0 * stalls
        )
        if not taken.all():
            # The minimum of the parabola through both ends, within bounds.
            cut = np.fmin(np.fmax(0.5 * expected / (expected - change), 0.1), 0.5)
            kept = old._replace(step=cut[:, None] * old.step, refusals=old.refusals + 1)
            new = Descent(
                *(
                    a if a is metric else chosen(np, taken, a, b)
                    for a, b in zip(new, kept, strict=True)
                )
            )
        report(new)
        return new

    x, loss, slope = start
    zeros = np.zeros(len(x), int)
    first = Descent(
        index, x, loss, slope, metric, budget, *proposal(metric, x, slope), zeros, zeros
    )
    return host_loop(lambda s: ~s.has_ended(tolerance) & (s.budget > 0), iterate, first)
