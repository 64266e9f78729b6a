"""The Markov chain of a `TVPVAR`: its arguments, its first state, and what a draw records."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import block_diagonal
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.mcmc.context import unwrap_prior
from jaxssm.models.common import var
from jaxssm.models.common.priors import PriorRecipe, build_priors
from jaxssm.models.tvp_var.by_equation import EquationSweep, suits_equations
from jaxssm.models.tvp_var.priors import build_pilot_regression, choose_priors
from jaxssm.models.tvp_var.sampler import TVPState, TVPSweep, error_covariance
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.native import random
from jaxssm.programs.lengths import shared_length
from jaxssm.spec.regions import Box, Region, Stable
from jaxssm.var.gap_plan import GapPlan, plan_gaps
from jaxssm.var.gaps import GapPosterior, GaussianVAR
from jaxssm.var.regression import build_lag_regression, least_squares

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# The paths that coefficients="constant" holds still. A draw then keeps only one period of them.
CONSTANT_PATHS = ("coefficients", "contemporaneous")
_PATH_NAMES = (*CONSTANT_PATHS, "log_volatility")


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
        by_equation: whether the sweep moves one equation at a time.
        y, x: the data, (T, n), and their regressors, (T, k). Padded periods are NaN in y, and
            gaps are interpolated.
        gaps: the plan of the gaps in those periods and their first lags; None if there are none.
        unknown_cells: the rows and the columns of those gaps, by rows.
        start_levels: the constant at which each part's path starts.
        obs_cov: the value at which the errors' covariance starts, if it is constant.
    """

    form: VARForm
    stochastic: bool
    method: str
    has_tight_prior: bool
    by_equation: bool
    priors: dict[str, PriorRecipe]
    y: np.ndarray
    x: np.ndarray
    gaps: GapPlan | None
    unknown_cells: tuple[np.ndarray, ...]
    start_levels: dict[str, np.ndarray]
    obs_cov: np.ndarray

    @property
    def path_names(self) -> tuple[str, ...]:
        """The names of the values in a draw that have a row for each period."""
        return (*_PATH_NAMES, "obs_cov") if self.stochastic else _PATH_NAMES

    def build_sweep(self, num_warmup: Array | int) -> TVPSweep:
        """Returns the sweep, with its priors built as NumPyro distributions."""
        method = self.method
        region: Region | None = self.form.region
        if region is None and method == "single_move":
            # Every step stays in an unbounded box, so Koop and Potter's integrating constant R is
            # one, and the method that ignores it is exact.
            region = Box()
            method = "cogley_sargent_single"
        sweep_type = EquationSweep if self.by_equation else TVPSweep
        return sweep_type(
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
    training_rows = presample - model.lags
    pilot_y, pilot_x = build_pilot_regression(frame, model.lags, slice(training_rows, None))
    form = VARForm.from_model(model, frame.columns)
    constant_var = least_squares(pilot_y, pilot_x)
    regular_cov = constant_var.cov + 1e-8 * np.diag(pilot_y.var(axis=0))
    cov = regular_cov[np.ix_(form.order, form.order)]
    root = np.linalg.cholesky(cov)
    triangle = np.linalg.inv(root / np.diag(root))
    start_levels = {
        "coefficients": constant_var.coefficients.ravel(),
        "contemporaneous": triangle[np.tril_indices(len(cov), -1)],
        "volatility": 2 * np.log(np.diag(root)),
    }
    rows = frame.to_numpy()[training_rows:]
    periods = len(rows) - model.lags
    # Padding would change how the papers' steps mix, and what the approximate ones draw from.
    if pad and model.sampler in ("auto", "gibbs") and form.bound is None and not form.stable:
        periods = shared_length(periods, steps=8)
    is_gap = np.isnan(rows)
    gaps = plan_gaps(rows, model.lags, length=model.lags + periods) if is_gap.any() else None
    filled_rows = rows if gaps is None else np.asarray(gaps.base)[: len(rows)]
    y, x = var.pad_regression(*build_lag_regression(filled_rows, model.lags), periods)
    has_tight_prior = (
        model.prior == "primiceri"
        and (model.drift_degrees or 40) >= 30
        and "state_cov" not in model.priors
    )
    priors = choose_priors(model, frame)
    return ChainArguments(
        form=form,
        stochastic=model.volatility == "stochastic",
        method=model.sampler,
        has_tight_prior=has_tight_prior,
        by_equation=suits_equations(model, priors),
        priors=priors,
        y=y,
        x=x,
        gaps=gaps,
        unknown_cells=np.nonzero(is_gap),
        start_levels=start_levels,
        obs_cov=np.diag(np.diag(cov)),
    )


def typical_noise(name: str, prior: dist.Distribution) -> Array:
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
        name: typical_noise(name, prior)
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
        cov = error_covariance(paths["volatility"], paths["contemporaneous"])
        draw["obs_cov"] = cov[:, to_columns][:, :, to_columns]
        draw["log_volatility"] = paths["volatility"][:, to_columns]
        if n > 1:
            draw["contemporaneous"] = paths["contemporaneous"]
        if "volatility_var" in draw:
            draw["volatility_var"] = draw["volatility_var"][to_columns]
    if not sweep.noise_sites("state"):
        draw |= {name: draw[name][:1] for name in CONSTANT_PATHS if name in draw}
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


class TVPChainState(NamedTuple):
    """The state of a chain: that of its sweep, and the complete data if they have gaps."""

    parts: TVPState
    complete_data: Array | None


class SweepWithGaps(NamedTuple):
    """A sweep of the parameters given complete data, followed by one draw of all the gaps."""

    sweep: TVPSweep
    arguments: ChainArguments

    def start(self, key: Array, parts: TVPState) -> TVPChainState:
        """Returns the state with these parts, and with the gaps drawn given them."""
        plan = self.arguments.gaps
        if plan is None:
            return TVPChainState(parts, None)
        y = self.arguments.y
        coefficients = self.sweep.paths(parts)["coefficients"].reshape(*y.shape, -1)
        triangle, precisions = self.sweep.factor_errors(parts)
        model = GaussianVAR(
            coefficients[..., 0], coefficients[..., 1:], triangle, precisions * ~jnp.isnan(y)
        )
        return TVPChainState(parts, GapPosterior(plan, model).sample(key))

    def bind_data(self, state: TVPChainState) -> tuple[TVPSweep, AnyArray]:
        """Returns the sweep on the regressors of the state's complete data, and their y."""
        if state.complete_data is None:
            return self.sweep, self.arguments.y
        y, x = build_lag_regression(state.complete_data, self.arguments.form.lags)
        padded_y = jnp.where(jnp.isnan(self.arguments.y), jnp.nan, y)
        return dataclasses.replace(self.sweep, x=x), padded_y

    def step(self, key: Array, state: TVPChainState) -> tuple[TVPChainState, dict[str, Array]]:
        """Returns the next state, and the statistics of the sweep."""
        sweep_key, gaps_key = (key, key) if state.complete_data is None else random.split(key)
        sweep, y = self.bind_data(state)
        parts = sweep.step(sweep_key, y, state.parts)
        # The state that is carried on must have the structure of the first, which lacks these.
        carried_parts = {
            name: part_state._replace(acceptance={}, gave_up=None, diverging=None)
            for name, part_state in parts.items()
        }
        return self.start(gaps_key, carried_parts), _collect_statistics(sweep, parts)

    def record(self, state: TVPChainState) -> dict[str, Array]:
        """Returns what a draw keeps of a state."""
        draw = _collect_draw(self.sweep, state.parts)
        if state.complete_data is not None:
            draw["gaps"] = state.complete_data[self.arguments.unknown_cells]
        return draw


def _build_chain(arguments: ChainArguments, num_warmup: Array | int) -> Chain:
    sampler = SweepWithGaps(arguments.build_sweep(num_warmup), arguments)

    def init(key: Array) -> TVPChainState:
        parts_key, gaps_key = (key, key) if arguments.gaps is None else random.split(key)
        return sampler.start(gaps_key, build_first_state(parts_key, sampler.sweep, arguments))

    def record(key: Array, state: TVPChainState, statistics: dict[str, Array]) -> Draw:
        return sampler.record(state), statistics

    return Chain(init, sampler.step, record)


def build_sampler(model: "TVPVAR", frame: pd.DataFrame, presample: int) -> Sampler:
    """Returns the sampler of a model on its data. The paths that it keeps have no padding."""
    arguments = build_chain_arguments(model, frame, presample)
    unpadded_rows = slice(len(frame) - presample)
    return Sampler(_build_chain, arguments, dict.fromkeys(arguments.path_names, unpadded_rows))
