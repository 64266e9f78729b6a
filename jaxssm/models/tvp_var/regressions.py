"""Moves regressions whose coefficients drift, one regression at a time.

A VAR's equations are such regressions, and so are the rows of its triangle. The fitted values of
each enter the shocks through a known column. Given the others it is therefore a state space model
of one series, with the data and the precision of `var/equations.py`. With G regressions on K
regressors a period costs G K², where the joint model's costs G³ K².

The coefficients of all the regressions, and the variances of their steps, are flat vectors (m,).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import ExpTransform, Transform

from jaxssm.aliases import AnyArray
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc import hamiltonian
from jaxssm.mcmc.chains import Count
from jaxssm.mcmc.context import unwrap_prior
from jaxssm.mcmc.hamiltonian import LeapfrogTuning
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.var import equations

_LEAPFROG_STEPS = 4
# The regressions take turns: each moves its variances in one sweep of this many.
_SWEEPS_PER_TURN = 2
# One sweep in this many proposes another common mean for a `Shrinkage` prior.
_SWEEPS_PER_RESCALING = 4


class RegressionLayout(NamedTuple):
    """Which coefficients the regressions have.

    Attributes:
        is_free: (G, K), whether each regression has each regressor. The flat vectors hold these
            entries by rows. The others are idle.
    """

    is_free: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        """Each entry's position in a flat vector, (G, K). An idle one repeats the last before."""
        return np.cumsum(self.is_free).reshape(self.is_free.shape) - 1

    def split(self, flat: AnyArray) -> Array:
        """Returns a flat array (…, m) as (…, G, K)."""
        if self.is_free.all():
            return jnp.reshape(flat, (*flat.shape[:-1], *self.is_free.shape))
        return jnp.asarray(flat)[..., self.positions]

    def flatten(self, by_regression: Array) -> Array:
        """Returns an array (…, G, K) as (…, m)."""
        flat = by_regression.reshape(*by_regression.shape[:-2], -1)
        return flat if self.is_free.all() else flat[..., np.flatnonzero(self.is_free)]


class DriftingRegressions(NamedTuple):
    """The regressions, given the other parts of the VAR.

    Attributes:
        regressors: (T, K).
        columns: (n, G) or (T, n, G). A rise in a regression's fitted value lowers the n shocks by
            that multiple of its column.
        shock_precisions: (T, n), with zeros in periods that are only padding.
        start_prior: of the first coefficients, which are independent normals.
    """

    layout: RegressionLayout
    regressors: Array
    columns: Array
    shock_precisions: Array
    start_prior: dist.Distribution


class RegressionPaths(NamedTuple):
    """The coefficients, (G, T, K), and the shocks that they leave, (T, n)."""

    coefficients: Array
    shocks: Array


def _prepend_row(rows: Array, first_row: Array | float) -> Array:
    return jnp.concatenate([jnp.broadcast_to(first_row, rows[:1].shape), rows])


class _OneRegression:
    """The state space model of one regression, given the paths of the others.

    The filter treats a start as vague once it is 1000 times the noise, and with many collinear lags
    then pays K³ a period for long. So the model starts one empty period early, and takes the
    start's variance as its first step. That may cost at most half the digits of the arithmetic:
    any variance beyond stays in the start.
    """

    def __init__(
        self, regressions: DriftingRegressions, paths: RegressionPaths, index: Array
    ) -> None:
        layout, regressors, columns, shock_precisions, start_prior = regressions
        self._paths = paths
        self._index = index
        self._column = columns[..., index]
        self._design = regressors * jnp.asarray(layout.is_free)[index]
        self._fitted = jnp.sum(self._design * paths.coefficients[index], axis=1)
        precision = equations.equation_precisions(self._column[..., None], shock_precisions)
        slope = equations.equation_slope(self._column, shock_precisions, paths.shocks)
        is_padding = precision == 0
        self._noise = 1 / jnp.where(is_padding, 1, precision)
        targets = self._fitted[:, None] + slope[:, None] * self._noise
        self._y = _prepend_row(jnp.where(is_padding, jnp.nan, targets), jnp.nan)

        start_variances = layout.split(start_prior.variance)[index]
        information = jnp.max(self._design**2 * precision, axis=0)
        safe_variances = jnp.finfo(information.dtype).eps ** -0.5 / information
        self._first_step = jnp.minimum(start_variances, safe_variances)
        self._initial = Initial(
            layout.split(start_prior.mean)[index], jnp.diag(start_variances - self._first_step)
        )

    def _build_model(self, step_variances: Array) -> LinearGaussian:
        later_steps = jnp.broadcast_to(step_variances, self._design.shape)
        return LinearGaussian(
            design=_prepend_row(self._design, 0.0)[:, None],
            obs_var=_prepend_row(self._noise, self._noise[0]),
            transition=np.eye(len(step_variances)),
            state_var=_prepend_row(later_steps, self._first_step),
            initial=self._initial,
        )

    def log_likelihood(self, step_variances: Array) -> Array:
        """Returns the log-likelihood of the variances, (K,), with the path integrated out."""
        return unchecked_log_likelihood(self._build_model(step_variances), self._y, "auto")

    def draw_path(self, key: Array, step_variances: Array) -> RegressionPaths:
        """Returns the paths of all the regressions, with a new draw of this one's."""
        path = unchecked_sample(key, self._build_model(step_variances), self._y)[1:]
        change = jnp.sum(self._design * path, axis=1) - self._fitted
        coefficients, shocks = self._paths
        return RegressionPaths(
            coefficients.at[self._index].set(path), shocks - change[:, None] * self._column
        )


def _split_keys(key: Array, count: int) -> Array:
    return jnp.stack(random.split(key, count))


def draw_paths(
    key: Array, regressions: DriftingRegressions, paths: RegressionPaths, step_variances: Array
) -> RegressionPaths:
    """Draws each regression's path in turn, at these variances, (m,)."""

    def draw_one(paths: RegressionPaths, inputs: tuple[Array, ...]) -> tuple[RegressionPaths, None]:
        key, index, variances = inputs
        return _OneRegression(regressions, paths, index).draw_path(key, variances), None

    count = len(paths.coefficients)
    inputs = _split_keys(key, count), jnp.arange(count), regressions.layout.split(step_variances)
    paths, _ = axes.scan(draw_one, paths, inputs)
    return paths


class _OneVariancePrior:
    """The prior of one regression's variances, as a mixture over what all the regressions share.

    That is the common mean of a `Shrinkage`. Any other prior has independent entries, and so is a
    mixture of one.

    Attributes:
        transform: maps unconstrained coordinates, (K,), to the variances.
    """

    def __init__(self, prior: dist.Distribution, layout: RegressionLayout, index: Array) -> None:
        self._prior = unwrap_prior(prior)
        self._is_free = jnp.asarray(layout.is_free)[index]
        self._positions = jnp.asarray(layout.positions)[index]
        self._size = int(layout.is_free.sum())
        self.transform: Transform = ExpTransform()
        if isinstance(self._prior, Shrinkage):
            units, tails = jnp.asarray(self._prior.units), jnp.asarray(self._prior.tails)
            self._prior = Shrinkage(units[self._positions], tails[self._positions])
            self.transform = dist.biject_to(self._prior.support)

    def log_probs(self, variances: Array) -> Array:
        """Returns the log-density of the variances, (K,), in each part of the mixture."""
        if isinstance(self._prior, Shrinkage):
            terms = self._prior.log_probs_by_mean(variances)
        else:
            targets = jnp.where(self._is_free, self._positions, self._size)
            flat = jnp.ones(self._size, variances.dtype).at[targets].set(variances, mode="drop")
            terms = self._prior.log_prob(flat)[self._positions, None]
        return jnp.sum(jnp.where(self._is_free[:, None], terms, 0), axis=0)


def start_tuning(
    layout: RegressionLayout, prior: dist.Distribution, step_variances: Array
) -> LeapfrogTuning:
    """Returns the first tuning of each regression's Hamiltonian steps, with a leading axis G."""

    def start_one(index: Array, variances: Array) -> LeapfrogTuning:
        x = _OneVariancePrior(prior, layout, index).transform.inv(variances)
        return hamiltonian.start_tuning(x, {})

    tuning = jax.vmap(start_one)(jnp.arange(len(layout.is_free)), layout.split(step_variances))
    return tuning._replace(var=tuning.var * layout.is_free)


def _rescale_common_variances(
    key: Array,
    regressions: DriftingRegressions,
    prior: Shrinkage,
    paths: RegressionPaths,
    step_variances: Array,
) -> tuple[RegressionPaths, Array]:
    """Takes a Metropolis step of the prior's common mean, and returns the paths and the variances.

    The regressions take their new variances in turn. Each multiplies the ratio by that of its
    likelihoods given the latest other paths, and then draws its own path. A move down goes through
    them backwards, which makes it the reverse of a move up.
    """
    proposal_key, paths_key, accept_key = random.split(key, 3)
    proposal, is_up = prior.propose_other_mean(proposal_key, step_variances)
    old_and_new = regressions.layout.split(jnp.stack([step_variances, proposal]))

    def rescale_one(
        paths: RegressionPaths, inputs: tuple[Array, Array]
    ) -> tuple[RegressionPaths, Array]:
        key, index = inputs
        regression = _OneRegression(regressions, paths, index)
        old, new = old_and_new[:, index]
        log_ratio = regression.log_likelihood(new) - regression.log_likelihood(old)
        return regression.draw_path(key, new), log_ratio

    indices = np.arange(len(paths.coefficients))
    inputs = _split_keys(paths_key, len(indices)), jnp.where(is_up, indices, indices[::-1])
    new_paths, log_ratios = axes.scan(rescale_one, paths, inputs)
    point, _ = accept(accept_key, log_ratios.sum(), (new_paths, proposal), (paths, step_variances))
    return point


def move_variances_and_paths(
    key: Array,
    regressions: DriftingRegressions,
    prior: dist.Distribution,
    paths: RegressionPaths,
    step_variances: Array,
    tuning: LeapfrogTuning,
    iteration: Array,
    num_warmup: Count,
) -> tuple[RegressionPaths, Array, LeapfrogTuning, Array]:
    """Moves each regression's variances with its path integrated out, and then draws that path.

    Returns:
        The paths, the variances (m,), the tuning, and the mean chance that variances moved.
    """
    layout = regressions.layout
    move_key, rescale_key = random.split(key)
    indices = jnp.arange(len(layout.is_free))
    has_turn = (indices + iteration) % min(_SWEEPS_PER_TURN, len(indices)) == 0

    def move_one(
        carry: tuple[RegressionPaths, Array], inputs: tuple[Array, Array, Array, LeapfrogTuning]
    ) -> tuple[tuple[RegressionPaths, Array], tuple[Array, LeapfrogTuning, Array]]:
        paths, log_priors = carry
        key, index, variances, tuning = inputs
        variance_key, path_key = random.split(key)
        regression = _OneRegression(regressions, paths, index)
        one_prior = _OneVariancePrior(prior, layout, index)
        log_prior_of_others = log_priors.at[index].set(0).sum(axis=0)

        def log_density(x: Array) -> Array:
            variances = one_prior.transform(x)
            log_jacobian = jnp.sum(one_prior.transform.log_abs_det_jacobian(x, variances))
            log_prior = jax.nn.logsumexp(log_prior_of_others + one_prior.log_probs(variances))
            return regression.log_likelihood(variances) + log_prior + log_jacobian

        def move_variances() -> tuple[Array, LeapfrogTuning, Array]:
            x = one_prior.transform.inv(variances)
            x, acceptance = hamiltonian.take_hamiltonian_step(
                variance_key, log_density, x, tuning, _LEAPFROG_STEPS
            )
            adapted = hamiltonian.adapt_tuning(tuning, x, acceptance, iteration, num_warmup)
            adapted = adapted._replace(var=jnp.where(tuning.var > 0, adapted.var, 0))
            return one_prior.transform(x), adapted, acceptance

        variances, tuning, acceptance = axes.cond(
            has_turn[index], move_variances, lambda: (variances, tuning, jnp.zeros(()))
        )
        log_priors = log_priors.at[index].set(one_prior.log_probs(variances))
        paths = regression.draw_path(path_key, variances)
        return (paths, log_priors), (variances, tuning, acceptance)

    def compute_log_priors(index: Array, variances: Array) -> Array:
        return _OneVariancePrior(prior, layout, index).log_probs(variances)

    variances = layout.split(step_variances)
    carry = paths, jax.vmap(compute_log_priors)(indices, variances)
    inputs = _split_keys(move_key, len(indices)), indices, variances, tuning
    (paths, _), (variances, tuning, acceptance) = axes.scan(move_one, carry, inputs)
    point = paths, layout.flatten(variances)
    if isinstance(shrinkage := unwrap_prior(prior), Shrinkage):
        point = axes.cond(
            iteration % _SWEEPS_PER_RESCALING == 0,
            lambda: _rescale_common_variances(rescale_key, regressions, shrinkage, *point),
            lambda: point,
        )
    return *point, tuning, acceptance.sum() / has_turn.sum()
