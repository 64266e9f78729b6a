"""The NumPyro constraint and transform for the coefficients of a stationary AR or invertible MA."""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

from jaxssm.aliases import ArrayInput, ArrayT
from jaxssm.programs.trees import array_namespace


def from_partials(partials: ArrayT) -> ArrayT:
    """Returns the AR coefficients (…, p) that have these partial autocorrelations (…, p).

    It is the Durbin–Levinson recursion: a partial autocorrelation r takes the coefficients a to
    (a − r reversed(a), r).
    """
    coefficients = partials[..., :0]
    for k in range(partials.shape[-1]):
        partial = partials[..., k : k + 1]
        coefficients = coefficients - partial * coefficients[..., ::-1]
        coefficients = array_namespace(partials).concatenate([coefficients, partial], -1)
    return coefficients


def to_partials(coefficients: ArrayT) -> ArrayT:
    """Returns the partial autocorrelations (…, p) of an AR, by undoing `from_partials`.

    The AR's roots lie outside the unit circle if all of them lie strictly within (−1, 1).
    """
    order = coefficients.shape[-1]
    partials = []
    for _ in range(order):
        earlier, partial = coefficients[..., :-1], coefficients[..., -1:]
        coefficients = (earlier + partial * earlier[..., ::-1]) / ((1 - partial) * (1 + partial))
        partials.append(partial)
    return array_namespace(partials).concatenate(partials[::-1], axis=-1)


class Stationary(constraints.Constraint):
    """The coefficients of a stationary AR or, with `side` −1, of an invertible MA."""

    event_dim = 1

    def __init__(self, side: int = 1) -> None:
        self.side = side

    def __call__(self, value: ArrayInput) -> Array:
        partials = to_partials(self.side * jnp.asarray(value))
        return jnp.all(jnp.abs(partials) < 1, axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"side": self.side})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Stationary) and other.side == self.side


class StationaryTransform(transforms.Transform):
    """Maps any real x to `side` times the AR coefficients with partial autocorrelations tanh(x)."""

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

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        """Returns Σ (⌈k/2⌉ + 1) log(1 − r[k]) + (⌊k/2⌋ + 1) log(1 + r[k]), for r = tanh(x).

        The k-th step of the recursion maps k coefficients by I − r J, for the reversal J, whose
        eigenvalues are ±1; tanh adds a factor of 1 − r².
        """
        k = jnp.arange(x.shape[-1])
        log_one_minus = jnp.log(2) + jax.nn.log_sigmoid(-2 * x)
        log_one_plus = jnp.log(2) + jax.nn.log_sigmoid(2 * x)
        return jnp.sum(((k + 1) // 2 + 1) * log_one_minus + (k // 2 + 1) * log_one_plus, axis=-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"side": self.side})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, StationaryTransform) and other.side == self.side


biject_to.register(Stationary, lambda constraint: StationaryTransform(constraint.side))
