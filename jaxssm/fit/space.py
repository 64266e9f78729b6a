"""Maps a dict of constrained parameters to one unconstrained vector, and back."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to
from numpyro.distributions.constraints import Constraint, real

from jaxssm.spec.arrays import as_floats, is_traced

Params = dict[str, Array]


def checked_parameters(
    init: Mapping[str, Any], constraints: Mapping[str, Constraint] | None
) -> tuple[Params, dict[str, Constraint]]:
    """The starting values as arrays, and a constraint for each."""
    if not isinstance(init, Mapping) or not init:
        raise TypeError(f"init must be a dict of starting values, by name, not {init!r}.")
    constraints = dict(constraints or {})
    if unknown := [name for name in constraints if name not in init]:
        raise ValueError(f"constraints names {unknown}, but init has only {list(init)}.")
    params = {}
    for name, given in init.items():
        value = params[name] = jnp.asarray(as_floats(f"init[{name!r}]", given))
        constraint = constraints.setdefault(name, real)
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints[{name!r}] must be a NumPyro constraint, such as "
                f"numpyro.distributions.constraints.positive, not {constraint!r}."
            )
        inside = jnp.all(constraint(value))
        inside &= jnp.all(jnp.isfinite(biject_to(constraint).inv(value)))
        if not is_traced(inside) and not inside:
            raise ValueError(
                f"init[{name!r}] is {np.asarray(value)}, which is not strictly inside its "
                f"constraint, {constraint}."
            )
    return params, constraints


class Coordinates:
    """The unconstrained coordinates of parameters shaped like `init`."""

    def __init__(self, init: Params, constraints: dict[str, Constraint]) -> None:
        self._init, self._constraints = init, constraints
        self._maps = {name: biject_to(constraints[name]) for name in init}
        self.start, self.unravel = self._flatten(init)

    def _flatten(self, params: Params) -> tuple[Array, Any]:
        return ravel_pytree({name: self._maps[name].inv(params[name]) for name in params})

    def constrain(self, x: Array) -> Params:
        return {name: self._maps[name](value) for name, value in self.unravel(x).items()}

    def rescaled_start(self, log_factor: Array) -> Array:
        """The start with every variance-like parameter multiplied by one factor.

        Such a parameter stays valid at any positive multiple, but not when negated.
        """

        def rescale(value: Array, valid: Constraint) -> Array:
            cone = jnp.all(valid(1e6 * value) & valid(1e-6 * value) & ~valid(-value))
            return value * jnp.where(cone, jnp.exp(log_factor), 1)

        init = self._init
        return self._flatten({name: rescale(init[name], self._constraints[name]) for name in init})[
            0
        ]
