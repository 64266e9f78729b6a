"""The chain of a `TVPVAR`: its arguments, its start and its draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.linalg.small import block_diagonal, matmul
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.mcmc.context import bare
from jaxssm.models.common import var
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.tvp_var.priors import priors_of
from jaxssm.models.tvp_var.sampler import Parts, State, error_root
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.programs.lengths import shared_length
from jaxssm.spec.regions import Box, Region, Stable

_PATHS = ("coefficients", "log_volatility", "contemporaneous")


class Layout(NamedTuple):
    """What is structure in a `TVPVAR` of some series, and its bound."""

    lags: int
    order: tuple[int, ...]  # of the series in the triangle, which puts a bounded one first
    bound: float | None
    stable: bool

    @classmethod
    def of(cls, model: Any, columns: pd.Index) -> "Layout":
        bounds = model.lower_bound or {}
        order = np.argsort([name not in bounds for name in columns], stable=True)
        bound = next(iter(bounds.values()), None)
        return cls(model.lags, tuple(order.tolist()), bound, bool(model.restriction))

    @property
    def region(self) -> Stable | None:
        return Stable(len(self.order), self.lags) if self.stable else None


class Arguments(NamedTuple):
    layout: Layout
    stochastic: bool
    method: str
    tight: bool
    priors: dict[str, Prior]
    y: Any
    x: np.ndarray
    levels: dict[str, np.ndarray]  # at which the paths start
    obs_cov: Any  # where that starts

    def parts(self, num_warmup: Any) -> Parts:
        order, bound, method = np.array(self.layout.order), self.layout.bound, self.method
        region: Region | None = self.layout.region
        if region is None and method == "single_move":  # R is one, so to ignore it is exact.
            region, method = Box(), "cogley_sargent_single"
        priors = made(self.priors)
        return Parts(
            self.x,
            order,
            priors,
            self.stochastic,
            bound,
            region,
            method,
            num_warmup,
            self.tight,
        )


def arguments_of(model: Any, frame: pd.DataFrame, presample: int, pad: bool = True) -> Arguments:
    """The chain starts from the constant VAR."""
    y, x = (part[presample - model.lags :] for part in var.lagged(frame.to_numpy(), model.lags))
    layout, fitted = Layout.of(model, frame.columns), var.least_squares(y, x)
    cov = (fitted.cov + 1e-8 * np.diag(y.var(axis=0)))[np.ix_(layout.order, layout.order)]
    root = np.linalg.cholesky(cov)
    levels = {
        "coefficients": fitted.coefficients.ravel(),
        "contemporaneous": np.linalg.inv(root / np.diag(root))[np.tril_indices(len(cov), -1)],
        "volatility": 2 * np.log(np.diag(root)),
    }
    # Padding would change how the papers' steps mix, and what the approximate ones draw from.
    if pad and model.sampler in ("auto", "gibbs") and layout.bound is None and not layout.stable:
        y, x = var.with_gaps_after(y, x, shared_length(len(y), steps=8))
    tight = model.prior == "primiceri" and (model.drift_degrees or 40) >= 30
    tight &= "state_cov" not in model.priors
    options = model.volatility == "stochastic", model.sampler, tight, priors_of(model, frame)
    return Arguments(layout, *options, y, x, levels, np.diag(np.diag(cov)))


def _first_value(name: str, prior: Any) -> Array:
    own = bare(prior)
    if isinstance(own, dist.InverseGamma | dist.InverseWishart | dist.ImproperUniform):
        return var.prior_mode(name, prior)
    if isinstance(own, dist.Gamma):
        return prior.mean / 2
    if isinstance(own, Shrinkage):
        return own.typical
    return jnp.median(prior.sample(jax.random.key(0), (15,)), 0) if "_var" in name else prior.mean


def first_state(key: Array, parts: Parts, arguments: Arguments) -> State:
    """Each noise starts at a typical value of its prior."""
    values = {
        name: _first_value(name, prior)
        for name, prior in parts.priors.items()
        if not name.startswith("initial")
    }
    periods = len(arguments.y)
    paths = {k: jnp.broadcast_to(v, (periods, len(v))) for k, v in arguments.levels.items()}
    return parts.start(key, arguments.y, paths, values | {"obs_cov": arguments.obs_cov})


def _draw(parts: Parts, state: State) -> dict[str, Array]:
    paths, back = parts.paths(state), np.argsort(parts.order)
    draw = {name: value for part in state.values() for name, value in part.values.items()}
    draw["coefficients"] = paths["coefficients"].reshape(len(parts.x), len(back), -1)
    if names := [
        name for name in parts.sites("contemporaneous") if "_cov" in name and name in draw
    ]:
        draw["contemporaneous_cov"] = block_diagonal([draw.pop(name) for name in names])
    if parts.stochastic:
        root = error_root(paths["volatility"], paths["contemporaneous"])[:, back]
        draw |= {"obs_cov": matmul(root, root.mT), "log_volatility": paths["volatility"][:, back]}
        if len(back) > 1:
            draw["contemporaneous"] = paths["contemporaneous"]
        if "volatility_var" in draw:
            draw["volatility_var"] = draw["volatility_var"][back]
    return draw


def _statistics(parts: Parts, state: State) -> dict[str, Array]:
    stats = {"gave_up": jnp.any(jnp.hstack([part.gave_up for part in state.values()]))}
    for name, part in state.items():
        for label, chance in part.acceptance.items():
            by_column = chance[np.argsort(parts.order)] if chance.ndim else chance
            stats[f"acceptance_{name if label == 'states' else label}"] = by_column
    return stats


def _chain(arguments: Arguments, num_warmup: Any) -> Chain:
    parts = arguments.parts(num_warmup)

    def step(key: Array, state: State) -> tuple[State, dict[str, Array]]:
        state = parts.step(key, arguments.y, state)
        lean: Any = {"acceptance": {}, "gave_up": None, "diverging": None}
        return {k: own._replace(**lean) for k, own in state.items()}, _statistics(parts, state)

    def record(key: Array, state: State, stats: dict[str, Array]) -> Draw:
        return _draw(parts, state), stats

    return Chain(lambda key: first_state(key, parts, arguments), step, record)


def sampler(model: Any, frame: pd.DataFrame, presample: int) -> Sampler:
    arguments = arguments_of(model, frame, presample)
    paths = (*_PATHS, "obs_cov") if arguments.stochastic else _PATHS
    return Sampler(_chain, arguments, dict.fromkeys(paths, slice(len(frame) - presample)))
