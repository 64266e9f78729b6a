"""How shocks pass through a VAR, for all its draws at once, in NumPy.

With e[t] = root @ rotation @ shocks[t], the responses are Θ[0] = root @ rotation and
Θ[h] = Σ_l A_l Θ[h − l], where A_l are the coefficients of lag l. All draws of all responses would
fill the memory of a large VAR, so they are given one horizon and one block of shocks at a time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.mcmc.chunks import split_into_chunks

# The lags of one block of shocks, over all draws, hold at most about this many numbers.
_BLOCK_SIZE = 2**23
# OpenBLAS shares a product of more multiplications than this among threads. On a busy machine their
# waiting makes thousands of small products many times slower.
_ONE_THREAD_SIZE = 2**18


class ReducedForm(NamedTuple):
    """The draws of a VAR of n variables, at one date.

    Attributes:
        coefficients: (draws, n, 1 + n lags + regressors).
        root: the lower Cholesky factor of the errors' covariance, (draws, n, n).
        lags: at least one.
        num_factors: how many of the first variables are latent factors. The rest are the series.
        has_estimate: whether the first draw is a point estimate, about which the others vary.
    """

    coefficients: np.ndarray
    root: np.ndarray
    lags: int
    num_factors: int = 0
    has_estimate: bool = False

    @property
    def size(self) -> int:
        """The number of variables, n."""
        return self.root.shape[-1]

    @property
    def num_rotated(self) -> int:
        """How many of the first shocks an identification mixes: the factors', or else all."""
        return self.num_factors or self.size

    @property
    def slopes(self) -> np.ndarray:
        """The coefficients of the lags, (draws, n, n lags)."""
        return self.coefficients[:, :, 1 : 1 + self.size * self.lags]


class StructuralForm(NamedTuple):
    """Draws of a VAR with k identified shocks.

    Attributes:
        reduced: the VAR.
        draws: which of its draws goes with each rotation, (rotations,). Some may be repeated.
        rotations: orthonormal columns, (rotations, n, k).
    """

    reduced: ReducedForm
    draws: np.ndarray
    rotations: np.ndarray

    @classmethod
    def recursive(cls, reduced: ReducedForm, draws: np.ndarray | None = None) -> "StructuralForm":
        """Returns the form whose impacts are the Cholesky factor, for some draws or for all."""
        if draws is None:
            draws = np.arange(len(reduced.root))
        n = reduced.size
        return cls(reduced, draws, np.broadcast_to(np.eye(n), (len(draws), n, n)))

    @property
    def num_shocks(self) -> int:
        """The number of identified shocks, k."""
        return self.rotations.shape[-1]

    def select(self, kept: np.ndarray | slice) -> "StructuralForm":
        """Returns some of the rotations, with their draws."""
        draws = self.draws[kept]
        if self.rotations.strides[0]:
            return StructuralForm(self.reduced, draws, self.rotations[kept])
        # They are one matrix, which indexing would copy for each draw.
        return StructuralForm(self.reduced, draws, self.rotations[: len(draws)])

    def impacts(self, shocks: Sequence[int]) -> np.ndarray:
        """Returns the impacts of some shocks of one standard deviation, (rotations, n, shocks)."""
        return multiply_draws(self.reduced.root, self.draws, self.rotations[:, :, shocks])

    def split_into_blocks(self, shocks: Sequence[int]) -> list[list[int]]:
        """Splits shocks into blocks of about equal length, whose lags fit in memory."""
        numbers_per_shock = len(self.draws) * self.reduced.size * self.reduced.lags
        max_length = max(1, _BLOCK_SIZE // numbers_per_shock)
        num_blocks = -(-len(shocks) // max_length)
        return [block.tolist() for block in np.array_split(shocks, num_blocks)] if shocks else []


def take_draws(array: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Returns array[draws] in double precision, without a copy if the draws are consecutive."""
    is_consecutive = (np.diff(draws) == 1).all()
    return np.asarray(array[draws[0] : draws[-1] + 1] if is_consecutive else array[draws], float)


def multiply_draws(matrices: np.ndarray, draws: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns matrices[draws] @ right, and copies only a chunk of the matrices at a time."""
    product = np.empty((len(draws), matrices.shape[1], right.shape[2]))
    rows_at_once = max(1, _ONE_THREAD_SIZE // max(1, right[0].size))
    for chunk in split_into_chunks(len(draws), matrices[0].size):
        left = take_draws(matrices, draws[chunk])
        for first_row in range(0, left.shape[1], rows_at_once):
            rows = slice(first_row, first_row + rows_at_once)
            np.matmul(left[:, rows], right[chunk], out=product[chunk, rows])
    return product


def push_lags(lagged: np.ndarray, latest: np.ndarray) -> None:
    """Moves lags (draws, n lags, parts) on by a period, in place, given the latest values."""
    n = latest.shape[1]
    for chunk in split_into_chunks(len(lagged), lagged[0].size):
        lagged[chunk, n:] = lagged[chunk, :-n]
        lagged[chunk, :n] = latest[chunk]


def iterate_responses(
    structure: StructuralForm, impacts: np.ndarray, steps: int, is_cumulative: np.ndarray
) -> Iterator[np.ndarray]:
    """Yields the series' responses (rotations, series, shocks) at the horizons 0 to `steps`.

    Args:
        impacts: (rotations, n, shocks).
        is_cumulative: whether each series' responses are summed over the horizons, (series,).
    """
    reduced = structure.reduced
    lagged = np.zeros((len(impacts), reduced.size * reduced.lags, impacts.shape[2]))
    latest = impacts
    responses = latest[:, reduced.num_factors :]
    yield responses
    for horizon in range(1, steps + 1):
        # Lags from before the impact are zero.
        width = reduced.size * min(horizon, reduced.lags)
        push_lags(lagged[:, :width], latest)
        latest = multiply_draws(reduced.slopes[:, :, :width], structure.draws, lagged[:, :width])
        carried = responses * is_cumulative[:, None] if is_cumulative.any() else 0
        responses = latest[:, reduced.num_factors :] + carried
        yield responses
