"""The exact posterior and marginal likelihood under the conjugate Minnesota prior.

The errors' covariance is inverse Wishart, and given it the coefficients are matrix normal. One
eigendecomposition of the lags' cross-products then serves every tightness λ. With the eigenvalues
s and the projections g of the errors on the eigenvectors, the posterior's scale is

    S(λ) = diag(ψ) + EᵀE − gᵀ diag(λ² / (1 + λ² s)) g,

where E holds the errors at the prior mean. The intercept and the exogenous regressors, which λ does
not govern, have been integrated out of all of these. Each function takes NumPy's or JAX's arrays.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import multigammaln

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, symmetrize
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.mcmc.variances import invert_bartlett_factor
from jaxssm.programs.trees import array_namespace
from jaxssm.var.minnesota import MinnesotaTerms, log_tightness_prior

# The posterior of log λ is tabulated at this many points, wherever its log-density is within
# `_NEGLIGIBLE_LOG_DENSITY` of the highest. The first, rough table spans `_TIGHTNESS_RANGE`.
_NUM_GRID_POINTS = 257
_NUM_ROUGH_POINTS = 65
_NEGLIGIBLE_LOG_DENSITY = 25.0
_TIGHTNESS_RANGE = 1e-9, 1e3


class Spectrum(NamedTuple):
    """What the posterior needs of some rows of data, for L lags and f other regressors.

    Each regressor is scaled by the root of its prior variance at λ = 1.

    Attributes:
        num_rows: the number of rows, dummy rows included.
        eigenvalues, eigenvectors, projections: s (L,), its vectors (L, L), and g (L, n).
        squares: EᵀE, (n, n).
        fixed_root: C⁻ᵀ, (f, f), where C Cᵀ is the precision of the other regressors' coefficients.
        fixed_on_lags, fixed_on_errors: those coefficients in the regressions of the lags, (f, L),
            and of the errors, (f, n).
    """

    num_rows: AnyArray | int
    eigenvalues: AnyArray
    eigenvectors: AnyArray
    projections: AnyArray
    squares: AnyArray
    fixed_root: AnyArray
    fixed_on_lags: AnyArray
    fixed_on_errors: AnyArray

    def lag_variances(self, tightness: AnyArray) -> AnyArray:
        """Returns λ² / (1 + λ² s), (…, L), for tightnesses (…,)."""
        return 1 / (tightness[..., None] ** -2 + self.eigenvalues)

    def residual_squares(self, tightness: AnyArray) -> AnyArray:
        """Returns S(λ) − diag(ψ), (…, n, n)."""
        weighted = self.projections.T * self.lag_variances(tightness)[..., None, :]
        return symmetrize(self.squares - weighted @ self.projections)

    def log_det(self, tightness: AnyArray) -> AnyArray:
        """Returns log |I + X Ω Xᵀ| for the prior variances Ω of the regressors X."""
        xp = array_namespace(self, tightness)
        of_lags = xp.sum(xp.log1p(tightness[..., None] ** 2 * self.eigenvalues), axis=-1)
        return of_lags - 2 * xp.sum(xp.log(diagonal(self.fixed_root)))


def decompose(
    prior: MinnesotaTerms, y: AnyArray, x: AnyArray, weights: AnyArray | None = None
) -> Spectrum:
    """Returns the spectrum of the prior's dummy rows together with y, (T, n), on x, (T, k).

    Args:
        weights: (T,), by which each row's precision is multiplied. A row of weight zero is absent.
    """
    xp = array_namespace(prior, y, x, weights)
    weights = xp.ones(len(y)) if weights is None else weights
    y = xp.vstack([xp.sqrt(weights)[:, None] * y, prior.dummy_y])
    x = xp.vstack([xp.sqrt(weights)[:, None] * x, prior.dummy_x])
    lags = x[:, prior.lag_columns] * xp.sqrt(prior.lag_variances)
    fixed = xp.hstack([x[:, :1], x[:, prior.lag_columns.stop :]]) * xp.sqrt(prior.fixed_variances)
    columns = xp.hstack([lags, y - x @ prior.mean.T])

    fixed_root = lower_inverse(cholesky(fixed.T @ fixed + xp.eye(fixed.shape[1]))).T
    fixed_on_columns = fixed_root @ (fixed_root.T @ (fixed.T @ columns))
    # The second block of rows holds the errors of the other regressors' prior.
    residuals = xp.vstack([columns - fixed @ fixed_on_columns, fixed_on_columns])
    products = residuals.T @ residuals
    size = lags.shape[1]
    eigenvalues, eigenvectors = xp.linalg.eigh(products[:size, :size])
    return Spectrum(
        num_rows=xp.sum(weights > 0) + len(prior.dummy_y),
        eigenvalues=xp.maximum(eigenvalues, 0),
        eigenvectors=eigenvectors,
        projections=eigenvectors.T @ products[:size, size:],
        squares=products[size:, size:],
        fixed_root=fixed_root,
        fixed_on_lags=fixed_on_columns[:, :size],
        fixed_on_errors=fixed_on_columns[:, size:],
    )


def decompose_dummies(prior: MinnesotaTerms) -> Spectrum:
    """Returns the spectrum of the dummy rows alone, whose density normalises the prior."""
    return decompose(prior, prior.dummy_y[:0], prior.dummy_x[:0])


def log_evidence_kernel(prior: MinnesotaTerms, spectrum: Spectrum, tightness: AnyArray) -> AnyArray:
    """Returns the terms of the rows' log marginal density that depend on the tightness:

    −(n log |I + X Ω Xᵀ| + (rows + degrees) log |S(λ)|) / 2.
    """
    xp = array_namespace(prior, spectrum, tightness)
    scale = xp.diag(prior.scales) + spectrum.residual_squares(tightness)
    log_det_of_scale = 2 * xp.sum(xp.log(diagonal(cholesky(scale))), axis=-1)
    degrees = spectrum.num_rows + prior.degrees
    return -(len(prior.scales) * spectrum.log_det(tightness) + degrees * log_det_of_scale) / 2


def draw_parameters(
    prior: MinnesotaTerms,
    spectrum: Spectrum,
    tightness: AnyArray,
    chi_squares: AnyArray,
    normals: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """Returns draws of the coefficients, (…, n, k), and of the errors' covariance, (…, n, n).

    Args:
        tightness: (…,).
        chi_squares: (…, n), with the degrees of freedom of `bartlett_degrees`.
        normals: standard normals, (…, n + k, n).
    """
    xp = array_namespace(prior, spectrum, tightness, normals)
    n = len(prior.scales)
    size = len(prior.lag_variances)
    scale = xp.diag(prior.scales) + spectrum.residual_squares(tightness)
    root = cholesky(scale) @ invert_bartlett_factor(chi_squares, normals[..., :n, :])
    noise = normals[..., n:, :] @ root.mT

    variances = spectrum.lag_variances(tightness)[..., None]
    rotated_lags = variances * spectrum.projections + xp.sqrt(variances) * noise[..., :size, :]
    of_lags = spectrum.eigenvectors @ rotated_lags
    of_fixed = spectrum.fixed_on_errors - spectrum.fixed_on_lags @ of_lags
    of_fixed += spectrum.fixed_root @ noise[..., size:, :]
    of_lags *= xp.sqrt(prior.lag_variances)[:, None]
    of_fixed *= xp.sqrt(prior.fixed_variances)[:, None]
    deviations = xp.concatenate([of_fixed[..., :1, :], of_lags, of_fixed[..., 1:, :]], axis=-2)
    return prior.mean + deviations.mT, symmetrize(root @ root.mT)


def bartlett_degrees(prior: MinnesotaTerms, spectrum: Spectrum) -> AnyArray:
    """Returns the degrees of freedom of the χ² variables behind a draw of the covariance, (n,)."""
    return spectrum.num_rows + prior.degrees - np.arange(len(prior.scales))


class TightnessTable(NamedTuple):
    """The joint density of the data and log λ, on an even grid that holds all its mass."""

    log_tightness: np.ndarray
    log_density: np.ndarray

    def _cumulative_mass(self) -> np.ndarray:
        """Returns the integral up to each point by the trapezoid rule, relative to the peak."""
        density = np.exp(self.log_density - self.log_density.max())
        masses = np.diff(self.log_tightness) * (density[1:] + density[:-1]) / 2
        return np.append(0, np.cumsum(masses))

    def log_integral(self) -> float:
        """Returns the log marginal likelihood, with the tightness integrated out."""
        return float(self.log_density.max() + np.log(self._cumulative_mass()[-1]))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns quantiles of the posterior of λ. Uniform probabilities give draws."""
        mass = self._cumulative_mass()
        return np.exp(np.interp(probabilities * mass[-1], mass, self.log_tightness))


class ConjugatePosterior:
    """The posterior of complete data y, (T, n), on x, (T, k), on the host."""

    def __init__(self, prior: MinnesotaTerms, y: np.ndarray, x: np.ndarray) -> None:
        self.prior = prior
        self.spectrum = decompose(prior, y, x)
        self._dummies = decompose_dummies(prior)

    def log_marginal_likelihood(self, tightness: np.ndarray) -> np.ndarray:
        """Returns log p(y | λ): the density of all the rows over that of the dummy rows."""
        n = len(self.prior.scales)
        log_densities = []
        for spectrum in self.spectrum, self._dummies:
            num_rows = int(spectrum.num_rows)
            constant = multigammaln((num_rows + self.prior.degrees) / 2, n)
            constant -= n * num_rows * math.log(math.pi) / 2
            log_densities.append(constant + log_evidence_kernel(self.prior, spectrum, tightness))
        with_data, dummies_alone = log_densities
        return with_data - dummies_alone

    def tabulate_tightness(self) -> TightnessTable:
        """Returns the table for a tightness that is learnt. Two rough ones first find its range."""
        low, high = np.log(_TIGHTNESS_RANGE)
        for num_points in _NUM_ROUGH_POINTS, _NUM_ROUGH_POINTS, _NUM_GRID_POINTS:
            grid = np.linspace(low, high, num_points)
            log_density = np.array(list(map(self.log_marginal_likelihood, np.exp(grid))))
            # Where rounding has left S(λ) without a Cholesky factor, λ is absurdly large.
            log_density = np.nan_to_num(log_density + log_tightness_prior(grid), nan=-np.inf)
            (inside,) = np.nonzero(log_density > log_density.max() - _NEGLIGIBLE_LOG_DENSITY)
            low = grid[max(inside[0] - 1, 0)]
            high = grid[min(inside[-1] + 1, num_points - 1)]
        return TightnessTable(grid, log_density)

    def sample(
        self, rng: np.random.Generator, tightness: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns independent draws of the coefficients and the covariance, one for each λ."""
        n, k = self.prior.mean.shape
        count = len(tightness)
        coefficients = np.empty((count, n, k))
        covs = np.empty((count, n, n))
        degrees = bartlett_degrees(self.prior, self.spectrum)
        for chunk in split_into_chunks(count, n * (n + k)):
            size = len(tightness[chunk])
            coefficients[chunk], covs[chunk] = draw_parameters(
                self.prior,
                self.spectrum,
                tightness[chunk],
                rng.chisquare(degrees, (size, n)),
                rng.standard_normal((size, n + k, n)),
            )
        return coefficients, covs
