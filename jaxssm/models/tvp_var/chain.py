"""The Markov chain of a `TVPVAR`: its arguments, its first state, and what a draw records."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.linalg.small import block_diagonal, matmul
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.mcmc.context import unwrap_prior
from jaxssm.models.common import var
from jaxssm.models.common.priors import PriorRecipe, build_priors
from jaxssm.models.tvp_var.priors import choose_priors
from jaxssm.models.tvp_var.sampler import TVPState, TVPSweep, error_root
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.programs.lengths import shared_length
from jaxssm.spec.regions import Box, Region, Stable
from jaxssm.var.regression import build_lag_regression, least_squares

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

_PATH_NAMES = ("coefficients", "log_volatility", "contemporaneous")


class VARForm(NamedTuple):
    """What the programs of a `TVPVAR` need to know of it and its series.

    Attributes:
        lags: of the VAR.
        order: the indices of the series in the errors' triangle, which puts a bounded one first.
        bound: the lower bound of that series, if there is one.
        stable: whether the coefficients are restricted to a stable VAR.
    """

    lags: int
    order: tuple[int, ...]
    bound: float | None
    stable: bool

    @classmethod
    def from_model(cls, model: "TVPVAR", columns: pd.Index) -> "VARForm":
        bounds = model.lower_bound or {}
        order = np.argsort([name not in bounds for name in columns], stable=True)
        bound = next(iter(bounds.values()), None)
        return cls(model.lags, tuple(order.tolist()), bound, bool(model.restriction))

    @property
    def region(self) -> Stable | None:
        """The region that restricts the coefficients, if any does."""
        return Stable(len(self.order), self.lags) if self.stable else None


class ChainArguments(NamedTuple):
    """All that the chain is made from, as a pytree, so that fits to other data share its program.

    Attributes:
        stochastic, method, has_tight_prior: as for `TVPSweep`.
        y, x: the data, (T, n), and their regressors, (T, k). Padded periods are NaN in y.
        start_levels: the constant at which each part's path starts.
        obs_cov: the value at which the errors' covariance starts, if it is constant.
    """

    form: VARForm
    stochastic: bool
    method: str
    has_tight_prior: bool
    priors: dict[str, PriorRecipe]
    y: np.ndarray
    x: np.ndarray
    start_levels: dict[str, np.ndarray]
    obs_cov: np.ndarray

    def build_sweep(self, num_warmup: Array | int) -> TVPSweep:
        """Returns the sweep, with its priors built as NumPyro distributions."""
        method = self.method
        region: Region | None = self.form.region
        if region is None and method == "single_move":
            # Every step stays in an unbounded box, so Koop and Potter's integrating constant R is
            # one, and the method that ignores it is exact.
            region = Box()
            method = "cogley_sargent_single"
        return TVPSweep(
            x=self.x,
            order=np.array(self.form.order),
            priors=build_priors(self.priors),
            stochastic=self.stochastic,
            bound=self.form.bound,
            region=region,
            method=method,
            num_warmup=num_warmup,
            has_tight_prior=self.has_tight_prior,
        )


def build_chain_arguments(
    model: "TVPVAR", frame: pd.DataFrame, presample: int, pad: bool = True
) -> ChainArguments:
    """Returns the arguments of a chain that starts from the constant VAR of least squares.

    The first `presample` rows are only lags, or train the prior. With `pad`, gaps may be added
    after the data, up to a length that other fits share.
    """
    y, x = build_lag_regression(frame.to_numpy(), model.lags)
    training_rows = presample - model.lags
    y, x = y[training_rows:], x[training_rows:]
    form = VARForm.from_model(model, frame.columns)
    constant_var = least_squares(y, x)
    regular_cov = constant_var.cov + 1e-8 * np.diag(y.var(axis=0))
    cov = regular_cov[np.ix_(form.order, form.order)]
    root = np.linalg.cholesky(cov)
    triangle = np.linalg.inv(root / np.diag(root))
    start_levels = {
        "coefficients": constant_var.coefficients.ravel(),
        "contemporaneous": triangle[np.tril_indices(len(cov), -1)],
        "volatility": 2 * np.log(np.diag(root)),
    }
    # Padding would change how the papers' steps mix, and what the approximate ones draw from.
    if pad and model.sampler in ("auto", "gibbs") and form.bound is None and not form.stable:
        y, x = var.pad_regression(y, x, shared_length(len(y), steps=8))
    has_tight_prior = (
        model.prior == "primiceri"
        and (model.drift_degrees or 40) >= 30
        and "state_cov" not in model.priors
    )
    return ChainArguments(
        form=form,
        stochastic=model.volatility == "stochastic",
        method=model.sampler,
        has_tight_prior=has_tight_prior,
        priors=choose_priors(model, frame),
        y=y,
        x=x,
        start_levels=start_levels,
        obs_cov=np.diag(np.diag(cov)),
    )


def _typical_noise(name: str, prior: dist.Distribution) -> Array:
    """Returns a value of a variance or a covariance that is typical of its prior."""
    base = unwrap_prior(prior)
    if isinstance(base, dist.InverseGamma | dist.InverseWishart | dist.ImproperUniform):
        return var.prior_mode(name, prior)
    if isinstance(base, dist.Gamma):
        return prior.mean / 2
    if isinstance(base, Shrinkage):
        return base.typical
    if "_var" in name:
        return jnp.median(prior.sample(jax.random.key(0), (15,)), 0)
    return prior.mean


def build_first_state(key: Array, sweep: TVPSweep, arguments: ChainArguments) -> TVPState:
    """Returns a state with constant paths, and each noise at a typical value of its prior."""
    noises = {
        name: _typical_noise(name, prior)
        for name, prior in sweep.priors.items()
        if not name.startswith("initial")
    }
    periods = len(arguments.y)
    paths = {
        name: jnp.broadcast_to(level, (periods, len(level)))
        for name, level in arguments.start_levels.items()
    }
    values: dict = {**noises, "obs_cov": arguments.obs_cov}
    return sweep.start(key, arguments.y, paths, values)


def _collect_draw(sweep: TVPSweep, state: TVPState) -> dict[str, Array]:
    """Returns the sites and paths that a draw keeps, with the series in the columns' order."""
    paths = sweep.paths(state)
    to_columns = np.argsort(sweep.order)
    n = len(to_columns)
    draw: dict[str, Array] = {}
    for part_state in state.values():
        draw.update(part_state.values)
    draw["coefficients"] = paths["coefficients"].reshape(len(sweep.x), n, -1)
    cov_blocks = [
        name for name in sweep.noise_sites("contemporaneous") if "_cov" in name and name in draw
    ]
    if cov_blocks:
        cov = block_diagonal([draw.pop(name) for name in cov_blocks])
        assert isinstance(cov, Array)  # Only NumPy blocks would give a NumPy matrix.
        draw["contemporaneous_cov"] = cov
    if sweep.stochastic:
        root = error_root(paths["volatility"], paths["contemporaneous"])[:, to_columns]
        draw["obs_cov"] = matmul(root, root.mT)
        draw["log_volatility"] = paths["volatility"][:, to_columns]
        if n > 1:
            draw["contemporaneous"] = paths["contemporaneous"]
        if "volatility_var" in draw:
            draw["volatility_var"] = draw["volatility_var"][to_columns]
    return draw


def _collect_statistics(sweep: TVPSweep, state: TVPState) -> dict[str, Array]:
    """Returns each block's chance of moving in the last sweep, and whether any block gave up."""
    gave_up = []
    for part_state in state.values():
        assert part_state.gave_up is not None  # A sweep has just set it.
        gave_up.append(part_state.gave_up)
    statistics = {"gave_up": jnp.any(jnp.hstack(gave_up))}
    for part_name, part_state in state.items():
        for block_name, chance in part_state.acceptance.items():
            label = part_name if block_name == "states" else block_name
            by_column = chance[np.argsort(sweep.order)] if chance.ndim else chance
            statistics[f"acceptance_{label}"] = by_column
    return statistics


def _build_chain(arguments: ChainArguments, num_warmup: Array | int) -> Chain:
    sweep = arguments.build_sweep(num_warmup)

    def init(key: Array) -> TVPState:
        return build_first_state(key, sweep, arguments)

    def step(key: Array, state: TVPState) -> tuple[TVPState, dict[str, Array]]:
        state = sweep.step(key, arguments.y, state)
        # The state that is carried on must have the structure of the first, which lacks these.
        carried_state = {
            name: part_state._replace(acceptance={}, gave_up=None, diverging=None)
            for name, part_state in state.items()
        }
        return carried_state, _collect_statistics(sweep, state)

    def record(key: Array, state: TVPState, statistics: dict[str, Array]) -> Draw:
        return _collect_draw(sweep, state), statistics

    return Chain(init, step, record)


def build_sampler(model: "TVPVAR", frame: pd.DataFrame, presample: int) -> Sampler:
    """Returns the sampler of a model on its data. The paths that it keeps have no padding."""
    arguments = build_chain_arguments(model, frame, presample)
    path_names = (*_PATH_NAMES, "obs_cov") if arguments.stochastic else _PATH_NAMES
    unpadded_rows = slice(len(frame) - presample)
    return Sampler(_build_chain, arguments, dict.fromkeys(path_names, unpadded_rows))
