"""`jaxssm.linalg`, against SciPy's banded LAPACK routines and dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from differences import derivative
from jaxssm.linalg import BandedCholesky

pytestmark = pytest.mark.usefixtures("backend")


def dense(band):
    """The lower triangle of the matrix."""
    length, depth, size, _ = band.shape
    matrix = np.zeros((length, size, length, size))
    for t, k in np.ndindex(length, depth):
        if t + k < length:
            matrix[t + k, :, t] = band[t, k]
    return np.tril(matrix.reshape(length * size, -1))


def symmetric(band):
    return dense(band) + np.tril(dense(band), -1).T


def make_band(length, width, size):
    band = np.random.default_rng([length, width, size]).normal(size=(length, width + 1, size, size))
    band[:, 0] += (0.5 - np.linalg.eigvalsh(symmetric(band))[0]) * np.eye(size)
    return band


def lapack_form(matrix, depth):
    return np.array(
        [np.pad(np.diagonal(matrix, -k), (0, k)) for k in range(min(depth, len(matrix)))]
    )


@pytest.mark.parametrize(
    ("length", "width", "size"),
    [(9, 1, 1), (1, 1, 1), (9, 3, 1), (5, 0, 3), (7, 1, 4), (6, 2, 5), (2, 3, 2), (4, 1, 27)],
)
def test_factors_solves_and_inverses_equal_lapack(length, width, size):
    band = make_band(length, width, size)
    matrix, depth = symmetric(band), (width + 1) * size
    unread = dense(np.arange(1.0, band.size + 1).reshape(band.shape))
    spoilt = np.where(np.isin(np.arange(1, band.size + 1), unread), band.ravel(), np.nan)
    rights = [np.random.default_rng(0).normal(size=(length, size, *k)) for k in [(), (29,)]]

    @jax.jit
    def everything(band):
        c = BandedCholesky(band)
        solves = [
            (c.solve(x), c.solve_triangular(x), c.solve_triangular(x, transpose=True))
            for x in rights
        ]
        return c.factor, c.log_det(), c.inverse(), solves

    factor, log_det, inverse, solves = everything(spoilt.reshape(band.shape))
    lapack = scipy.linalg.cholesky_banded(lapack_form(matrix, depth), lower=True)
    lower = dense(factor)
    assert_allclose(lapack_form(lower, depth), lapack, atol=1e-11)
    assert_allclose(np.abs(factor).sum(), np.abs(lower).sum())
    assert_allclose(log_det, 2 * np.log(lapack[0]).sum())
    inside = symmetric(np.ones_like(band))
    assert_allclose(symmetric(inverse), inside * np.linalg.inv(matrix), atol=1e-11)
    assert_allclose(inverse[:, 0], inverse[:, 0].mT, atol=1e-14)
    for right, solutions in zip(rights, solves, strict=True):
        assert all(x.shape == right.shape for x in solutions)
        right, both, forward, backward = (
            np.reshape(x, (len(matrix), -1)) for x in (right, *solutions)
        )
        assert_allclose(both, scipy.linalg.cho_solve_banded((lapack, True), right), atol=1e-10)
        assert_allclose(lower @ forward, right, atol=1e-10)
        assert_allclose(lower.T @ backward, right, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "size"), [(1, 1), (2, 3)])
def test_derivatives_equal_finite_differences(width, size):
    band = make_band(5, width, size)
    rng = np.random.default_rng(1)
    right, change = rng.normal(size=(5, size)), rng.normal(size=band.shape)

    @jax.jit
    def function(step):
        c, x = BandedCholesky(band + step * change), right + step
        parts = c.factor, c.inverse(), c.solve(x), c.solve_triangular(x, transpose=True)
        return jnp.array(
            [c.log_det(), *(jnp.sin(p).sum() for p in (*parts, c.solve_triangular(x)))]
        )

    first = jax.jit(jax.jacrev(function))
    assert_allclose(first(0.0), derivative(function), rtol=1e-7)
    assert_allclose(jax.jit(jax.jacfwd(first))(0.0), derivative(first), rtol=1e-6)


def test_a_float32_batch_has_nan_only_for_its_indefinite_band():
    band = make_band(6, 1, 2)
    bands = np.stack([band, 2 * band, -band]).astype("float32")
    values = jax.vmap(lambda band: BandedCholesky(band).log_det())(bands)
    exact = np.linalg.slogdet(symmetric(band))[1]
    assert values.dtype == np.float32
    assert_allclose(values, [exact, exact + 12 * np.log(2), np.nan], rtol=1e-5)


def test_an_indefinite_band_and_wrong_shapes_are_refused():
    band = make_band(4, 1, 2)
    with pytest.raises(ValueError, match="positive definite"):
        BandedCholesky(-band)
    with pytest.raises(ValueError, match=r"band has shape \(4, 2, 2\)"):
        BandedCholesky(band[..., 0])
    with pytest.raises(ValueError, match=r"right has shape \(8,\): expected \(4, 2\)"):
        BandedCholesky(band).solve(np.ones(8))
