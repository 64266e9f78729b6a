"""The posterior of a `VAR`: exact draws where it is conjugate, and otherwise a chain."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.mcmc.chains import Chain, Count, Sampler, Schedule
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.priors import (
    DEGREES_OF_FREEDOM_RANGE,
    PriorRecipe,
    build_priors,
    half_normal_variance,
)
from jaxssm.native import axes, random
from jaxssm.programs import limits
from jaxssm.var.conjugate import ConjugatePosterior, decompose_dummies
from jaxssm.var.minnesota import MinnesotaTerms
from jaxssm.var.regression import build_lag_regression
from jaxssm.var.sweep import ConstantSweep, VARData, VARState, VolatileErrorsPrior
from jaxssm.var.tightness import ConjugateTightness, GroupTightnesses
from jaxssm.var.volatility import VolatilityPrior

if TYPE_CHECKING:
    from jaxssm.models.constant_var.model import VAR

# A first log-variance is normal about the log of its scale, with this variance. The standard
# deviation of its steps is half-normal, with this scale.
_FIRST_VOLATILITY_VARIANCE = 4.0
_VOLATILITY_STEP = 0.3
_FIRST_DF = 10.0


def build_conjugate_posterior(model: "VAR", inputs: Inputs) -> ConjugatePosterior:
    """Returns the posterior of data without gaps."""
    y, x = build_lag_regression(inputs.frame.to_numpy(), model.lags, model._exogenous(inputs))
    return ConjugatePosterior(model._build_prior_terms(inputs), y, x)


def draw_exactly(
    model: "VAR", inputs: Inputs, schedule: Schedule, seed: int
) -> dict[str, np.ndarray]:
    """Returns independent draws, (chains, draws, …), on the host. Nothing is compiled."""
    posterior = build_conjugate_posterior(model, inputs)
    n, k = posterior.prior.mean.shape
    count = schedule.num_chains * schedule.num_samples
    limits.check_memory(f"{count:,} draws", count * n * (n + k) / 2, "Lower num_samples.")
    rng = np.random.default_rng(as_count("seed", seed, minimum=0))
    draws = {}
    if model.prior.tightness is None:
        tightness = posterior.tabulate_tightness().quantiles(rng.random(count))
        draws["tightness"] = tightness
    else:
        tightness = np.full(count, model.prior.tightness)
    draws["coefficients"], draws["obs_cov"] = posterior.sample(rng, tightness)
    chains_and_draws = schedule.num_chains, schedule.num_samples
    return {name: rows.reshape(*chains_and_draws, *rows.shape[1:]) for name, rows in draws.items()}


class SweepRecipe(NamedTuple):
    """A `ConstantSweep` as a program's argument. NumPyro's distributions are made inside it.

    Attributes:
        step_variance: the prior of the variances of the log-volatilities' steps, or None if the
            volatility is constant.
    """

    data: VARData
    prior: MinnesotaTerms
    step_variance: PriorRecipe | None
    is_student: bool
    tightness: ConjugateTightness | GroupTightnesses | None = None

    @classmethod
    def from_model(cls, model: "VAR", inputs: Inputs) -> "SweepRecipe":
        """Returns the recipe with a tightness that is held."""
        frame = inputs.frame
        aggregation = model._aggregation(frame.columns)
        exogenous = np.nan_to_num(model._exogenous(inputs))  # Those of the first lags are not read.
        step_variance = None
        if model.volatility == "stochastic":
            step_variance = half_normal_variance(_VOLATILITY_STEP**2, (frame.shape[1],))
        return cls(
            VARData.from_arrays(frame.to_numpy(), exogenous, model.lags, aggregation),
            model._build_prior_terms(inputs),
            step_variance,
            model.errors == "student_t",
        )

    def build(self) -> ConstantSweep:
        """Returns the sweep. An entry of the triangle has a standard normal prior, in units of the
        two series' scales."""
        errors = None
        if self.step_variance is not None:
            scales = jnp.asarray(self.prior.scales)
            rows, columns = np.tril_indices(len(scales), -1)
            volatility = VolatilityPrior(
                start_mean=jnp.log(scales),
                start_variance=np.full(len(scales), _FIRST_VOLATILITY_VARIANCE),
                step_variance=build_priors({"step": self.step_variance})["step"],
            )
            ratios = scales[rows] / scales[columns]
            errors = VolatileErrorsPrior(np.zeros(len(rows)), ratios, volatility)
        df_bounds = DEGREES_OF_FREEDOM_RANGE if self.is_student else None
        return ConstantSweep(self.data, self.prior, errors, self.tightness, df_bounds)


def _choose_start(model: "VAR", recipe: SweepRecipe) -> tuple[dict[str, np.ndarray], float]:
    """Returns a chain's first values, and the posterior standard deviation of log λ, if it is
    learnt. They come from the conjugate posterior of the data with their gaps interpolated."""
    data = recipe.data
    prior = recipe.prior
    posterior = ConjugatePosterior(prior, *data.real_regression())
    if model.prior.tightness is None:
        low, tightness, high = posterior.tabulate_tightness().quantiles(np.array([0.16, 0.5, 0.84]))
    else:
        low = tightness = high = np.float64(model.prior.tightness)
    (coefficients,), _ = posterior.sample(np.random.default_rng(0), np.array([tightness]))
    n = len(coefficients)
    scales = np.asarray(prior.scales)
    start = {"coefficients": coefficients, "tightness": np.array(tightness)}
    if model.volatility == "stochastic":
        start["contemporaneous"] = np.zeros(n * (n - 1) // 2)
        start["log_volatility"] = np.tile(np.log(scales), (len(data.is_real), 1))
        if model.prior.tightness is None and n > 1:
            start["cross_tightness"] = start["tightness"]
        start["volatility_var"] = np.full(n, _VOLATILITY_STEP**2 / 2)
    else:
        start["obs_cov"] = np.diag(scales)
    if recipe.is_student:
        start["df"] = np.full(n if model.volatility == "stochastic" else 1, _FIRST_DF)
    return start, float(np.log(high / low) / 2)


def _build_chain(arguments: tuple[SweepRecipe, dict[str, Array]], num_warmup: Count) -> Chain:
    recipe, start = arguments
    return recipe.build().to_chain(start, num_warmup)


def build_sampler(model: "VAR", inputs: Inputs) -> Sampler:
    """Returns the chain of a model that has gaps, Student-t errors or stochastic volatility."""
    recipe = SweepRecipe.from_model(model, inputs)
    start, log_tightness_sd = _choose_start(model, recipe)
    if model.prior.tightness is None and model.volatility == "stochastic":
        _, x = recipe.data.real_regression()
        recipe = recipe._replace(tightness=GroupTightnesses.from_regressors(recipe.prior, x))
    elif model.prior.tightness is None:
        tightness = ConjugateTightness(decompose_dummies(recipe.prior), log_tightness_sd)
        recipe = recipe._replace(tightness=tightness)
    real_periods = slice(len(inputs.frame) - model.lags)
    return Sampler(_build_chain, (recipe, start), {"log_volatility": real_periods})


def redraw_latent(
    recipe: SweepRecipe, num_sweeps: Array, key: Array, draw: dict[str, Array]
) -> dict[str, Array]:
    """Returns one draw's "gaps" and "log_volatility" after some sweeps that hold its parameters."""
    sweep = recipe.build()
    gaps_key, sweeps_key = random.split(key)

    def take_sweep(index: Array, carry: tuple[Array, VARState]) -> tuple[Array, VARState]:
        key, state = carry
        next_key, sweep_key = random.split(key)
        return next_key, sweep.move_latent(sweep_key, state)

    first_state = sweep.draw_gaps(gaps_key, sweep.resume(draw))
    _, state = axes.fori_loop(0, num_sweeps, take_sweep, (sweeps_key, first_state))
    new_draw = sweep.record(state)
    return {name: new_draw[name] for name in ("gaps", "log_volatility") if name in new_draw}
