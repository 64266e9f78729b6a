"""Shocks that are identified by their long-run effects (Blanchard and Quah, 1989)."""

import numpy as np

from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.var.propagation import ReducedForm, StructuralForm, take_draws


def _standardise(reduced: ReducedForm, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the slopes (draws, n, lags, n) and the root (draws, n, n) in units of the errors'
    standard deviations, so that the data's units cost no digits."""
    root = take_draws(reduced.root, draws)
    sds = np.linalg.norm(root, axis=2)
    slopes = take_draws(reduced.slopes, draws).reshape(len(draws), reduced.size, reduced.lags, -1)
    return slopes * sds[:, None, None, :] / sds[:, :, None, None], root / sds[:, :, None]


def measure_largest_roots(reduced: ReducedForm, draws: np.ndarray) -> np.ndarray:
    """Returns the largest modulus among the eigenvalues of each draw's companion matrix. Below one,
    the responses die out, and their sum exists."""
    n = reduced.size
    width = n * reduced.lags
    moduli = np.empty(len(draws))
    for chunk in split_into_chunks(len(draws), width**2):
        slopes, _ = _standardise(reduced, draws[chunk])
        companion = np.tile(np.eye(width, k=-n), (len(slopes), 1, 1))
        companion[:, :n] = slopes.reshape(-1, n, width)
        moduli[chunk] = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    return moduli


def identify_by_long_run(reduced: ReducedForm, draws: np.ndarray) -> StructuralForm:
    """Returns the shocks whose summed responses are lower triangular, with a positive diagonal.

    The sums are C @ rotation, for C = (I − A_1 − … − A_lags)⁻¹ root, so the rotation is the Q of
    Cᵀ = Q R. If there are factors, only their shocks are rotated, by their effects on as many of
    the first series.
    """
    n = reduced.size
    num_rotated = reduced.num_rotated
    leading_series = slice(reduced.num_factors, reduced.num_factors + num_rotated)
    rotations = np.tile(np.eye(n), (len(draws), 1, 1))
    for chunk in split_into_chunks(len(draws), n * n * reduced.lags):
        slopes, root = _standardise(reduced, draws[chunk])
        sums = np.linalg.solve(np.eye(n) - slopes.sum(axis=2), root[:, :, :num_rotated])
        orthogonal, triangle = np.linalg.qr(sums[:, leading_series].mT)
        signs = np.copysign(1, np.diagonal(triangle, axis1=1, axis2=2))
        rotations[chunk, :num_rotated, :num_rotated] = orthogonal * signs[:, None]
    return StructuralForm(reduced, draws, rotations)
