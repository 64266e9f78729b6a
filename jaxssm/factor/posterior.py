"""The factors and the diffuse effects given the data, in time and memory linear in N.

The unknowns are a path (z and the slots, as in precision/layout.py), the intercepts μ and the
regression effects β. They are integrated out in turn:

1. The path has a banded precision P, to which the series add only through r × r blocks. That is
   the paper's collapse (section 3.1), in information form.
2. The intercepts, scaled to unit precision given the path, link to it by a matrix E F. Series
   that start and end together link through the same few directions, so E has few columns. Those
   are the paper's μ^L, and the rest of μ is estimated series by series (section 3.2). With the
   overlap M = E' P⁻¹ E, Woodbury's formula gives the covariance of the scaled intercepts as
   I + F' C F, where the core is C = (I − M F F')⁻¹ M.
3. β is the generalised least-squares estimate under what remains.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor.dynamics import JaxParams, factor_map, state_order
from jaxssm.factor.noise import IndependentNoise, make_noise
from jaxssm.factor.panel import FactorPanel, slots_to_series
from jaxssm.factor.prior import factor_prior
from jaxssm.factor.slots import slot_band, slot_intercept_links
from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.banded_scans import complete_band, shift_first_axis, zero_past_end
from jaxssm.linalg.small import cholesky, lower_inverse, matmul
from jaxssm.native import axes, random
from jaxssm.precision.layout import to_covariances, to_states
from jaxssm.precision.posterior import make_posterior_at_mode
from jaxssm.precision.terms import LOG_TWO_PI, PathPrior

_Tree = TypeVar("_Tree")


class Unknowns(NamedTuple):
    """A value of everything that is integrated out, or a slope in it."""

    path: Array  # (T + order − 1, r + S): z, and then the slots
    intercept: Array  # (N,), about the panel's centre
    coefficients: Array  # (K,)


def factors_from_path(params: JaxParams, path: Array) -> Array:
    """Returns the factors f, (T, r), from the path of the unknowns."""
    order = state_order(params)
    states = to_states(path[:, : len(params["state_cov"])], order)
    return matmul(states, factor_map(params, order).T)


def compute_signal(panel: FactorPanel, params: JaxParams, unknowns: Unknowns) -> Array:
    """Returns Λ f + μ + X β less the slots, (T, N), so that `panel.y` less this is e."""
    signal = (
        matmul(factors_from_path(params, unknowns.path), params["loadings"].T) + unknowns.intercept
    )
    if panel.is_unused_slot.shape[1]:
        slots = unknowns.path[-len(panel.y) :, len(params["state_cov"]) :]
        signal -= slots_to_series(panel, slots)
    if panel.x.shape[2]:
        signal += matmul(panel.x, unknowns.coefficients)
    return signal


class FactorPosterior:
    """The Gaussian posterior of the `Unknowns`. It is no pytree, so it lives within one trace.

    Args:
        first_order: makes the gradient of the log-likelihood cheaper, and higher derivatives wrong.
        prior: the density of z, in place of the one that the parameters imply.

    Attributes:
        mean: the posterior mean of the unknowns.
        log_likelihood: the diffuse log-likelihood of the panel.
        noise: the density of the idiosyncratic terms.
    """

    # Set by `_integrate_intercepts`. The path has L periods of b values, and E has c columns.
    _intercept_root: Array  # (N,) or (N, N), turns the scaled intercepts into μ
    _path_links: Array  # E, (L, b, c)
    _intercept_links: Array  # F, (c, N)
    _path_responses: Array  # P⁻¹ E
    _overlap: Array  # M, (c, c)
    _core: Array  # C, (c, c)
    _cov_from_intercepts: Array  # the band that their uncertainty adds to the path's covariance
    # Set by `_integrate_coefficients`: K independent directions of unit variance, along a leading
    # axis, in which β moves all the unknowns.
    _coefficient_directions: Unknowns

    def __init__(
        self,
        panel: FactorPanel,
        params: JaxParams,
        first_order: bool = False,
        prior: PathPrior | None = None,
    ) -> None:
        self.panel = panel
        self.params = params
        # The coefficients' determinant takes its slope through the intercepts' solves.
        self._has_constant_solves = first_order and not panel.x.shape[2]
        self.noise = make_noise(panel, params)
        self._prior = prior or factor_prior(params, len(panel.y))
        length, self._num_factors = self._prior.shape
        self._is_unused_slot = jnp.pad(
            panel.is_unused_slot, ((length - len(panel.y), 0), (0, 0)), constant_values=True
        )
        self._zeros = Unknowns(
            path=jnp.zeros((length, self._num_factors + panel.is_unused_slot.shape[1])),
            intercept=jnp.zeros_like(panel.y[0]),
            coefficients=jnp.zeros(panel.x.shape[2]),
        )
        self._cholesky = BandedCholesky(self._path_precision())
        effects_log_det = self._integrate_intercepts() + self._integrate_coefficients()
        mean = self._apply_cov(self._pull_back(self.noise.apply_precision(panel.y)))
        self.mean = jax.lax.stop_gradient(mean) if first_order else mean
        log_joint = self._log_joint(self.mean) - 0.5 * effects_log_det + panel.log_jacobian
        self.log_likelihood = make_posterior_at_mode(
            self.mean.path, self._cholesky, log_joint
        ).log_likelihood

    @property
    def _closed_form_noise(self) -> IndependentNoise | None:
        """The noise, if the precision has a closed form: for a diagonal H and no moving average."""
        if isinstance(self.noise, IndependentNoise) and not len(self.params["factor_ma"]):
            return self.noise
        return None

    def _pull_back(self, slope_in_y: Array) -> Unknowns:
        """Returns the transpose of `compute_signal` applied to an array (T, N)."""
        to_signal = functools.partial(compute_signal, self.panel, self.params)
        return axes.apply_transpose(to_signal, self._zeros, slope_in_y)

    def _apply_data_precision(self, **fields: Array) -> Unknowns:
        """Returns the data's precision times unknowns that are zero but for these fields."""
        signal = compute_signal(self.panel, self.params, self._zeros._replace(**fields))
        return self._pull_back(self.noise.apply_precision(signal))

    def _log_joint(self, unknowns: Unknowns) -> Array:
        """Returns the log-density of the data and the path, given the effects."""
        errors = self.panel.y - compute_signal(self.panel, self.params, unknowns)
        squares = jnp.sum(errors * self.noise.apply_precision(errors))
        deviance = squares + jnp.sum(self.noise.log_dets)
        # A slot that holds nothing is a standard normal, which integrates to one.
        deviance += jnp.sum(self._is_unused_slot * unknowns.path[:, self._num_factors :] ** 2)
        deviance += (jnp.sum(self.panel.counts) + jnp.sum(self._is_unused_slot)) * LOG_TWO_PI
        return self._prior.log_prob(unknowns.path[:, : self._num_factors]) - 0.5 * deviance

    def _path_precision(self) -> Array:
        """Returns the band of P, (L, depth, b, b)."""
        length, block_size = self._zeros.path.shape
        num_factors = self._num_factors
        half_width = len(self.panel.pivot_weights) // 2  # of an aggregate
        reach = max(2 * half_width, half_width + self.panel.reach + len(self.params["factor_ma"]))
        prior_band = self._prior.band(jnp.zeros((1, 1, 1)))
        noise = self._closed_form_noise
        if noise is None:
            data_bands = [self._probe_data_band(reach)]
        else:
            loadings = self.params["loadings"]
            outer_products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
            flat_band = self.panel.expand_patterns(matmul(noise.pattern_band, outer_products))
            data_bands = [flat_band.reshape(*flat_band.shape[:2], num_factors, num_factors)]
            if block_size > num_factors:
                data_bands.append(slot_band(self.panel, noise, loadings, reach))
        is_unused = jnp.pad(self._is_unused_slot, ((0, 0), (num_factors, 0)))
        unused_band = is_unused[:, None, None] * jnp.eye(block_size)
        depth = max(prior_band.shape[1], reach + 1)

        def pad_to_full_size(band: Array) -> Array:
            earlier_periods = (length - len(band), 0)
            further_diagonals = (0, depth - band.shape[1])
            slot_margin = (0, block_size - band.shape[2])
            return jnp.pad(band, (earlier_periods, further_diagonals, slot_margin, slot_margin))

        return sum(map(pad_to_full_size, [unused_band, *data_bands]), pad_to_full_size(prior_band))

    def _probe_data_band(self, reach: int) -> Array:
        """Returns the data's part of P, read from its products with combs as in `slot_band`."""
        length, block_size = self._zeros.path.shape
        spacing = 2 * reach + 1
        periods = np.arange(length)

        @jax.checkpoint
        def multiply_comb(index: Array) -> Array:
            is_in_period = periods[:, None] % spacing == index // block_size
            is_in_column = np.arange(block_size) == index % block_size
            comb = is_in_period & is_in_column
            return self._apply_data_precision(path=comb.astype(float)).path

        products = jax.lax.map(multiply_comb, jnp.arange(spacing * block_size))
        products = products.reshape(spacing, block_size, length, block_size)
        rows = np.minimum(periods[:, None] + np.arange(reach + 1), length - 1)
        return zero_past_end(products[periods[:, None] % spacing, :, rows].mT)

    def _integrate_intercepts(self) -> Array:
        """Does step 2, and returns the log-determinant of the intercepts' precision."""
        num_series = self.panel.y.shape[1]
        if not self.panel.intercept:
            self._intercept_root = jnp.zeros(num_series)
            self._path_links = jnp.zeros((*self._zeros.path.shape, 0))
            self._intercept_links = jnp.zeros((0, num_series))
            self._path_responses = self._path_links
            self._core = jnp.zeros((0, 0))
            return jnp.zeros(())
        noise = self._closed_form_noise
        log_det_given_path = self._probe_links() if noise is None else self._compute_links(noise)
        return log_det_given_path + self._apply_woodbury()

    def _compute_links(self, noise: IndependentNoise) -> Array:
        """Sets the intercepts' root, E and F in closed form.

        Returns the log-determinant of the intercepts' precision given the path.
        """
        panel = self.panel
        length, block_size = self._zeros.path.shape
        num_series = panel.y.shape[1]
        root = jax.lax.rsqrt(panel.expand_patterns(noise.row_sums).sum(axis=0))
        links = (noise.row_sums * root)[:, None] * self.params["loadings"].T  # (J, r, N)
        # E gets a column for each pattern and factor, unless one for each series makes fewer.
        is_low_rank = (
            panel.patterns is not None and links.size + panel.slot_series.size < num_series**2
        )
        if panel.patterns is not None and is_low_rank:
            path_links = panel.patterns[:, None, :, None] * np.eye(self._num_factors)[:, None]
            path_links = path_links.reshape(len(path_links), self._num_factors, -1)
            intercept_links = links.reshape(-1, num_series)
        else:
            path_links = panel.expand_patterns(links)
            intercept_links = jnp.eye(num_series)

        if block_size > self._num_factors:
            slot_links = slot_intercept_links(panel, noise)
            slot_roots = panel.slot_series * root
            if is_low_rank:  # E gets a further column for each series that has slots.
                slot_links = jnp.pad(slot_links, ((0, 0), (0, 0), (len(intercept_links), 0)))
                path_links = jnp.pad(path_links, ((0, 0), (0, 0), (0, len(slot_roots))))
                intercept_links = jnp.vstack([intercept_links, slot_roots])
            else:
                slot_links = matmul(slot_links, slot_roots)
            path_links = jnp.concatenate([path_links, slot_links], axis=1)

        self._intercept_root = root
        self._path_links = jnp.pad(path_links, ((length - len(path_links), 0), (0, 0), (0, 0)))
        self._intercept_links = intercept_links
        return -2 * jnp.sum(jnp.log(root))

    def _probe_links(self) -> Array:
        """Does what `_compute_links` does, by multiplying the precision with each intercept."""
        num_series = self.panel.y.shape[1]
        multiply_unit = jax.checkpoint(lambda unit: self._apply_data_precision(intercept=unit))
        products = jax.lax.map(multiply_unit, jnp.eye(num_series))
        self._intercept_root = lower_inverse(cholesky(products.intercept)).T
        self._path_links = matmul(jnp.moveaxis(products.path, 0, -1), self._intercept_root)
        self._intercept_links = jnp.eye(num_series)
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self._intercept_root)))

    def _freeze(self, arrays: _Tree) -> _Tree:
        """Returns the arrays, without a derivative if `_apply_woodbury` writes that out itself."""
        return jax.lax.stop_gradient(arrays) if self._has_constant_solves else arrays

    def _apply_woodbury(self) -> Array:
        """Sets P⁻¹ E, the overlap M and the core C, and returns log |I − M F F'|.

        Its slope in P is the band that the intercepts add to the path's covariance.
        """
        gram = matmul(self._intercept_links, self._intercept_links.T)
        frozen_cholesky, frozen_links, frozen_gram = self._freeze(
            (self._cholesky, self._path_links, gram)
        )
        depth = frozen_cholesky.band.shape[1]
        responses = self._path_responses = frozen_cholesky.solve(frozen_links)
        self._overlap = jnp.einsum("tbk,tbl->kl", frozen_links, responses, precision="highest")
        capacitance = jnp.eye(len(gram)) - matmul(self._overlap, frozen_gram)
        self._core = jnp.linalg.solve(capacitance, self._overlap)
        link_cov = frozen_gram + matmul(matmul(frozen_gram, self._core), frozen_gram)
        weighted_responses = matmul(responses, link_cov)
        self._cov_from_intercepts = _outer_band(weighted_responses, responses, depth)
        sign, log_det = jnp.linalg.slogdet(capacitance)
        if self._has_constant_solves:
            # This is linear in P, E and F F', with the log-determinant's slopes. A block off the
            # diagonal stands in P twice.
            multiplicity = np.where(np.arange(depth), 2, 1)[:, None, None]
            linear = jnp.sum(
                multiplicity * self._cov_from_intercepts * complete_band(self._cholesky.band)
            )
            through_links = 2 * jnp.sum(weighted_responses * self._path_links)
            linear -= through_links + jnp.sum(self._core * gram)
            log_det += linear - self._freeze(linear)
        return jnp.where(sign > 0, log_det, jnp.nan)

    def _apply_intercept_root(self, vector: Array, transpose: bool = False) -> Array:
        root = self._intercept_root
        if root.ndim == 1:
            return root * vector
        return matmul(root.T if transpose else root, vector)

    def _with_intercepts(self, path: Array, scaled_intercepts: Array) -> Unknowns:
        """Returns the unknowns with these intercepts, and the path moved in response to them."""
        response = matmul(self._path_responses, matmul(self._intercept_links, scaled_intercepts))
        return self._zeros._replace(
            path=path - response, intercept=self._apply_intercept_root(scaled_intercepts)
        )

    def _apply_cov_given_coefficients(self, slope: Unknowns) -> Unknowns:
        """Returns the covariance of the path and the intercepts, given β, times a vector."""
        links = self._intercept_links
        path = self._cholesky.solve(slope.path)
        scaled_slope = self._apply_intercept_root(slope.intercept, transpose=True)
        scaled_slope -= matmul(jnp.sum(self._path_links * path[..., None], axis=(0, 1)), links)
        correction = matmul(matmul(self._core, matmul(links, scaled_slope)), links)
        return self._with_intercepts(path, scaled_slope + correction)

    def _integrate_coefficients(self) -> Array:
        """Does step 3, and returns the log-determinant of the precision of β."""
        num_regressors = self.panel.x.shape[2]
        if not num_regressors:
            self._coefficient_directions = jax.tree.map(
                lambda leaf: jnp.zeros((0, *leaf.shape)), self._zeros
            )
            return jnp.zeros(())

        def move_coefficient(unit: Array) -> tuple[Unknowns, Array]:
            """Returns how one coefficient moves the unknowns, and its row of the precision of β."""
            slope = self._apply_data_precision(coefficients=unit)
            response = self._apply_cov_given_coefficients(slope)
            move = Unknowns(-response.path, -response.intercept, unit)
            return move, self._apply_data_precision(**move._asdict()).coefficients

        moves, precision = jax.vmap(move_coefficient)(jnp.eye(num_regressors))
        whitener = lower_inverse(cholesky(precision))
        self._coefficient_directions = jax.tree.map(
            lambda leaf: jnp.tensordot(whitener, leaf, 1), moves
        )
        return -2 * jnp.sum(jnp.log(jnp.diagonal(whitener)))

    def _add_coefficient_directions(self, unknowns: Unknowns, weights: Array) -> Unknowns:
        return jax.tree.map(
            lambda leaf, directions: leaf + jnp.tensordot(weights, directions, 1),
            unknowns,
            self._coefficient_directions,
        )

    def _apply_cov(self, slope: Unknowns) -> Unknowns:
        """Returns the covariance of all the unknowns times a vector."""
        weights = jax.vmap(_inner_product, (0, None))(self._coefficient_directions, slope)
        return self._add_coefficient_directions(self._apply_cov_given_coefficients(slope), weights)

    def variance(self, slope: Unknowns) -> Array:
        """Returns the variance of the linear function of the unknowns that has this slope."""
        return _inner_product(slope, self._apply_cov(slope))

    def cov_band(self, given_effects: bool = False) -> Array:
        """Returns the band of the covariance of z, (L, depth, r, r). It has no derivative."""
        size = self._num_factors
        band = jax.lax.stop_gradient(self._cholesky).inverse()[..., :size, :size]
        if given_effects:
            return band
        if self.panel.intercept:
            band += jax.lax.stop_gradient(self._cov_from_intercepts[..., :size, :size])
        if self.panel.x.shape[2]:
            directions = jnp.moveaxis(self._coefficient_directions.path[..., :size], 0, -1)
            directions = jax.lax.stop_gradient(directions)
            band += _outer_band(directions, directions, band.shape[1])
        return band

    def intercept_variances(self) -> Array:
        """Returns the posterior variances of μ, (N,)."""
        root = self._intercept_root
        if root.ndim == 1:
            given_path = root**2
            links = self._intercept_links * root
        else:
            given_path = jnp.sum(root**2, axis=1)
            links = matmul(self._intercept_links, root.T)
        from_path = jnp.sum(links * matmul(self._core, links), axis=0)
        return given_path + from_path + jnp.sum(self._coefficient_directions.intercept**2, axis=0)

    def coefficient_cov(self) -> Array:
        """Returns the posterior covariance of β, (K, K)."""
        directions = self._coefficient_directions.coefficients
        return matmul(directions.T, directions)

    def factor_cov(self) -> Array:
        """Returns the posterior covariance of each f[t], (T, r, r)."""
        order = state_order(self.params)
        to_factors = factor_map(self.params, order)
        state_covs = to_covariances(self.cov_band()[:, : order + 1], 0)
        return matmul(matmul(to_factors, state_covs), to_factors.T)

    def sample(self, key: Array) -> Unknowns:
        """Returns a joint draw of the unknowns (the paper's section 4.2.2)."""
        keys = Unknowns(*random.split(key, 3))
        normals = jax.tree.map(
            lambda key, leaf: random.normal(key, leaf.shape, leaf.dtype), keys, self._zeros
        )
        scaled_intercepts = normals.intercept
        if self.panel.intercept:
            # Their covariance differs from the identity only in the span of F'.
            basis, triangle = jnp.linalg.qr(self._intercept_links.T)
            identity = jnp.eye(len(triangle))
            precision = identity - matmul(matmul(triangle, self._overlap), triangle.T)
            excess_root = lower_inverse(cholesky(precision)).T - identity
            in_span = matmul(scaled_intercepts, basis)
            scaled_intercepts += matmul(basis, matmul(excess_root, in_span))
        path_deviation = self._cholesky.solve_triangular(normals.path, transpose=True)
        deviation = self._with_intercepts(path_deviation, scaled_intercepts)
        draw_given_coefficients = jax.tree.map(jnp.add, self.mean, deviation)
        return self._add_coefficient_directions(draw_given_coefficients, normals.coefficients)


def _outer_band(left: Array, right: Array, depth: int) -> Array:
    """Returns the band (L, depth, b, b) of left right', for arrays (L, b, c)."""
    diagonals = [
        shift_first_axis(matmul(left, shift_first_axis(right, d).mT), -d) for d in range(depth)
    ]
    return jnp.stack(diagonals, 1)


def _inner_product(left: Unknowns, right: Unknowns) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(a * b) for a, b in zip(left, right, strict=True)]))
