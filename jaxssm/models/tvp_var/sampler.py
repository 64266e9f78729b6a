"""The sweep of `TVPVAR`: three small state space models, each moved given the other two.

With stochastic volatility the errors e satisfy L[t] e[t] ~ N(0, diag(exp(h[t]))), for a unit lower
triangle L whose free entries, by rows, are the contemporaneous coefficients. Series are in the
order of that triangle throughout, which puts a bounded one first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr

from jaxssm import blocks
from jaxssm.distributions import StateSpace
from jaxssm.linalg.small import block_diagonal, lower_inverse
from jaxssm.mcmc.context import Block, Latent, Program, bare
from jaxssm.mcmc.state_moves import NON_GAUSSIAN
from jaxssm.mcmc.sweep import Sweep, SweepState
from jaxssm.mcmc.variances import inverse_gamma_prior
from jaxssm.native import random
from jaxssm.precision.terms import times
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.regions import Region
from jaxssm.spec.restricted import Restricted

State = dict[str, SweepState]
_NO_ROWS = np.zeros(0, int)  # are partly seen


class Bounded(dist.Distribution):
    """Normal(loc, scale), truncated below at `low` where `active` is one. Only its density."""

    support = dist.constraints.real
    pytree_data_fields = ("loc", "scale", "low", "active")

    def __init__(self, loc: Any, scale: Any, low: Any, active: Any) -> None:
        self.loc, self.scale, self.low, self.active = loc, scale, low, active
        super().__init__(jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(scale)))

    def log_prob(self, value: Array) -> Array:
        inside = log_ndtr(self.active * (self.loc - self.low) / self.scale)
        squares = ((value - self.loc) / self.scale) ** 2
        return -0.5 * (squares + np.log(2 * np.pi)) - jnp.log(self.scale) - self.active * inside


def triangle(contemporaneous: Array, n: int) -> Array:
    identity = jnp.broadcast_to(jnp.eye(n), (*contemporaneous.shape[:-1], n, n))
    return identity.at[(..., *np.tril_indices(n, -1))].set(contemporaneous)


def error_root(log_volatility: Array, contemporaneous: Array) -> Array:
    """The Cholesky factor of the errors' covariance."""
    inverse = lower_inverse(triangle(contemporaneous, log_volatility.shape[-1]))
    return inverse * jnp.exp(log_volatility / 2)[..., None, :]


def whitener_of(contemporaneous: Array, log_volatility: Array) -> Array:
    """The inverse of `error_root`."""
    own = triangle(contemporaneous, log_volatility.shape[-1])
    return own * jnp.exp(-log_volatility / 2)[..., None]


def design_of(x: Any, y: Array, whitener: Array | None) -> Array:
    """Of the coefficients, by rows, for data that have been whitened."""
    mixing = jnp.eye(y.shape[1])[None] if whitener is None else whitener
    return (mixing[..., None] * x[:, None, None]).reshape(*y.shape, -1)


def as_start(prior: dist.Distribution) -> Initial:
    if isinstance(bare(prior), dist.MultivariateNormal):
        return Initial(prior.mean, bare(prior).covariance_matrix)
    if not isinstance(bare(prior), dist.Normal):
        raise ValueError(
            f"A start must be Normal or MultivariateNormal, not {type(bare(prior)).__name__}."
        )
    return Initial(prior.mean, jnp.diag(prior.variance))


def _observe(model: Any, y: Array) -> None:
    numpyro.sample("y", StateSpace(model, len(y), validate_args=False), obs=y)


class Parts(NamedTuple):
    x: Any  # the regressors, (T, k)
    order: np.ndarray  # of the series in the triangle
    priors: dict[str, dist.Distribution]
    stochastic: bool
    bound: Any
    region: Region | None
    method: str
    num_warmup: Any
    tight: bool  # whether the drift's prior holds it so well that its exact block is enough

    def sites(self, prefix: str) -> list[str]:
        """The noise of a walk: one site, or the blocks of its covariance in order."""
        names = [
            name for name in self.priors if name.startswith((f"{prefix}_var", f"{prefix}_cov"))
        ]
        return sorted(names, key=lambda name: (len(name), name))

    def walk(self, prefix: str, start: str, values: Any = None) -> dict[str, Any]:
        """The state arguments of a random walk, with its noise from some values or else as
        sites."""
        noise = [
            numpyro.sample(name, self.priors[name]) if values is None else values[name]
            for name in self.sites(prefix)
        ]
        initial = as_start(self.priors[start])
        noise = noise or [np.zeros(self.priors[start].shape())]
        own = (
            {"state_var": noise[0]} if noise[0].ndim == 1 else {"state_cov": block_diagonal(noise)}
        )
        return own | {"initial": initial, "transition": np.eye(self.priors[start].shape()[0])}

    def _coefficients(self, y: Array, whitener: Array | None) -> None:
        """With stochastic volatility the rows are whitened, so that their noise is the identity."""
        n, walk = y.shape[1], self.walk("state", "initial")
        design = design_of(self.x, y, whitener)
        y = y if whitener is None else times(whitener, y)
        if self.bound is not None and whitener is not None:
            low, active = self.bound * whitener[:, 0, self.order[0]], np.eye(n)[0]
            model: Any = NonGaussian(
                observation=lambda b, t: Bounded(
                    jnp.sum(design[t] * b, axis=1), 1.0, low[t], active
                ),
                **walk,
            )
        elif whitener is None:
            model = LinearGaussian(
                design=design, obs_cov=numpyro.sample("obs_cov", self.priors["obs_cov"]), **walk
            )
        else:
            model = LinearGaussian(design=design, obs_var=np.ones(n), **walk)
        _observe(model if self.region is None else Restricted(model, self.region), y)

    def _contemporaneous(self, errors: Array, log_volatility: Array) -> None:
        rows, columns = np.tril_indices(errors.shape[1], -1)
        seen = jnp.where(jnp.isnan(errors), 0, errors)
        design = -seen[:, None, columns] * (rows == np.arange(1, errors.shape[1])[:, None])
        walk = self.walk("contemporaneous", "initial_contemporaneous")
        _observe(
            LinearGaussian(design=design, obs_var=jnp.exp(log_volatility[:, 1:]), **walk),
            errors[:, 1:],
        )

    def _volatilities(self, shocks: Array) -> None:
        walk = self.walk("volatility", "initial_volatility")
        _observe(
            NonGaussian(observation=lambda h, t: dist.Normal(0, jnp.exp(h / 2)), **walk), shocks
        )

    def _volatility(
        self, shocks: Array, low: Array, active: Array, prior: tuple[Array, ...]
    ) -> None:
        """One series' alone. `prior` is its noise's shape and rate, and its start's moments."""
        noise = numpyro.sample("volatility_var", dist.InverseGamma(*prior[:2]))

        def observation(h: Array, t: Array) -> dist.Distribution:
            scale = jnp.exp(h[0] / 2)
            return (
                dist.Normal(0, scale) if self.bound is None else Bounded(0.0, scale, low[t], active)
            )

        model = NonGaussian(
            observation=observation, transition=1.0, state_var=noise, initial=Initial(*prior[2:])
        )
        _observe(model, shocks)

    def _exact(self, sites: list[str]) -> list[Block]:
        """The conjugate blocks. The sampler "auto" may do without one."""
        kinds = dist.InverseGamma | dist.InverseWishart | dist.ImproperUniform
        return [
            (blocks.InverseGamma if "_var" in name else blocks.InverseWishart)(name)
            for name in sites
            if name not in self._integrated or isinstance(bare(self.priors[name]), kinds)
        ]

    @property
    def _integrated(self) -> list[str]:
        """The sites that move with their states integrated out."""
        if self.method != "auto" or self.bound is not None:
            return []
        drift = self.sites("state") if self.region is None and not self.tight else []
        return [*drift, *self.sites("contemporaneous"), *self.sites("volatility")]

    def _sweep(self, sites: list[str], mover: Block | None) -> Sweep:
        steps = self._exact(sites)
        collapsed: list[Block] = (
            [blocks.CrossEntropy(sites, family="gamma")] if self.method == "collapsed" else []
        )
        if mover is not None:
            return Sweep([mover, *steps, *collapsed], self.num_warmup)
        if own := [name for name in sites if name in self._integrated]:
            collapsed = [blocks.Hamiltonian(own)]
        # A step without the states leaves them stale, so it comes before their draw.
        return Sweep([*collapsed, *steps], self.num_warmup)

    def _parts(self, y: Array, paths: dict[str, Array]) -> dict[str, Callable[[], tuple]]:
        """For each part: its sweep, its model, its arguments, and whether they are a batch."""
        n = y.shape[1]
        renamed = {"collapsed": "accept_reject", "gibbs": "stretches"}
        renamed |= {"auto": "stretches"} if self.region is None else {}
        mover = blocks.States(renamed.get(self.method, self.method))

        def errors() -> Array:
            fitted = jnp.sum(paths["coefficients"].reshape(*y.shape, -1) * self.x[:, None], axis=-1)
            return (y - fitted)[:, self.order]

        def coefficients() -> tuple:
            linear, whitener = self.bound is None and self.region is None, None
            if self.stochastic:
                whitener = whitener_of(paths["contemporaneous"], paths["volatility"])
                whitener = whitener[..., np.argsort(self.order)]
            sites = self.sites("state") + ["obs_cov"] * (not self.stochastic)
            return (
                self._sweep(sites, None if linear else mover),
                self._coefficients,
                (y, whitener),
                False,
            )

        def contemporaneous() -> tuple:
            sweep = self._sweep(self.sites("contemporaneous"), None)
            return sweep, self._contemporaneous, (errors(), paths["volatility"]), False

        def volatility() -> tuple:
            shocks = times(triangle(paths["contemporaneous"], n), errors())
            if not self.by_series:
                sites = self.sites("volatility")
                own = blocks.Volatility([name for name in sites if name in self._integrated])
                return self._sweep(sites, own), self._volatilities, (shocks,), False
            shape, rate = inverse_gamma_prior("volatility_var", self.priors["volatility_var"])
            start = self.priors["initial_volatility"]
            moments = shape, rate, start.mean, start.variance
            prior = tuple(jnp.broadcast_to(own, n)[self.order] for own in moments)
            low = (0.0 if self.bound is None else self.bound) - y[:, self.order] + errors()
            args = shocks.T, low.T, jnp.eye(n)[0], prior
            return self._sweep(["volatility_var"], mover), self._volatility, args, True

        if not self.stochastic:
            return {"coefficients": coefficients}
        middle = {"contemporaneous": contemporaneous} if n > 1 else {}
        return {"coefficients": coefficients, **middle, "volatility": volatility}

    @property
    def by_series(self) -> bool:
        """Whether each volatility takes Chan and Strachan's steps, rather than the mixture's."""
        return self.bound is not None or self.method in (*NON_GAUSSIAN[2:], "collapsed")

    def paths(self, state: State) -> dict[str, Array]:
        paths = {name: own.latent.states for name, own in state.items()}
        if self.stochastic and self.by_series:
            paths["volatility"] = paths["volatility"][..., 0].T
        return {"contemporaneous": jnp.zeros((len(self.x), 0))} | paths

    def start(
        self, key: Array, y: Array, paths: dict[str, Array], values: dict[str, Array]
    ) -> State:
        """Each part has a path, since the others are moved given it."""
        state = {}
        for name, part in self._parts(y, paths).items():
            sweep, model, args, batch = part()
            given = None if batch or self._needs_search(name) else Latent(paths[name])

            def begin(
                args: tuple, own: dict, sweep: Sweep = sweep, model: Any = model, given: Any = given
            ) -> SweepState:
                return sweep.start(key, Program(model, args, {}), own, given)

            own = {site: values[site] for block in sweep.blocks for site in block.sites}
            state[name] = (jax.vmap(begin) if batch else begin)(args, own)
        return state

    def _needs_search(self, name: str) -> bool:
        return name == "coefficients" and (self.bound is not None or self.region is not None)

    def step(self, key: Array, y: Array, state: State) -> State:
        state, paths = dict(state), self.paths(state)
        parts = self._parts(y, paths)
        for own, (name, part) in zip(random.split(key, len(parts)), parts.items(), strict=True):
            sweep, model, args, batch = part()

            def move(
                key: Array, args: tuple, old: SweepState, sweep: Sweep = sweep, model: Any = model
            ) -> SweepState:
                return sweep.step(key, Program(model, args, {}, partial_rows=_NO_ROWS), old, {})

            keys = jnp.stack(random.split(own, y.shape[1])) if batch else own
            state[name] = (jax.vmap(move) if batch else move)(keys, args, state[name])
            paths.update(self.paths(state))
        return state
