"""The Gibbs sweep of `TVPVAR`: three small state space models, each moved given the other two.

These parts are "coefficients", "contemporaneous" and "volatility". The states of each are a random
walk, and `errors.py` says how the last two make the errors' covariance. With constant volatility
there is only the first.

The last two parts have the series in the order of that covariance's triangle, which puts a bounded
one first. The data and the coefficients keep the order of the columns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxssm import blocks
from jaxssm.aliases import AnyArray, Params
from jaxssm.distributions import StateSpace
from jaxssm.linalg.small import block_diagonal, matmul
from jaxssm.mcmc.context import Block, Latent, NumPyroProgram, unwrap_prior
from jaxssm.mcmc.state_moves import NON_GAUSSIAN_METHODS
from jaxssm.mcmc.sweep import Sweep, SweepState
from jaxssm.mcmc.variances import read_inverse_gamma_prior
from jaxssm.models.tvp_var.errors import BoundedNormal, invert_triangles, whitening_matrix
from jaxssm.native import random
from jaxssm.precision.terms import multiply_each_period
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.regions import Region
from jaxssm.spec.restricted import Restricted
from jaxssm.var.equations import factor_errors, unit_triangle

# The state of the whole sampler: that of each part's sweep, by the part's name.
TVPState: TypeAlias = dict[str, SweepState]

_NO_PARTIAL_ROWS = np.zeros(0, int)  # A period is either observed in full or is padding.


class WalkArguments(TypedDict):
    """The keywords of a state space model that make its states a random walk."""

    initial: Initial
    transition: np.ndarray
    state_var: NotRequired[AnyArray]
    state_cov: NotRequired[AnyArray]


class _PartUpdate(NamedTuple):
    """How one part is moved, given the paths of the others.

    Attributes:
        sites: those of the part's noises.
        model, args: the part's NumPyro function, and its arguments.
        by_series: whether `args` have a leading axis of series, each of which is moved alone.
    """

    sweep: Sweep
    sites: list[str]
    model: Callable[..., None]
    args: tuple
    by_series: bool = False


# From the data and the latest paths, the update of one part.
_UpdateBuilder: TypeAlias = Callable[[AnyArray, dict[str, Array]], _PartUpdate]


def coefficient_design(x: AnyArray, y: AnyArray, whitener: Array | None) -> Array:
    """Returns the design, (T, n, n k), whose states are the coefficients by rows.

    It is whitener[t] ⊗ x[t]ᵀ, for regressors x, (T, k), and data y, (T, n). A whitener of None is
    the identity.
    """
    mixing = jnp.eye(y.shape[1])[None] if whitener is None else whitener
    return (mixing[..., None] * x[:, None, None]).reshape(*y.shape, -1)


def error_root(log_volatility: Array, contemporaneous: Array) -> Array:
    """Returns L⁻¹ diag(exp(h / 2)), (…, n, n): the Cholesky factor of the errors' covariance.

    It is the inverse of `errors.whitening_matrix`, whose module defines L and h.
    """
    inverse = invert_triangles(unit_triangle(contemporaneous, log_volatility.shape[-1]))
    return inverse * jnp.exp(log_volatility / 2)[..., None, :]


def error_covariance(log_volatility: Array, contemporaneous: Array) -> Array:
    """Returns the errors' covariance, (…, n, n), in the order of the triangle."""
    root = error_root(log_volatility, contemporaneous)
    return matmul(root, root.mT)


def initial_from_prior(prior: dist.Distribution) -> Initial:
    """Returns the normal prior of a walk's first value as the start of a state space model."""
    base = unwrap_prior(prior)
    if isinstance(base, dist.MultivariateNormal):
        return Initial(prior.mean, base.covariance_matrix)
    if not isinstance(base, dist.Normal):
        raise ValueError(
            "The prior of a walk's start (initial, initial_volatility or initial_contemporaneous) "
            f"must be Normal or MultivariateNormal, not {type(base).__name__}."
        )
    return Initial(prior.mean, jnp.diag(prior.variance))


def _observe(model: AnyModel, y: AnyArray) -> None:
    numpyro.sample("y", StateSpace(model, len(y), validate_args=False), obs=y)


def _start_part(
    key: Array, update: _PartUpdate, latent: Latent | None, args: tuple, values: dict[str, Array]
) -> SweepState:
    state = update.sweep.start(key, NumPyroProgram(update.model, args, {}), values, latent)
    return state._replace(values=values)  # They include any that no block moves.


def _step_part(update: _PartUpdate, key: Array, args: tuple, state: SweepState) -> SweepState:
    program = NumPyroProgram(update.model, args, {}, partial_rows=_NO_PARTIAL_ROWS)
    return update.sweep.step(key, program, state, {})


@dataclasses.dataclass(frozen=True)
class TVPSweep:
    """The sampler of a `TVPVAR`. `start` gives its first state, and `step` the next.

    Attributes:
        x: the regressors, (T, k): a one, and then the lags.
        order: the indices of the series, in the order of the triangle.
        priors: by the name of the site.
        stochastic: whether the model has stochastic volatility.
        bound: the lower bound of the triangle's first series, if it has one.
        region: the one that restricts the coefficients, if any does.
        method: the model's `sampler`.
        num_warmup: the number of sweeps in which the blocks tune themselves.
        has_tight_prior: whether the prior holds the coefficients' drift so well that its conjugate
            block is enough.
        holds_noises: whether only the paths move, and the variances and covariances stay.
    """

    x: AnyArray
    order: np.ndarray
    priors: dict[str, dist.Distribution]
    stochastic: bool
    bound: float | None
    region: Region | None
    method: str
    num_warmup: Array | int
    has_tight_prior: bool
    holds_noises: bool = False

    # The random walks.

    def noise_sites(self, prefix: str) -> list[str]:
        """Returns the sites of a walk's noise: one, or the blocks of its covariance in order."""
        prefixes = f"{prefix}_var", f"{prefix}_cov"
        names = [name for name in self.priors if name.startswith(prefixes)]
        return sorted(names, key=lambda name: (len(name), name))  # So block 10 follows block 9.

    def walk_arguments(
        self, prefix: str, start_site: str, values: Params | None = None
    ) -> WalkArguments:
        """Returns the state equation of a random walk. One without noise sites stays constant.

        The noise is read from `values`. Without them it is declared as NumPyro sites.
        """
        noises = [
            numpyro.sample(name, self.priors[name]) if values is None else values[name]
            for name in self.noise_sites(prefix)
        ]
        start_prior = self.priors[start_site]
        shape = start_prior.shape()
        walk = WalkArguments(initial=initial_from_prior(start_prior), transition=np.eye(shape[0]))
        noises = noises or [np.zeros(shape)]
        if noises[0].ndim == 1:
            walk["state_var"] = noises[0]
        else:
            walk["state_cov"] = block_diagonal(noises)
        return walk

    # The NumPyro function of each part.

    def _coefficients_model(self, y: AnyArray, whitener: Array | None) -> None:
        """With stochastic volatility the rows are whitened, so that their noise is the identity."""
        n = y.shape[1]
        walk = self.walk_arguments("state", "initial")
        design = coefficient_design(self.x, y, whitener)
        y = y if whitener is None else multiply_each_period(whitener, y)
        model: AnyModel
        if whitener is None:
            obs_cov = numpyro.sample("obs_cov", self.priors["obs_cov"])
            model = LinearGaussian(design=design, obs_cov=obs_cov, **walk)
        elif self.bound is None:
            model = LinearGaussian(design=design, obs_var=np.ones(n), **walk)
        else:
            whitened_bound = self.bound * whitener[:, 0, self.order[0]]
            is_bounded = np.eye(n)[0]

            def observation(coefficients: Array, t: Array) -> dist.Distribution:
                mean = jnp.sum(design[t] * coefficients, axis=1)
                return BoundedNormal(mean, 1.0, whitened_bound[t], is_bounded)

            model = NonGaussian(observation=observation, **walk)
        if self.region is not None:
            assert isinstance(model, LinearGaussian)  # A bound and a region are never combined.
            model = Restricted(model, self.region)
        _observe(model, y)

    def _contemporaneous_model(self, errors: AnyArray, log_volatility: Array) -> None:
        """Each error but the first is a regression on minus the errors before it."""
        n = errors.shape[1]
        rows, columns = np.tril_indices(n, -1)
        filled_errors = jnp.where(jnp.isnan(errors), 0, errors)
        is_in_equation = rows == np.arange(1, n)[:, None]
        design = -filled_errors[:, None, columns] * is_in_equation
        walk = self.walk_arguments("contemporaneous", "initial_contemporaneous")
        model = LinearGaussian(design=design, obs_var=jnp.exp(log_volatility[:, 1:]), **walk)
        _observe(model, errors[:, 1:])

    def _joint_volatility_model(self, shocks: Array) -> None:
        """The shocks L e, (T, n), are independent normals with the log-variances h."""
        walk = self.walk_arguments("volatility", "initial_volatility")
        model = NonGaussian(observation=lambda h, t: dist.Normal(0, jnp.exp(h / 2)), **walk)
        _observe(model, shocks)

    def _single_volatility_model(
        self, shocks: Array, low: Array, is_bounded: Array, hyperparameters: tuple[Array, ...]
    ) -> None:
        """One series' shocks, (T,), are normal, and truncated at `low` if it has the bound."""
        noise_shape, noise_rate, start_mean, start_variance = hyperparameters
        noise = numpyro.sample("volatility_var", dist.InverseGamma(noise_shape, noise_rate))

        def observation(h: Array, t: Array) -> dist.Distribution:
            scale = jnp.exp(h[0] / 2)
            if self.bound is None:
                return dist.Normal(0, scale)
            return BoundedNormal(0.0, scale, low[t], is_bounded)

        initial = Initial(start_mean, start_variance)
        model = NonGaussian(
            observation=observation, transition=1.0, state_var=noise, initial=initial
        )
        _observe(model, shocks)

    # The blocks of each part.

    @property
    def by_series(self) -> bool:
        """Whether each volatility takes Chan and Strachan's steps, rather than the mixture's."""
        return self.bound is not None or self.method in (*NON_GAUSSIAN_METHODS[2:], "collapsed")

    @property
    def _has_gaussian_coefficients(self) -> bool:
        """Whether the coefficients can be drawn exactly, given the other parts."""
        return self.bound is None and self.region is None

    @property
    def _collapsed_sites(self) -> list[str]:
        """The sites that move with their states integrated out."""
        if self.method != "auto" or self.bound is not None or self.holds_noises:
            return []
        collapses_drift = self.region is None and not self.has_tight_prior
        drift = self.noise_sites("state") if collapses_drift else []
        return [*drift, *self.noise_sites("contemporaneous"), *self.noise_sites("volatility")]

    def _conjugate_blocks(self, sites: list[str]) -> list[Block]:
        """Returns each site's conjugate block. A collapsed site with another prior has none."""
        conjugate_priors = dist.InverseGamma | dist.InverseWishart | dist.ImproperUniform
        conjugate_blocks: list[Block] = []
        for name in sites:
            is_conjugate = isinstance(unwrap_prior(self.priors[name]), conjugate_priors)
            if is_conjugate or name not in self._collapsed_sites:
                block_type = blocks.InverseGamma if "_var" in name else blocks.InverseWishart
                conjugate_blocks.append(block_type(name))
        return conjugate_blocks

    def _states_block(self) -> Block:
        """Returns the block that moves states which cannot be drawn exactly."""
        state_methods = {"collapsed": "accept_reject", "gibbs": "stretches"}
        if self.region is None:
            state_methods["auto"] = "stretches"
        return blocks.States(state_methods.get(self.method, self.method))

    def _build_sweep(self, sites: list[str], states_block: Block | None) -> Sweep:
        """Returns one part's sweep. Without a `states_block` its states are drawn exactly."""
        if self.holds_noises:
            return Sweep([states_block] if states_block else [], self.num_warmup)
        conjugate = self._conjugate_blocks(sites)
        collapsed: list[Block] = []
        if self.method == "collapsed":
            collapsed = [blocks.CrossEntropy(sites, family="gamma")]
        if states_block is not None:
            return Sweep([states_block, *conjugate, *collapsed], self.num_warmup)
        collapsed_sites = [name for name in sites if name in self._collapsed_sites]
        if collapsed_sites:
            collapsed = [blocks.Hamiltonian(collapsed_sites)]
        # A step without the states leaves them stale, so it comes before their draw.
        return Sweep([*collapsed, *conjugate], self.num_warmup)

    # Each part, given the paths of the others.

    def _errors(self, y: AnyArray, paths: dict[str, Array]) -> AnyArray:
        """Returns the VAR's errors, (T, n), in the order of the triangle."""
        coefficients = paths["coefficients"].reshape(*y.shape, -1)
        fitted = jnp.sum(coefficients * self.x[:, None], axis=-1)
        return (y - fitted)[:, self.order]

    def _coefficients_update(self, y: AnyArray, paths: dict[str, Array]) -> _PartUpdate:
        sites = self.noise_sites("state")
        whitener = None
        if self.stochastic:
            whitener = whitening_matrix(paths["contemporaneous"], paths["volatility"])
            whitener = whitener[..., np.argsort(self.order)]
        else:
            sites.append("obs_cov")
        states_block = None if self._has_gaussian_coefficients else self._states_block()
        sweep = self._build_sweep(sites, states_block)
        return _PartUpdate(sweep, sites, self._coefficients_model, (y, whitener))

    def _contemporaneous_update(self, y: AnyArray, paths: dict[str, Array]) -> _PartUpdate:
        sites = self.noise_sites("contemporaneous")
        args = self._errors(y, paths), paths["volatility"]
        return _PartUpdate(self._build_sweep(sites, None), sites, self._contemporaneous_model, args)

    def _volatility_update(self, y: AnyArray, paths: dict[str, Array]) -> _PartUpdate:
        n = y.shape[1]
        shocks = multiply_each_period(
            unit_triangle(paths["contemporaneous"], n), self._errors(y, paths)
        )
        sites = self.noise_sites("volatility")
        if not self.by_series:
            mixture = blocks.Volatility([name for name in sites if name in self._collapsed_sites])
            sweep = self._build_sweep(sites, mixture)
            return _PartUpdate(sweep, sites, self._joint_volatility_model, (shocks,))
        shape, rate = read_inverse_gamma_prior("volatility_var", self.priors["volatility_var"])
        start_prior = self.priors["initial_volatility"]
        hyperparameters = tuple(
            jnp.broadcast_to(number, n)[self.order]
            for number in (shape, rate, start_prior.mean, start_prior.variance)
        )
        bound = 0.0 if self.bound is None else self.bound
        lowest_errors = bound - y[:, self.order] + self._errors(y, paths)
        args = shocks.T, lowest_errors.T, jnp.eye(n)[0], hyperparameters
        sweep = self._build_sweep(sites, self._states_block())
        return _PartUpdate(sweep, sites, self._single_volatility_model, args, by_series=True)

    def _update_builders(self) -> dict[str, _UpdateBuilder]:
        """Returns, for each part in the order of the sweep, the method that builds its update."""
        builders: dict[str, _UpdateBuilder] = {"coefficients": self._coefficients_update}
        if self.stochastic:
            if len(self.order) > 1:
                builders["contemporaneous"] = self._contemporaneous_update
            builders["volatility"] = self._volatility_update
        return builders

    # The sweep.

    def paths(self, state: TVPState) -> dict[str, Array]:
        """Returns each part's path, time first. A model without "contemporaneous" gets (T, 0)."""
        paths = {}
        for name, part_state in state.items():
            assert part_state.latent is not None  # Every part's sweep keeps its states.
            paths[name] = part_state.latent.states
        if self.stochastic and self.by_series:
            paths["volatility"] = paths["volatility"][..., 0].T
        return {"contemporaneous": jnp.zeros((len(self.x), 0))} | paths

    def factor_errors(self, state: TVPState) -> tuple[Array, Array]:
        """Returns the triangle, (T or 1, n, n), and the shocks' precisions, (T or 1, n)."""
        if not self.stochastic:
            triangle, variances = factor_errors(state["coefficients"].values["obs_cov"])
            return triangle[None], 1 / variances[None]
        paths = self.paths(state)
        triangle = unit_triangle(paths["contemporaneous"], len(self.order))
        return triangle, jnp.exp(-paths["volatility"])

    def start(
        self, key: Array, y: AnyArray, paths: dict[str, Array], values: dict[str, Array]
    ) -> TVPState:
        """Returns the first state, from a value for each site and a path for each part.

        Each part needs a path, since the others are moved given it. Bounded or restricted
        coefficients, and volatilities that move by series, search for their own first states.
        """
        state = {}
        for name, build_update in self._update_builders().items():
            update = build_update(y, paths)
            needs_search = name == "coefficients" and not self._has_gaussian_coefficients
            latent = None if update.by_series or needs_search else Latent(paths[name])
            part_values = {site: values[site] for site in update.sites}
            start_part = functools.partial(_start_part, key, update, latent)
            if update.by_series:
                state[name] = jax.vmap(start_part)(update.args, part_values)
            else:
                state[name] = start_part(update.args, part_values)
        return state

    def resume(
        self, key: Array, y: AnyArray, paths: dict[str, Array], values: dict[str, Array]
    ) -> TVPState:
        """Returns the state that has just these paths, which must respect any bound or region."""
        state = self.start(key, y, paths, values)
        for name, part_state in state.items():
            assert part_state.latent is not None
            is_by_series = name == "volatility" and self.by_series
            states = paths[name].T[..., None] if is_by_series else paths[name]
            state[name] = part_state._replace(latent=part_state.latent._replace(states=states))
        return state

    def step(self, key: Array, y: AnyArray, state: TVPState) -> TVPState:
        """Returns the state after one sweep. Each part sees the latest paths of the others."""
        state = dict(state)
        paths = self.paths(state)
        builders = self._update_builders()
        part_keys = random.split(key, len(builders))
        for part_key, (name, build_update) in zip(part_keys, builders.items(), strict=True):
            update = build_update(y, paths)
            step_part = functools.partial(_step_part, update)
            if update.by_series:
                series_keys = jnp.stack(random.split(part_key, y.shape[1]))
                state[name] = jax.vmap(step_part)(series_keys, update.args, state[name])
            else:
                state[name] = step_part(part_key, update.args, state[name])
            paths = self.paths(state)
        return state
