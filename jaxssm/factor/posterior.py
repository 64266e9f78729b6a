"""The factors and the diffuse effects given the data, in time and memory linear in N.

The unknowns are a path (z and the slots, as in precision/layout.py), the intercepts μ and the
regression effects β. They are integrated out in turn:

1. The path has a banded precision P, to which the series add only through r × r blocks. That is
   the paper's collapse (section 3.1), in information form.
2. The intercepts, scaled to unit precision given the path, link to it by a matrix E F. Series
   that start and end together link through the same few directions, so E has few columns. Those
   are the paper's μ^L, and the rest of μ is estimated series by series (section 3.2).
3. β is the generalised least-squares estimate under what remains.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor import slots as gaps
from jaxssm.factor.dynamics import Params, factor_map, state_order
from jaxssm.factor.noise import IndependentNoise, make_noise
from jaxssm.factor.panel import Panel, in_gaps
from jaxssm.factor.prior import factor_prior
from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.banded_scans import completed, shifted, trimmed
from jaxssm.linalg.small import cholesky, lower_inverse, matmul
from jaxssm.native import axes, random
from jaxssm.precision.layout import to_covariances, to_states
from jaxssm.precision.posterior import at_mode
from jaxssm.precision.terms import LOG_TWO_PI, Prior


class Unknowns(NamedTuple):
    path: Array  # (T + order − 1, r + S)
    intercept: Array  # (N,), about the panel's centre
    coefficients: Array  # (K,)


def factors_of(params: Params, path: Array) -> Array:
    order = state_order(params)
    return matmul(
        to_states(path[:, : len(params["state_cov"])], order), factor_map(params, order).T
    )


def explained(panel: Panel, params: Params, unknowns: Unknowns) -> Array:
    """What is taken from the panel's values to leave the idiosyncratic terms."""
    total = matmul(factors_of(params, unknowns.path), params["loadings"].T) + unknowns.intercept
    if panel.unused.shape[1]:
        total -= in_gaps(panel, unknowns.path[-len(panel.y) :, len(params["state_cov"]) :])
    return total + matmul(panel.x, unknowns.coefficients) if panel.x.shape[2] else total


class FactorPosterior:
    """Lives within one trace. `first_order` makes the gradient cheaper and higher ones wrong.
    A `prior` stands in for that of the parameters."""

    def __init__(
        self, panel: Panel, params: Params, first_order: bool = False, prior: Prior | None = None
    ) -> None:
        self.panel, self.params = panel, params
        # The coefficients' determinant takes its slope through the intercepts' solves.
        self._holds_solves = first_order and not panel.x.shape[2]
        self.noise, self._prior = (
            make_noise(panel, params),
            prior or factor_prior(params, len(panel.y)),
        )
        (length, self._size), slots = self._prior.shape, panel.unused.shape[1]
        self._idle = jnp.pad(
            panel.unused, ((length - len(panel.y), 0), (0, 0)), constant_values=True
        )
        self._zero = Unknowns(
            jnp.zeros((length, self._size + slots)),
            jnp.zeros_like(panel.y[0]),
            jnp.zeros(panel.x.shape[2]),
        )
        self._simple = isinstance(self.noise, IndependentNoise) and not len(params["factor_ma"])
        self._cholesky = BandedCholesky(self._band())
        log_det = self._integrate_intercepts() + self._integrate_coefficients()
        mean = self._solve(self._pull(self.noise.apply(panel.y)))
        self.mean = jax.lax.stop_gradient(mean) if first_order else mean
        joint = self._log_joint(self.mean) - 0.5 * log_det + panel.log_jacobian
        self.log_likelihood = at_mode(self.mean.path, self._cholesky, joint).log_likelihood

    def _pull(self, values: Array) -> Unknowns:
        """The transpose of `explained`."""
        function = functools.partial(explained, self.panel, self.params)
        return axes.transposed(function, self._zero, values)

    def _curve(self, **parts: Array) -> Unknowns:
        """The data's precision times some unknowns."""
        moved = explained(self.panel, self.params, self._zero._replace(**parts))
        return self._pull(self.noise.apply(moved))

    def _log_joint(self, unknowns: Unknowns) -> Array:
        errors = self.panel.y - explained(self.panel, self.params, unknowns)
        deviance = jnp.sum(errors * self.noise.apply(errors)) + jnp.sum(self.noise.log_dets)
        # A slot that holds nothing is a standard normal, which integrates to one.
        deviance += jnp.sum(self._idle * unknowns.path[:, self._size :] ** 2)
        deviance += (jnp.sum(self.panel.counts) + jnp.sum(self._idle)) * LOG_TWO_PI
        return self._prior.log_prob(unknowns.path[:, : self._size]) - 0.5 * deviance

    def _band(self) -> Array:
        (length, block), size = self._zero.path.shape, self._size
        half, parts = len(self.panel.taps) // 2, []
        reach = max(2 * half, half + self.panel.reach + len(self.params["factor_ma"]))
        prior = self._prior.band(jnp.zeros((1, 1, 1)))
        if isinstance(self.noise, IndependentNoise) and self._simple:
            loadings = self.params["loadings"]
            squares = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
            data = self.panel.each_period(matmul(self.noise.band, squares))
            parts.append(data.reshape(*data.shape[:2], size, size))
            if block > size:
                parts.append(gaps.band(self.panel, self.noise, loadings, reach))
        else:
            parts.append(self._probed_band(reach))
        idle = jnp.pad(self._idle, ((0, 0), (size, 0)))[:, None, None] * jnp.eye(block)
        depth = max(prior.shape[1], reach + 1)

        def padded(band: Array) -> Array:
            grow = (0, block - band.shape[2])
            return jnp.pad(band, ((length - len(band), 0), (0, depth - band.shape[1]), grow, grow))

        return sum(map(padded, [idle, *parts]), padded(prior))

    def _probed_band(self, reach: int) -> Array:
        """The data's band, from its products with combs whose teeth are too far apart to meet."""
        length, block = self._zero.path.shape
        spacing, times = 2 * reach + 1, np.arange(length)

        @jax.checkpoint
        def probe(index: Array) -> Array:
            comb = (times[:, None] % spacing == index // block) & (
                np.arange(block) == index % block
            )
            return self._curve(path=comb.astype(float)).path

        found = jax.lax.map(probe, jnp.arange(spacing * block)).reshape(
            spacing, block, length, block
        )
        rows = np.minimum(times[:, None] + np.arange(reach + 1), length - 1)
        return trimmed(found[times[:, None] % spacing, :, rows].mT)

    def _integrate_intercepts(self) -> Array:
        """Sets `_root`, which scales them, E, F, P⁻¹ E and the core of Woodbury's formula."""
        panel, (length, block), noise = self.panel, self._zero.path.shape, self.noise
        n = panel.y.shape[1]
        if not panel.intercept:
            self._root, self._left, self._right = (
                jnp.zeros(n),
                jnp.zeros((length, block, 0)),
                jnp.zeros((0, n)),
            )
            self._solved, self._core = self._left, jnp.zeros((0, 0))
            return jnp.zeros(())
        if isinstance(noise, IndependentNoise) and self._simple:
            self._root = jax.lax.rsqrt(panel.each_period(noise.of_ones).sum(axis=0))
            links = (noise.of_ones * self._root)[:, None] * self.params["loadings"].T
            narrow = panel.kinds is not None and links.size + panel.gappy.size < n * n
            if panel.kinds is not None and narrow:
                left = panel.kinds[:, None, :, None] * np.eye(self._size)[:, None]
                left, self._right = left.reshape(len(left), self._size, -1), links.reshape(-1, n)
            else:
                left, self._right = panel.each_period(links), jnp.eye(n)
            if block > self._size:
                own, owners = gaps.intercept_links(panel, noise), panel.gappy * self._root
                if narrow:
                    own = jnp.pad(own, ((0, 0), (0, 0), (len(self._right), 0)))
                    left = jnp.pad(left, ((0, 0), (0, 0), (0, len(owners))))
                    self._right = jnp.vstack([self._right, owners])
                left = jnp.concatenate([left, own if narrow else matmul(own, owners)], axis=1)
            self._left = jnp.pad(left, ((length - len(left), 0), (0, 0), (0, 0)))
            log_det = -2 * jnp.sum(jnp.log(self._root))
        else:
            found = jax.lax.map(
                jax.checkpoint(lambda unit: self._curve(intercept=unit)), jnp.eye(n)
            )
            self._root = lower_inverse(cholesky(found.intercept)).T
            self._left, self._right = (
                matmul(jnp.moveaxis(found.path, 0, -1), self._root),
                jnp.eye(n),
            )
            log_det = -2 * jnp.sum(jnp.log(jnp.diagonal(self._root)))
        return log_det + self._shared_log_det()

    def _shared_log_det(self) -> Array:
        """Of I − E' P⁻¹ E F F'. Its slope in P is the band that it adds to the path's
        covariance."""
        hold = jax.lax.stop_gradient if self._holds_solves else lambda own: own
        gram = matmul(self._right, self._right.T)
        factor, left, held = hold((self._cholesky, self._left, gram))
        self._solved = factor.solve(left)
        self._overlap = jnp.einsum("tbk,tbl->kl", left, self._solved, precision="highest")
        rest = jnp.eye(len(gram)) - matmul(self._overlap, held)
        self._core = jnp.linalg.solve(rest, self._overlap)
        weighted = matmul(self._solved, held + matmul(matmul(held, self._core), held))
        self._added = _outer_band(weighted, self._solved, factor.band.shape[1])
        sign, value = jnp.linalg.slogdet(rest)
        if self._holds_solves:
            counts = np.where(np.arange(factor.band.shape[1]), 2, 1)[:, None, None]
            linear = jnp.sum(counts * self._added * completed(self._cholesky.band))
            linear -= 2 * jnp.sum(weighted * self._left) + jnp.sum(self._core * gram)
            value += linear - hold(linear)
        return jnp.where(sign > 0, value, jnp.nan)

    def _scale(self, values: Array, transpose: bool = False) -> Array:
        if self._root.ndim == 1:
            return self._root * values
        return matmul(self._root.T if transpose else self._root, values)

    def _with_intercepts(self, path: Array, scaled: Array) -> Unknowns:
        moved = path - matmul(self._solved, matmul(self._right, scaled))
        return self._zero._replace(path=moved, intercept=self._scale(scaled))

    def _solve_given_coefficients(self, slope: Unknowns) -> Unknowns:
        path = self._cholesky.solve(slope.path)
        own = self._scale(slope.intercept, transpose=True)
        own -= matmul(jnp.sum(self._left * path[..., None], axis=(0, 1)), self._right)
        return self._with_intercepts(
            path, own + matmul(matmul(self._core, matmul(self._right, own)), self._right)
        )

    def _integrate_coefficients(self) -> Array:
        """Sets `_columns`: independent directions of unit variance in which β moves everything."""
        count = self.panel.x.shape[2]
        if not count:
            self._columns = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape)), self._zero)
            return jnp.zeros(())

        def follow(unit: Array) -> tuple[Unknowns, Array]:
            rest = self._solve_given_coefficients(self._curve(coefficients=unit))
            move = Unknowns(-rest.path, -rest.intercept, unit)
            return move, self._curve(**move._asdict()).coefficients

        moves, precision = jax.vmap(follow)(jnp.eye(count))
        whitener = lower_inverse(cholesky(precision))
        self._columns = jax.tree.map(lambda leaf: jnp.tensordot(whitener, leaf, 1), moves)
        return -2 * jnp.sum(jnp.log(jnp.diagonal(whitener)))

    def _along_columns(self, unknowns: Unknowns, weights: Array) -> Unknowns:
        return jax.tree.map(lambda a, b: a + jnp.tensordot(weights, b, 1), unknowns, self._columns)

    def _solve(self, slope: Unknowns) -> Unknowns:
        """The covariance of all the unknowns times a vector."""
        weights = jax.vmap(_inner, (0, None))(self._columns, slope)
        return self._along_columns(self._solve_given_coefficients(slope), weights)

    def variance(self, slope: Unknowns) -> Array:
        """Of the linear function of the unknowns that has this slope."""
        return _inner(slope, self._solve(slope))

    def cov_band(self, given_effects: bool = False) -> Array:
        """The band of the covariance of z. It has no derivative."""
        size = self._size
        band = jax.lax.stop_gradient(self._cholesky).inverse()[..., :size, :size]
        if given_effects:
            return band
        if self.panel.intercept:
            band += jax.lax.stop_gradient(self._added[..., :size, :size])
        if self.panel.x.shape[2]:
            columns = jax.lax.stop_gradient(jnp.moveaxis(self._columns.path[..., :size], 0, -1))
            band += _outer_band(columns, columns, band.shape[1])
        return band

    def intercept_variances(self) -> Array:
        if self._root.ndim == 1:
            own, links = self._root**2, self._right * self._root
        else:
            own, links = jnp.sum(self._root**2, axis=1), matmul(self._right, self._root.T)
        shared = jnp.sum(links * matmul(self._core, links), axis=0)
        return own + shared + jnp.sum(self._columns.intercept**2, axis=0)

    def coefficient_cov(self) -> Array:
        return matmul(self._columns.coefficients.T, self._columns.coefficients)

    def factor_cov(self) -> Array:
        """(T, r, r)."""
        order = state_order(self.params)
        weights = factor_map(self.params, order)
        return matmul(
            matmul(weights, to_covariances(self.cov_band()[:, : order + 1], 0)), weights.T
        )

    def sample(self, key: Array) -> Unknowns:
        """A joint draw (the paper's section 4.2.2)."""
        keys = Unknowns(*random.split(key, 3))
        normals = jax.tree.map(
            lambda key, leaf: random.normal(key, leaf.shape, leaf.dtype), keys, self._zero
        )
        scaled = normals.intercept
        if self.panel.intercept:
            basis, triangle = jnp.linalg.qr(self._right.T)
            identity = jnp.eye(len(triangle))
            root = lower_inverse(
                cholesky(identity - matmul(matmul(triangle, self._overlap), triangle.T))
            ).T
            scaled += matmul(basis, matmul(root - identity, matmul(scaled, basis)))
        errors = self._with_intercepts(
            self._cholesky.solve_triangular(normals.path, transpose=True), scaled
        )
        return self._along_columns(jax.tree.map(jnp.add, self.mean, errors), normals.coefficients)


def _outer_band(left: Array, right: Array, depth: int) -> Array:
    """The band of left right', for arrays (T, b, k)."""
    return jnp.stack([shifted(matmul(left, shifted(right, d).mT), -d) for d in range(depth)], 1)


def _inner(a: Unknowns, b: Unknowns) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(x * y) for x, y in zip(a, b, strict=True)]))
