"""The sites of a NumPyro model as coordinates on the real line."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to, constraints

from jaxssm.linalg.small import cholesky, lower_inverse, mm
from jaxssm.mcmc.context import Context, Values


class _Relative:
    """A covariance by the Cholesky factor of its ratio to another, with the diagonal in logs. The
    coordinates then have no units, and are nearly independent under a Wishart."""

    def __init__(self, like: Array) -> None:
        self._root, size = cholesky(like), len(like)
        self._lower, self._places = np.tril_indices(size), np.zeros((size, size), int)
        self._places[self._lower] = np.arange(len(self._lower[0]))

    def __call__(self, x: Array) -> Array:
        square = x[self._places]
        own = jnp.tril(square, -1) + jnp.diag(jnp.exp(jnp.diagonal(square)))
        root = mm(self._root, own)
        return mm(root, root.T)

    def inv(self, value: Array) -> Array:
        own = mm(lower_inverse(self._root), cholesky(value))
        return (jnp.tril(own, -1) + jnp.diag(jnp.log(jnp.diagonal(own))))[self._lower]

    def log_abs_det_jacobian(self, x: Array, value: Array) -> Array:
        size, logs = len(value), x[np.diag(self._places)]
        own = (size + 1) * jnp.log(jnp.diagonal(self._root)) + (size + 1 - np.arange(size)) * logs
        return own + float(np.log(2))


class Unconstrained:
    """Some sites as one vector. A support may depend on an earlier site.

    Args:
        like: typical values, against which covariance matrices are measured.
    """

    def __init__(self, context: Context, sites: Sequence[str], like: Values | None = None) -> None:
        def map_of(site: str) -> Any:
            support = context.trace[site]["fn"].support
            matrix = support is constraints.positive_definite and context.values[site].ndim == 2
            return _Relative(like[site]) if like and matrix else biject_to(support)

        self._context, self._maps = context, {site: map_of(site) for site in sites}
        self.x, self._unravel = ravel_pytree(
            {site: map_.inv(context.values[site]) for site, map_ in self._maps.items()}
        )

    def mapped(self, x: Array) -> tuple[Values, Array]:
        """The values, and the log of the Jacobian."""
        context, parts, logs = self._context, self._unravel(x), []
        values: Values = {}
        for site in (name for name in context.trace if name in parts):
            map_ = self._maps[site]
            bounded = not isinstance(map_, _Relative) and jax.tree.leaves(map_)
            if values and not context.program.independent and bounded:
                map_ = biject_to(context.with_values(dict(values)).trace[site]["fn"].support)
            values[site] = map_(parts[site])
            logs.append(jnp.sum(map_.log_abs_det_jacobian(parts[site], values[site])))
        return values, jnp.sum(jnp.stack(logs))

    def constrain(self, x: Array) -> Values:
        return self.mapped(x)[0]

    def log_jacobian(self, x: Array) -> Array:
        return self.mapped(x)[1]

    def log_density(self, x: Array, given_states: bool) -> Array:
        values, log_jacobian = self.mapped(x)
        return (
            self._context.with_values(values).log_density(given_states, list(values)) + log_jacobian
        )
