"""Maps the sites of a NumPyro model to and from one unconstrained vector."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from jaxssm.linalg.small import cholesky, lower_inverse, mm
from jaxssm.mcmc.context import Context, SiteValues


class _RelativeCholesky:
    """Maps a vector x (k (k + 1) / 2,) to a covariance (k, k), as a NumPyro transform does.

    The covariance is L C C' L'. L is the Cholesky factor of a reference covariance, and x holds the
    lower triangle of C by rows, with the diagonal in logs. The coordinates then have no units, and
    are nearly independent under a Wishart.
    """

    def __init__(self, reference: Array) -> None:
        size = len(reference)
        self._reference_root = cholesky(reference)
        self._lower_indices = np.tril_indices(size)
        # For each entry of the lower triangle, its index in x.
        self._index_in_vector = np.zeros((size, size), int)
        self._index_in_vector[self._lower_indices] = np.arange(size * (size + 1) // 2)

    def __call__(self, x: Array) -> Array:
        square = x[self._index_in_vector]
        relative_root = jnp.tril(square, -1) + jnp.diag(jnp.exp(jnp.diagonal(square)))
        root = mm(self._reference_root, relative_root)
        return mm(root, root.T)

    def inv(self, cov: Array) -> Array:
        relative_root = mm(lower_inverse(self._reference_root), cholesky(cov))
        square = jnp.tril(relative_root, -1) + jnp.diag(jnp.log(jnp.diagonal(relative_root)))
        return square[self._lower_indices]

    def log_abs_det_jacobian(self, x: Array, cov: Array) -> Array:
        """Returns the terms log 2 + (k + 1) log L[i, i] + (k + 1 − i) log C[i, i], to be summed."""
        size = len(cov)
        log_diagonal = x[np.diag(self._index_in_vector)]
        reference_terms = (size + 1) * jnp.log(jnp.diagonal(self._reference_root))
        return reference_terms + (size + 1 - np.arange(size)) * log_diagonal + float(np.log(2))


class Unconstrained:
    """Some sites as one vector on the real line. A site's support may depend on an earlier site.

    Args:
        typical_values: if given, a covariance matrix is measured relative to its value here.

    Attributes:
        x: the vector at the values in `context`.
    """

    def __init__(
        self, context: Context, sites: Sequence[str], typical_values: SiteValues | None = None
    ) -> None:
        def choose_transform(site: str) -> Transform | _RelativeCholesky:
            support = context.trace[site]["fn"].support
            is_cov = support is constraints.positive_definite and context.values[site].ndim == 2
            if typical_values and is_cov:
                return _RelativeCholesky(typical_values[site])
            return biject_to(support)

        self._context = context
        self._transforms = {site: choose_transform(site) for site in sites}
        coordinates = {
            site: transform.inv(context.values[site])
            for site, transform in self._transforms.items()
        }
        self.x, self._unravel = ravel_pytree(coordinates)

    def constrain_with_jacobian(self, x: Array) -> tuple[SiteValues, Array]:
        """Returns the sites' values at x, and the log of the Jacobian of that map."""
        context = self._context
        coordinates = self._unravel(x)
        values: SiteValues = {}
        log_jacobians = []
        # In the model's order, so that a site's bounds follow the new values of earlier sites.
        for site in context.trace:
            if site not in coordinates:
                continue
            transform = self._transforms[site]
            has_bounds = not isinstance(transform, _RelativeCholesky) and jax.tree.leaves(transform)
            if values and not context.program.has_independent_priors and has_bounds:
                trace = context.with_values(dict(values)).trace
                transform = biject_to(trace[site]["fn"].support)
            values[site] = transform(coordinates[site])
            terms = transform.log_abs_det_jacobian(coordinates[site], values[site])
            log_jacobians.append(jnp.sum(terms))
        return values, jnp.sum(jnp.stack(log_jacobians))

    def constrain(self, x: Array) -> SiteValues:
        """Returns the sites' values at x."""
        values, _ = self.constrain_with_jacobian(x)
        return values

    def log_jacobian(self, x: Array) -> Array:
        """Returns the log of the Jacobian of the map from x to the values."""
        _, log_jacobian = self.constrain_with_jacobian(x)
        return log_jacobian

    def log_density(self, x: Array, given_states: bool) -> Array:
        """Returns the log-posterior of x, Jacobian included, up to a constant."""
        values, log_jacobian = self.constrain_with_jacobian(x)
        context = self._context.with_values(values)
        return context.log_density(given_states, list(values)) + log_jacobian
