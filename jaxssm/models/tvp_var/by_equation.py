"""The Gibbs sweep of a large `TVPVAR`, which moves one equation at a time.

It has the parts and the posterior of `sampler.py`. The equations and the rows of the triangle are
moved by `regressions.py`, and the volatilities by `var/volatility.py`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import matmul
from jaxssm.mcmc.context import Latent, unwrap_prior
from jaxssm.mcmc.hamiltonian import LeapfrogTuning
from jaxssm.mcmc.sweep import SweepState
from jaxssm.mcmc.variances import draw_inverse_wishart, read_inverse_wishart_prior
from jaxssm.models.common.priors import PriorRecipe
from jaxssm.models.tvp_var import regressions
from jaxssm.models.tvp_var.regressions import DriftingRegressions, RegressionLayout, RegressionPaths
from jaxssm.models.tvp_var.sampler import TVPState, TVPSweep
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.native import random
from jaxssm.var.volatility import (
    VolatilityPrior,
    VolatilityState,
    move_volatility,
    start_volatility,
)

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# With fewer coefficients than this, the joint sweep gives more effective draws in a second.
MIN_COEFFICIENTS = 30
# The site of the variances of each part's steps.
_VARIANCE_SITES = {"coefficients": "state_var", "contemporaneous": "contemporaneous_var"}


def _is_separable(name: str, prior: PriorRecipe) -> bool:
    """Returns whether a site's prior lets each equation be moved by itself."""
    if name.startswith("initial"):
        return prior.is_a(dist.Normal)
    if name.endswith("_var"):
        if prior.family or (name != "volatility_var" and prior.is_a(Shrinkage)):
            return True
        user_prior = unwrap_prior(prior.arguments[0])
        return not user_prior.event_dim and user_prior.support == dist.constraints.positive
    return name == "obs_cov"


def has_separable_priors(model: "TVPVAR", priors: Mapping[str, PriorRecipe]) -> bool:
    """Returns whether the model has the default sampler, no bound or restriction, independent
    starts and a diagonal drift."""
    if model.sampler != "auto" or model.lower_bound or model.restriction:
        return False
    return all(_is_separable(name, prior) for name, prior in priors.items())


def suits_equations(model: "TVPVAR", priors: Mapping[str, PriorRecipe]) -> bool:
    """Returns whether the model can be moved by equation, and is large enough to gain by it."""
    (num_coefficients,) = priors["initial"].shape
    return num_coefficients >= MIN_COEFFICIENTS and has_separable_priors(model, priors)


def build_volatility_prior(priors: Mapping[str, dist.Distribution]) -> VolatilityPrior:
    """Returns the priors of the log-variances, from those of a model's separable sites."""
    start_prior = priors["initial_volatility"]
    step_prior = unwrap_prior(priors["volatility_var"]).expand(start_prior.shape())
    return VolatilityPrior(start_prior.mean, start_prior.variance, step_prior)


def _finish_part(
    state: SweepState, path: Array, values: dict[str, Array], acceptance: dict[str, Array]
) -> SweepState:
    """Returns a part's state at the end of a sweep."""
    return state._replace(
        values=state.values | values,
        latent=Latent(path),
        acceptance=acceptance,
        gave_up=jnp.asarray(False),
        iteration=state.iteration + 1,
    )


class EquationSweep(TVPSweep):
    """A `TVPSweep` whose cost grows as n³ with the number of series, and not as n⁵.

    A part whose variances move has one memory, the tuning of their Hamiltonian steps.
    """

    def _layout(self, part: str) -> RegressionLayout:
        n = len(self.order)
        if part == "coefficients":
            return RegressionLayout(np.ones((n, self.x.shape[1]), bool))
        return RegressionLayout(np.tri(n - 1, dtype=bool))

    def _start_tuning(self, part: str, path: Array, variances: Array) -> object:
        if part == "volatility":
            return start_volatility(build_volatility_prior(self.priors), path, variances).tuning
        prior = self.priors[_VARIANCE_SITES[part]]
        return regressions.start_tuning(self._layout(part), prior, variances)

    def start(
        self, key: Array, y: AnyArray, paths: dict[str, Array], values: dict[str, Array]
    ) -> TVPState:
        """Returns the first state, from a value for each site and a path for each part."""
        state = {}
        for part in self._update_builders():
            site = _VARIANCE_SITES.get(part, "volatility_var")
            part_values = {site: values[site]} if site in self.priors else {}
            memories: tuple[object, ...] = ()
            if part_values and not self.holds_noises:
                memories = (self._start_tuning(part, paths[part], values[site]),)
            if not self.stochastic:
                part_values["obs_cov"] = values["obs_cov"]
            latent = Latent(paths[part])
            state[part] = SweepState(part_values, latent, memories, {}, None, jnp.int32(0))
        return state

    def _move_regressions(
        self, key: Array, part: str, problem: DriftingRegressions, state: SweepState, shocks: Array
    ) -> tuple[SweepState, Array]:
        """Returns the next state of the coefficients or of the triangle, and the shocks then."""
        assert state.latent is not None
        site = _VARIANCE_SITES[part]
        layout = problem.layout
        old_path = state.latent.states
        paths = RegressionPaths(layout.split(old_path).swapaxes(0, 1), shocks)
        values, acceptance = {}, {}
        if state.memories:
            (tuning,) = state.memories
            assert isinstance(tuning, LeapfrogTuning)
            paths, values[site], tuning, acceptance[site] = regressions.move_variances_and_paths(
                key,
                problem,
                self.priors[site],
                paths,
                state.values[site],
                tuning,
                state.iteration,
                self.num_warmup,
            )
            state = state._replace(memories=(tuning,))
        else:
            variances = state.values.get(site, jnp.zeros_like(old_path[0]))
            paths = regressions.draw_paths(key, problem, paths, variances)
        path = layout.flatten(paths.coefficients.swapaxes(0, 1))
        return _finish_part(state, path, values, acceptance), paths.shocks

    def _draw_obs_cov(
        self, key: Array, state: SweepState, errors: Array, count: Array
    ) -> SweepState:
        """Draws a constant covariance, given the errors (T, n) of `count` periods and padding."""
        degrees, scale = read_inverse_wishart_prior(
            "obs_cov", self.priors["obs_cov"], state.values["obs_cov"]
        )
        cov = draw_inverse_wishart(key, degrees + count, scale + matmul(errors.T, errors))
        return state._replace(values=state.values | {"obs_cov": cov})

    def _move_volatility(self, key: Array, state: SweepState, shocks: Array) -> SweepState:
        """Moves the log-variances, given the shocks (T, n), which are NaN in the padding."""
        assert state.latent is not None
        old = VolatilityState(state.latent.states, state.values["volatility_var"], *state.memories)
        new, acceptance = move_volatility(
            key, build_volatility_prior(self.priors), shocks, old, state.iteration, self.num_warmup
        )
        if state.memories:
            state = state._replace(memories=(new.tuning,))
        values = {"volatility_var": new.step_variances}
        return _finish_part(state, new.log_variances, values, {"volatility_var": acceptance.mean()})

    def step(self, key: Array, y: AnyArray, state: TVPState) -> TVPState:
        """Returns the state after one sweep. Each part sees the latest paths of the others."""
        coefficient_key, triangle_key, noise_key = random.split(key, 3)
        state = dict(state)
        n = y.shape[1]
        is_data = ~jnp.isnan(y)

        def compute_errors() -> Array:
            return jnp.where(is_data, self._errors(y, self.paths(state)), 0)

        triangle, precisions = self.factor_errors(state)
        precisions = precisions * is_data
        shocks = jnp.sum(triangle * compute_errors()[:, None], axis=-1)
        problem = DriftingRegressions(
            self._layout("coefficients"),
            jnp.asarray(self.x),
            triangle if self.stochastic else triangle[0],
            precisions,
            self.priors["initial"],
        )
        state["coefficients"], shocks = self._move_regressions(
            coefficient_key, "coefficients", problem, state["coefficients"], shocks
        )
        if not self.stochastic:
            if not self.holds_noises:
                state["coefficients"] = self._draw_obs_cov(
                    noise_key, state["coefficients"], compute_errors(), is_data[:, 0].sum()
                )
            return state
        if n > 1:
            # Each error but the first is a regression on minus the errors before it.
            problem = DriftingRegressions(
                self._layout("contemporaneous"),
                -compute_errors()[:, :-1],
                jnp.eye(n)[:, 1:],
                precisions,
                self.priors["initial_contemporaneous"],
            )
            state["contemporaneous"], shocks = self._move_regressions(
                triangle_key, "contemporaneous", problem, state["contemporaneous"], shocks
            )
        shocks = jnp.where(is_data, shocks, jnp.nan)
        state["volatility"] = self._move_volatility(noise_key, state["volatility"], shocks)
        return state
