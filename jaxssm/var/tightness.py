"""Moves the Minnesota prior's tightness λ inside a Gibbs sweep.

With dummy rows the prior of the coefficients is their normal prior times the density of those rows,
divided by the rows' marginal density. That divisor depends on λ, and so enters every step here.

The conjugate prior has one λ. Any other learns two: "tightness" for each series' own lags, and
"cross_tightness" for those of the other series, which are far more numerous and mostly idle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import matmul
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.var.conjugate import Spectrum, log_evidence_kernel
from jaxssm.var.equations import equation_precisions, factor_precision
from jaxssm.var.minnesota import MinnesotaTerms, log_tightness_prior
from jaxssm.var.regression import least_squares

# The best step of a random walk in one dimension, in standard deviations of its target.
_STEP_IN_SDS = 2.4
_NUM_CONJUGATE_STEPS = 3
# The steps in log λ that carry the coefficients along. The best size falls as the data grow.
# The log of a cross tightness that may be all but zero has a long tail, which needs a long step.
_CARRYING_STEPS = {
    "tightness": np.array([0.4, 0.15]),
    "cross_tightness": np.array([1.3, 0.4, 0.15, 0.1]),
}
# All equations move at once, and so are less tightly held than each is given the others.
_INFORMATION_SHARE = 0.3


def _walk(
    key: Array, log_density: Callable[[Array], AnyArray], start: Array, step_sizes: AnyArray
) -> Array:
    """Returns a number after a random-walk Metropolis step of each size."""

    def take_step(
        point: tuple[Array, AnyArray], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, AnyArray], None]:
        position, density = point
        accept_key, change = step
        new_density = log_density(position + change)
        log_ratio = jnp.subtract(new_density, density)
        next_point, _ = accept(accept_key, log_ratio, (position + change, new_density), point)
        return next_point, None

    normals_key, *accept_keys = random.split(key, 1 + len(step_sizes))
    changes = random.normal(normals_key, step_sizes.shape, start.dtype) * step_sizes
    (end, _), _ = axes.scan(
        take_step, (start, log_density(start)), (jnp.stack(accept_keys), changes)
    )
    return end


class ConjugateTightness(NamedTuple):
    """The step of the conjugate prior's tightness.

    Attributes:
        dummies: the spectrum of the dummy rows alone.
        sd: roughly the posterior standard deviation of log λ.
    """

    dummies: Spectrum
    sd: AnyArray | float

    def move(
        self, key: Array, prior: MinnesotaTerms, spectrum: Spectrum, tightness: Array
    ) -> Array:
        """Returns a new λ, moved with the coefficients and the covariance integrated out."""

        def log_density(log_tightness: Array) -> AnyArray:
            with_data = log_evidence_kernel(prior, spectrum, jnp.exp(log_tightness))
            dummies_alone = log_evidence_kernel(prior, self.dummies, jnp.exp(log_tightness))
            return with_data - dummies_alone + log_tightness_prior(log_tightness)

        step_sizes = jnp.full(_NUM_CONJUGATE_STEPS, _STEP_IN_SDS * self.sd)
        return jnp.exp(_walk(key, log_density, jnp.log(tightness), step_sizes))


def read_tightnesses(values: dict[str, Array]) -> tuple[Array, Array]:
    """Returns λ for the own lags and for the others. They are the same unless both are learnt."""
    return values["tightness"], values.get("cross_tightness", values["tightness"])


def _log_dummy_density(prior: MinnesotaTerms, tightness: Array, cross_tightness: Array) -> Array:
    """Returns the marginal log-density of the dummy rows, up to a constant."""
    if not len(prior.dummy_y):
        return jnp.zeros(())
    normal_prior = prior.with_known_variances(tightness, cross_tightness)

    def of_equation(variances: Array, error_variance: Array, errors: Array) -> Array:
        cov = matmul(variances * prior.dummy_x, prior.dummy_x.T)
        factor = factor_precision(cov + error_variance * np.eye(len(cov)))
        return -(factor.log_det() + jnp.sum(factor.solve_triangular(errors[None]) ** 2)) / 2

    errors = normal_prior.dummy_errors(prior.mean).T
    by_equation = jnp.asarray(normal_prior.variances), jnp.asarray(prior.scales), errors
    return jnp.sum(jax.vmap(of_equation)(*by_equation))


class LagGroup(NamedTuple):
    """The g coefficients of each equation that one λ governs, in coordinates whose priors are
    independent N(0, λ²), and on which the data bear nearly independently too.

    Attributes:
        readers: (n, g, k), which give the coordinates from the coefficients less their prior mean.
        directions: (n, g, k), the change in the coefficients for a unit of each coordinate. The
            intercept, the exogenous regressors and any own lags outside the group change too, so
            that the fitted values move as little as they can.
        information: (n, g), each coordinate's precision from data whose errors have precision one.
    """

    readers: AnyArray
    directions: AnyArray
    information: AnyArray

    @classmethod
    def from_regressors(
        cls, prior: MinnesotaTerms, is_member: np.ndarray, x: np.ndarray
    ) -> "LagGroup":
        """Returns the group of a mask (n, k). Any x (T, k) is valid, and the data's mixes best."""
        n, k = is_member.shape
        sds = np.sqrt(prior.with_known_variances(np.ones(()), np.ones(())).variances)
        selection = np.eye(k)[np.nonzero(is_member)[1].reshape(n, -1)]
        directions = selection * sds[:, None]
        rows = np.vstack([x, prior.dummy_x])
        for equation, follows in enumerate(~is_member & ~prior.is_cross_lag):
            effects = rows @ directions[equation].T
            directions[equation][:, follows] = -least_squares(
                effects, rows[:, follows]
            ).coefficients
        information, rotation = np.linalg.eigh(directions @ (rows.T @ rows) @ directions.mT)
        readers = rotation.mT @ (selection / sds[:, None])
        return cls(readers, rotation.mT @ directions, np.maximum(information, 0))


class GroupTightnesses(NamedTuple):
    """The steps of the tightnesses of the prior in which ψ stands for the errors' variances.

    Given its coefficients, a λ that governs hundreds of them can hardly move. So each coordinate of
    its group is carried along, in proportion to its approximate posterior standard deviation,
    (λ⁻² + information)^(−1/2). One that the data pin down stays, and an idle one scales with λ.

    Attributes:
        groups: by the name of their λ.
    """

    groups: dict[str, LagGroup]

    @classmethod
    def from_regressors(cls, prior: MinnesotaTerms, x: np.ndarray) -> "GroupTightnesses":
        """Returns the steps of "tightness" and, if there are several series, "cross_tightness"."""
        masks = {"tightness": prior.is_own_lag, "cross_tightness": prior.is_cross_lag}
        return cls(
            {
                name: LagGroup.from_regressors(prior, is_member, x)
                for name, is_member in masks.items()
                if is_member.any()
            }
        )

    def move(
        self,
        key: Array,
        prior: MinnesotaTerms,
        values: dict[str, Array],
        regression: tuple[Array, Array],
        triangle: Array,
        shock_precisions: Array,
    ) -> dict[str, Array]:
        """Returns the values with new tightnesses and "coefficients".

        Args:
            regression: y, (T, n), and x, (T, k).
            triangle, shock_precisions: as for `equations.CoefficientConditional`.
        """
        y, x = regression
        mean_precisions = jnp.mean(equation_precisions(triangle, shock_precisions), axis=0)

        def log_posterior(values: dict[str, Array]) -> Array:
            coefficients = values["coefficients"]
            tightnesses = read_tightnesses(values)
            normal_prior = prior.with_known_variances(*tightnesses)
            shocks = matmul(y - matmul(x, coefficients.T), triangle.T)
            deviance = jnp.sum(shocks**2 * shock_precisions)
            deviance += jnp.sum((coefficients - prior.mean) ** 2 / normal_prior.variances)
            deviance += jnp.sum(normal_prior.dummy_errors(coefficients) ** 2 / prior.scales)
            return -deviance / 2 - _log_dummy_density(prior, *tightnesses)

        def move_group(key: Array, name: str, values: dict[str, Array]) -> dict[str, Array]:
            readers, directions, information = self.groups[name]
            coefficients = values["coefficients"]
            coordinates = jnp.sum(readers * (coefficients - prior.mean)[:, None], axis=-1)
            information = _INFORMATION_SHARE * mean_precisions[:, None] * information

            def carry(tightness: Array) -> tuple[dict[str, Array], Array]:
                """Returns the values at another λ, and the factor of each coordinate."""
                factors = jnp.sqrt(
                    (values[name] ** -2 + information) / (tightness**-2 + information)
                )
                changes = matmul(((factors - 1) * coordinates)[:, None], directions)[:, 0]
                return values | {name: tightness, "coefficients": coefficients + changes}, factors

            def log_density(log_tightness: Array) -> Array:
                moved, factors = carry(jnp.exp(log_tightness))
                # The Jacobian, and the constant of the coordinates' normal prior.
                log_volume = jnp.sum(jnp.log(factors)) - factors.size * log_tightness
                return log_posterior(moved) + log_volume + log_tightness_prior(log_tightness)

            log_tightness = _walk(key, log_density, jnp.log(values[name]), _CARRYING_STEPS[name])
            moved, _ = carry(jnp.exp(log_tightness))
            return moved

        for group_key, name in zip(random.split(key), self.groups, strict=False):
            values = move_group(group_key, name, values)
        return values
