"""Quasi-Newton descents that the host steps, for many problems at once.

In the formulas, H is the estimate of the inverse Hessian, g the gradient, s a step, and y the
change of the gradient over that step.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from jaxssm.fit.lanes import loop_on_host, select_lanes
from jaxssm.fit.objective import rounding_error

# Takes x, (lanes, size), and the index of each lane's problem. Returns the loss and its gradient.
LossAndGradient: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_LBFGS_MEMORY = 90  # steps that L-BFGS learns from
_MAX_STALLS = 4  # steps in a row that gain no more than rounding error
_MAX_REFUSALS = 25  # steps in a row that are refused


class InverseHessian(Protocol):
    """An estimate of each lane's inverse Hessian, which learns from each step."""

    def multiply(self, gradient: np.ndarray) -> np.ndarray:
        """Returns H g, (lanes, size)."""

    def update(self, step: np.ndarray, gradient_change: np.ndarray, accepted: np.ndarray) -> Self:
        """Returns the estimate after a step. Only lanes whose step was `accepted` learn from it."""


InverseHessianT = TypeVar("InverseHessianT", bound=InverseHessian)


class BfgsInverse(NamedTuple):
    """The inverse Hessian of BFGS, as a full matrix."""

    matrix: np.ndarray  # (lanes, size, size)

    @classmethod
    def from_hessian(cls, hessian: np.ndarray) -> "BfgsInverse":
        """Inverts a Hessian, (lanes, size, size), after making it positive definite.

        It is scaled to a unit diagonal, and each eigenvalue is replaced by its absolute value, or
        by 0.001 if that is larger.
        """
        hessian = np.where(np.isfinite(hessian), hessian, 0)
        scale = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
        scale = np.where(scale > 0, scale, 1)[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(0.5 * (hessian + hessian.mT) / scale / scale.mT)
        curvatures = np.maximum(np.abs(eigenvalues), 1e-3)
        inverse = (eigenvectors / curvatures[:, None]) @ eigenvectors.mT
        return cls(inverse / scale / scale.mT)

    def multiply(self, gradient: np.ndarray) -> np.ndarray:
        return np.vecdot(self.matrix, gradient[:, None])

    def update(
        self, step: np.ndarray, gradient_change: np.ndarray, accepted: np.ndarray
    ) -> "BfgsInverse":
        """Returns H + A + A', with A = s (w s − H y)' / s'y and w = (1 + y'H y / s'y) / 2."""
        curvature = np.vecdot(step, gradient_change)
        predicted_step = self.multiply(gradient_change)
        weight = 0.5 + 0.5 * np.vecdot(gradient_change, predicted_step) / curvature
        right_factor = (weight[:, None] * step - predicted_step) / curvature[:, None]
        half_correction = step[:, :, None] * right_factor[:, None]
        correction = half_correction + half_correction.mT
        is_informative = accepted & (curvature > 0)
        if not is_informative.all():
            # Where the loss bends the wrong way, all that an accepted step shows is that the steps
            # are too short, so H doubles. After a refused step it stays as it is.
            doubling = self.matrix * accepted[:, None, None]
            correction = select_lanes(np, is_informative, correction, doubling)
        return BfgsInverse(self.matrix + correction)


class LbfgsInverse(NamedTuple):
    """The inverse Hessian of L-BFGS, which is implied by the last steps.

    It is for one problem, with thousands of coordinates in units of about a standard error.
    """

    steps: np.ndarray  # (1, memory, size), the newest last
    gradient_changes: np.ndarray  # (1, memory, size)
    products: np.ndarray  # (1, memory, memory): s_i'y_j for i ≤ j, and zero below the diagonal

    @classmethod
    def identity(cls, size: int) -> "LbfgsInverse":
        """Returns the estimate before any step."""
        return cls(np.zeros((1, 0, size)), np.zeros((1, 0, size)), np.zeros((1, 0, 0)))

    def multiply(self, gradient: np.ndarray) -> np.ndarray:
        """Returns H g by the two-loop recursion, with each loop solved as a triangular system."""
        steps, changes, products = self.steps[0], self.gradient_changes[0], self.products[0]
        if not len(steps):
            return gradient
        change_weights = np.linalg.solve(products, steps @ gradient[0])
        residual = gradient[0] - change_weights @ changes
        # Between the loops, the inverse Hessian is taken as s'y / y'y of the newest step.
        direction = residual * products[-1, -1] / (changes[-1] @ changes[-1])
        step_weights = np.linalg.solve(
            products.T, np.diag(products) * change_weights - changes @ direction
        )
        return (direction + step_weights @ steps)[None]

    def update(
        self, step: np.ndarray, gradient_change: np.ndarray, accepted: np.ndarray
    ) -> "LbfgsInverse":
        """Returns the estimate with one more step in its memory, if s'y is positive."""
        is_informative = accepted & (np.vecdot(step, gradient_change) > 0)
        if not is_informative.item():
            return self
        recent = slice(1 - _LBFGS_MEMORY, None)
        steps = np.concatenate([self.steps[:, recent], step[None]], axis=1)
        changes = np.concatenate([self.gradient_changes[:, recent], gradient_change[None]], axis=1)
        products = np.pad(self.products[:, recent, recent], ((0, 0), (0, 1), (0, 1)))
        products[0, :, -1] = steps[0] @ gradient_change[0]
        return LbfgsInverse(steps, changes, products)


class DescentState(NamedTuple, Generic[InverseHessianT]):
    """The state of some descents. Each array has a leading axis of lanes."""

    problem: np.ndarray  # the index of each lane's problem
    x: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    inverse_hessian: InverseHessianT
    budget: np.ndarray  # the number of steps that it may still take
    step: np.ndarray  # the next to try
    decrement: np.ndarray  # g'H g, which is twice the gain that is expected of a full step
    stalls: np.ndarray  # accepted steps in a row that gained no more than rounding error
    refusals: np.ndarray  # refused steps in a row

    def has_ended(self, tolerance: float) -> np.ndarray:
        """Returns whether each lane is at a minimum or can get no further, whatever its budget."""
        is_stuck = (self.stalls >= _MAX_STALLS) | (self.refusals >= _MAX_REFUSALS)
        return is_stuck | ~(self.decrement > tolerance)


def descend(
    evaluate: LossAndGradient,
    index: np.ndarray,
    start: tuple[np.ndarray, np.ndarray, np.ndarray],
    inverse_hessian: InverseHessianT,
    budget: np.ndarray,
    *,
    tolerance: float,
    eps: float,
    limit_steps: Callable[[np.ndarray], np.ndarray | float] = lambda x: np.inf,
    report: Callable[[DescentState[InverseHessianT]], None] = lambda state: None,
) -> DescentState[InverseHessianT]:
    """Takes steps s = −H g until g'H g is below `tolerance`, and returns the last state.

    A step is accepted if it gains at least 1e-4 of the −s'g that the gradient promises, less
    rounding error. Otherwise it is shortened and tried again.

    Args:
        evaluate: gives the loss and its gradient.
        index: (lanes,), the problem of each lane.
        start: x, (lanes, size), with the loss and the gradient there.
        inverse_hessian: the first H.
        budget: (lanes,), the most steps that each lane may take.
        eps: the machine epsilon of the numbers that the loss is computed in.
        limit_steps: gives the longest step that each coordinate may take from x.
        report: is called after each step, whether that was accepted or refused.
    """

    def propose_step(
        inverse_hessian: InverseHessian, x: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the step, shortened as a whole to what `limit_steps` allows, and g'H g."""
        ascent = inverse_hessian.multiply(gradient)
        excess = np.maximum(1, (np.abs(ascent) / limit_steps(x)).max(axis=1, keepdims=True))
        return -ascent / excess, np.vecdot(ascent, gradient)

    def try_step(old: DescentState) -> DescentState:
        x = old.x + old.step
        loss, gradient = evaluate(x, old.problem)
        linear_change = np.vecdot(old.step, old.gradient)
        loss_change = loss - old.loss
        noise = rounding_error(old.loss, eps)
        gains_enough = loss_change <= 1e-4 * linear_change + noise
        accepted = gains_enough & np.isfinite(loss + gradient.sum(axis=1))
        inverse_hessian = old.inverse_hessian.update(old.step, gradient - old.gradient, accepted)
        step, decrement = propose_step(inverse_hessian, x, gradient)
        stalls = (old.stalls + 1) * (loss_change > -noise)  # A real gain resets the count.
        new = DescentState(
            problem=old.problem,
            x=x,
            loss=loss,
            gradient=gradient,
            inverse_hessian=inverse_hessian,
            budget=old.budget - 1,
            step=step,
            decrement=decrement,
            stalls=stalls,
            refusals=0 * stalls,
        )
        if not accepted.all():
            # A refused step is cut to the minimum of the parabola through its ends, within bounds.
            to_minimum = 0.5 * linear_change / (linear_change - loss_change)
            share = np.fmin(np.fmax(to_minimum, 0.1), 0.5)
            refused = old._replace(step=share[:, None] * old.step, refusals=old.refusals + 1)
            new = _merge_lanes(accepted, new, refused)
        report(new)
        return new

    def is_active(state: DescentState) -> np.ndarray:
        return ~state.has_ended(tolerance) & (state.budget > 0)

    x, loss, gradient = start
    step, decrement = propose_step(inverse_hessian, x, gradient)
    zeros = np.zeros(len(x), int)
    first = DescentState(
        index, x, loss, gradient, inverse_hessian, budget, step, decrement, zeros, zeros
    )
    return loop_on_host(is_active, try_step, first)


def _merge_lanes(
    accepted: np.ndarray, if_accepted: DescentState, if_refused: DescentState
) -> DescentState:
    """Returns each lane's state by whether its step was accepted."""
    fields = []
    for accepted_field, refused_field in zip(if_accepted, if_refused, strict=True):
        if accepted_field is if_accepted.inverse_hessian:  # Its update left out the refused lanes.
            fields.append(accepted_field)
        else:
            fields.append(select_lanes(np, accepted, accepted_field, refused_field))
    return DescentState(*fields)
