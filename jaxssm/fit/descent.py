"""BFGS on many small problems at once. The host keeps the books, and hands the device only the
problems that are still going, so that a slow one holds up no other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The loss and its gradient at x (k, size), for the problems with these k indices.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_LONGEST = 2.0  # step of a coordinate that maps to a bounded set, beyond which the loss may be flat


class Descent(NamedTuple):
    x: np.ndarray
    loss: np.ndarray
    scale: np.ndarray
    flat: np.ndarray
    iterations: np.ndarray
    finished: np.ndarray


def common_scale(evaluate: Evaluate, counts: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """The log of the factor that brings all variances to the scale of the data.

    The loss is n s / 2 + S exp(−s) / 2 in that log s, so its slope gives the minimum. Half that
    step is right where the parameters are standard deviations.
    """
    s = np.zeros((len(counts), 1))
    loss, slope = evaluate(s, everyone)
    going = everyone
    for _ in range(8):
        step = np.log(np.maximum(1 - 2 * slope[going] / counts[going, None], 1e-10))
        far = np.abs(step[:, 0]) > 0.3
        going, origin, step, before = going[far], s[going[far]], step[far], loss[going[far]]
        if not len(going):
            break
        for share in (1, 0.5):
            found, own = evaluate(origin + share * step, going)
            better = found < loss[going]
            index = going[better]
            s[index], loss[index], slope[index] = (
                (origin + share * step)[better],
                found[better],
                own[better],
            )
        going = going[loss[going] < before]
    return s


def _curvature(
    evaluate: Evaluate, x: np.ndarray, slope: np.ndarray, steps: np.ndarray, index: np.ndarray
) -> np.ndarray:
    """An inverse Hessian from forward differences, with every curvature counted by its size."""
    rows = [evaluate(x + steps * unit, index)[1] - slope for unit in np.eye(x.shape[1])]
    hessian = np.nan_to_num(np.stack(rows, axis=1) / steps[..., None], posinf=0, neginf=0)
    size = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    size = np.where(size > 0, size, 1)[:, None]
    values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.mT) / size / size.mT)
    return (vectors / np.maximum(np.abs(values), 1e-3)[:, None]) @ vectors.mT / size / size.mT


def descend(
    evaluate: Evaluate, start: np.ndarray, bounded: np.ndarray, most: int, eps: float
) -> Descent:
    """`bounded` marks the coordinates of constrained parameters."""
    x, everyone = start.copy(), np.arange(len(start))
    loss, slope = evaluate(x, everyone)
    inverse = _curvature(
        evaluate, x, slope, eps**0.4 * np.where(bounded, 1, 1 + np.abs(x)), everyone
    )
    lengths, iterations = np.ones(len(x)), np.zeros(len(x), np.int32)
    finished = np.zeros(len(x), bool)
    going = everyone[np.isfinite(loss + slope.sum(axis=1))]
    for _ in range(2 * most + 1):
        step = -(inverse[going] @ slope[going, :, None])[..., 0]
        noise = 8 * eps * (np.abs(loss[going]) + 10)
        done = -np.sum(step * slope[going], axis=1) < 1e-9 + noise
        finished[going[done]] = True
        keep = (
            ~done
            & (iterations[going] < most)
            & (lengths[going] > 1e-10)
            & np.isfinite(step).all(axis=1)
        )
        going, step, noise = going[keep], step[keep], noise[keep]
        if not len(going):
            break
        step *= (lengths[going] / np.maximum(1, np.max(np.abs(step) * bounded, axis=1) / _LONGEST))[
            :, None
        ]
        found, own = evaluate(x[going] + step, going)
        taken = found <= loss[going] + 1e-4 * np.sum(step * slope[going], axis=1) + noise
        taken &= np.isfinite(own).all(axis=1)
        lengths[going] = np.where(taken, 1, lengths[going] / 4)
        index, step, change = going[taken], step[taken], (own - slope[going])[taken]
        x[index], loss[index], slope[index] = x[index] + step, found[taken], own[taken]
        iterations[index] += 1
        product = np.sum(step * change, axis=1)[:, None, None]
        left = np.eye(x.shape[1]) - step[:, :, None] * change[:, None] / product
        updated = left @ inverse[index] @ left.mT + step[:, :, None] * step[:, None] / product
        inverse[index] = np.where(product > 0, updated, 2 * inverse[index])

    scale = np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2)))
    flat = bounded & (scale > 0.1 * eps**-0.2)
    # A flat coordinate is at its bound only if the loss still falls towards that.
    finished &= ~np.any(flat & (slope * (x - start) > 0), axis=1)
    return Descent(x, loss, np.where(flat, 1, scale), flat, iterations, finished)
