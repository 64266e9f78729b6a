"""NumPyro constraints for the coefficients of a stationary AR or an invertible MA."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

from jaxssm.programs.trees import namespace


def from_partials(partials: Any) -> Any:
    """AR coefficients from partial autocorrelations, by the Durbin–Levinson recursion."""
    coefficients = partials[..., :0]
    for k in range(partials.shape[-1]):
        last = partials[..., k : k + 1]
        coefficients = coefficients - last * coefficients[..., ::-1]
        coefficients = namespace(partials).concatenate([coefficients, last], -1)
    return coefficients


def to_partials(coefficients: Array) -> Array:
    """The reverse. The roots lie outside the unit circle if all lie strictly within (−1, 1)."""
    size = coefficients.shape[-1]
    partials = []
    for _ in range(size):
        rest, last = coefficients[..., :-1], coefficients[..., -1:]
        coefficients = (rest + last * rest[..., ::-1]) / ((1 - last) * (1 + last))
        partials.append(last)
    return namespace(partials).concatenate(partials[::-1], axis=-1)


class Stationary(constraints.Constraint):
    """AR coefficients or, with `side` −1, MA coefficients."""

    event_dim = 1

    def __init__(self, side: int = 1) -> None:
        self.side = side

    def __call__(self, value: Any) -> Array:
        return jnp.all(jnp.abs(to_partials(self.side * jnp.asarray(value))) < 1, axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"side": self.side})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Stationary) and other.side == self.side


class StationaryTransform(transforms.Transform):
    """From the real line, through partial autocorrelations tanh(x)."""

    domain = constraints.real_vector

    def __init__(self, side: int = 1) -> None:
        self.side = side

    @property
    def codomain(self) -> Stationary:
        return Stationary(self.side)

    def __call__(self, x: Array) -> Array:
        return self.side * from_partials(jnp.tanh(x))

    def _inverse(self, y: Array) -> Array:
        return jnp.arctanh(to_partials(self.side * y))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        """The k-th step maps k coefficients by I − r J, for the reversal J, whose eigenvalues are
        ±1; tanh adds a factor of 1 − r²."""
        k = jnp.arange(x.shape[-1])
        less, more = (jnp.log(2) + jax.nn.log_sigmoid(sign * 2 * x) for sign in (-1, 1))
        return jnp.sum(((k + 1) // 2 + 1) * less + (k // 2 + 1) * more, axis=-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"side": self.side})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, StationaryTransform) and other.side == self.side


biject_to.register(Stationary, lambda constraint: StationaryTransform(constraint.side))
