"""The Gibbs sweep of a VAR with constant coefficients, which `VAR` and `TVPVAR` share.

A sweep draws the parameters given complete data, and then what is latent given the parameters: the
weights of Student-t shocks, the volatilities and the gaps. The priors decide the first part. Under
the conjugate prior it is one exact draw, and under any other it goes one equation, or one shock,
at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import lower_inverse, matmul
from jaxssm.mcmc.chains import Chain, Count, Draw
from jaxssm.mcmc.variances import draw_inverse_wishart
from jaxssm.native import axes, random
from jaxssm.programs.lengths import pad_to_length, shared_length
from jaxssm.var import conjugate, equations, student
from jaxssm.var.equations import CoefficientPrior
from jaxssm.var.gap_plan import Aggregation, GapPlan, mark_unknown, plan_gaps
from jaxssm.var.gaps import GapPosterior, GaussianVAR
from jaxssm.var.minnesota import MinnesotaTerms
from jaxssm.var.regression import build_lag_regression
from jaxssm.var.student_volatility import move_student_volatility, start_student_volatility
from jaxssm.var.tightness import ConjugateTightness, GroupTightnesses, read_tightnesses
from jaxssm.var.volatility import (
    VolatilityPrior,
    VolatilityState,
    move_volatility,
    start_volatility,
)


class VARData(NamedTuple):
    """The data of a sweep, padded to a length T that other fits share.

    Attributes:
        y: (T, n), with any gaps filled by interpolation.
        exogenous: (T, m).
        is_real: for each period after the first `lags`, whether it is not just padding.
        gaps: the plan of the unknown values, or None if there are none.
        unknown_cells: their rows and their columns, by rows.
    """

    lags: int
    y: AnyArray
    exogenous: AnyArray
    is_real: AnyArray
    gaps: GapPlan | None
    unknown_cells: tuple[AnyArray, ...]

    @classmethod
    def from_arrays(
        cls, y: np.ndarray, exogenous: np.ndarray, lags: int, aggregation: Aggregation
    ) -> "VARData":
        """Pads y, which has NaN in its gaps, and the exogenous regressors."""
        length = lags + shared_length(len(y) - lags, steps=8)
        is_unknown = mark_unknown(y, aggregation)
        gaps = plan_gaps(y, lags, aggregation, length) if is_unknown.any() else None
        return cls(
            lags=lags,
            y=pad_to_length(y, length) if gaps is None else gaps.base,
            exogenous=pad_to_length(exogenous, length),
            is_real=np.arange(lags, length) < len(y),
            gaps=gaps,
            unknown_cells=np.nonzero(is_unknown),
        )

    def real_regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns y and x on the host, without the padding."""
        y, x = build_lag_regression(np.asarray(self.y), self.lags, self.exogenous)
        return y[self.is_real], x[self.is_real]


class CovariancePrior(NamedTuple):
    """An inverse Wishart prior of the errors' covariance, independent of the coefficients'."""

    degrees: AnyArray | float
    scale: AnyArray | float


class VolatileErrorsPrior(NamedTuple):
    """The priors of errors with stochastic volatility.

    Attributes:
        triangle_mean, triangle_variances: of the independent normal priors of the triangle's free
            entries, by rows.
    """

    triangle_mean: AnyArray
    triangle_variances: AnyArray
    volatility: VolatilityPrior


class VARState(NamedTuple):
    """A chain's state.

    Attributes:
        values: the parameters, by the names that they have in a draw. There are "coefficients";
            either "obs_cov" or "contemporaneous"; and perhaps "tightness", "cross_tightness" and
            "df", (groups,).
        y: the complete data, (T, n).
        weights: those of the shocks' precisions, (T − lags, groups). Normal shocks have ones.
        volatility: None if it is constant.
        iteration: the number of sweeps so far.
    """

    values: dict[str, Array]
    y: Array
    weights: Array
    volatility: VolatilityState | None
    iteration: Array


class ConstantSweep(NamedTuple):
    """The sampler of a VAR with constant coefficients.

    Attributes:
        prior: of the coefficients.
        errors: the prior of the errors. None stands for the conjugate Minnesota prior's.
        tightness: None unless the Minnesota prior's tightness is learnt.
        df_bounds: those of the Student-t shocks' degrees of freedom, or None for normal shocks.
    """

    data: VARData
    prior: MinnesotaTerms | CoefficientPrior
    errors: CovariancePrior | VolatileErrorsPrior | None
    tightness: ConjugateTightness | GroupTightnesses | None = None
    df_bounds: tuple[float, float] | None = None

    def resume(self, draw: dict[str, Array]) -> VARState:
        """Returns the state at a draw, as `record` gives one. Its gaps may be left out."""
        values = {name: jnp.asarray(array) for name, array in draw.items()}
        y = jnp.asarray(self.data.y)
        if "gaps" in values:
            y = y.at[self.data.unknown_cells].set(values.pop("gaps"))
        volatility = None
        if isinstance(self.errors, VolatileErrorsPrior):
            volatility = VolatilityState(values.pop("log_volatility"), values.pop("volatility_var"))
            values.setdefault("contemporaneous", jnp.zeros(0))
        num_groups = 1
        if "df" in values:
            values["df"] = jnp.atleast_1d(values["df"])
            num_groups = len(values["df"])
        weights = jnp.ones((len(self.data.is_real), num_groups))
        return VARState(values, y, weights, volatility, jnp.int32(0))

    def start(self, key: Array, draw: dict[str, Array]) -> VARState:
        """Returns a chain's first state, with any gaps drawn at these starting values.

        Interpolated gaps would be so smooth that the first errors came out far too small.
        """
        return self.draw_gaps(key, self.add_tuning(self.resume(draw)))

    def add_tuning(self, state: VARState) -> VARState:
        """Returns a state from `resume` with the first tuning of any volatilities' steps."""
        if not isinstance(self.errors, VolatileErrorsPrior) or state.volatility is None:
            return state
        prior = self.errors.volatility
        if self.df_bounds is None:
            log_variances, step_variances, _ = state.volatility
            volatility = start_volatility(prior, log_variances, step_variances)
        else:
            df = state.values["df"]
            volatility = start_student_volatility(prior, self.df_bounds, state.volatility, df)
        return state._replace(volatility=volatility)

    def record(self, state: VARState) -> dict[str, Array]:
        """Returns what a draw keeps of a state."""
        draw = {name: array for name, array in state.values.items() if array.size}
        if self.tightness is None:
            draw.pop("tightness", None)
        if state.volatility is not None:
            draw["log_volatility"] = state.volatility.log_variances
            draw["volatility_var"] = state.volatility.step_variances
        elif "df" in draw:
            draw["df"] = draw["df"][0]
        if self.data.gaps is not None:
            draw["gaps"] = state.y[self.data.unknown_cells]
        return draw

    # What the steps read off a state.

    def _regression(self, state: VARState) -> tuple[Array, Array]:
        return build_lag_regression(state.y, self.data.lags, self.data.exogenous)

    def _errors(self, state: VARState) -> Array:
        y, x = self._regression(state)
        return y - matmul(x, state.values["coefficients"].T)

    def _factor_errors(self, state: VARState) -> tuple[Array, Array]:
        """Returns the triangle, (n, n), and the shocks' precisions before weights, (T or 1, n)."""
        if state.volatility is None:
            triangle, variances = equations.factor_errors(state.values["obs_cov"])
            return triangle, 1 / variances[None]
        triangle = equations.unit_triangle(state.values["contemporaneous"], state.y.shape[1])
        return triangle, jnp.exp(-state.volatility.log_variances)

    def _real_weights(self, state: VARState) -> Array:
        """Returns the weights, with zeros in the periods that are only padding."""
        return state.weights * self.data.is_real[:, None]

    # The parameters.

    def _draw_conjugate(self, key: Array, state: VARState) -> VARState:
        assert isinstance(self.prior, MinnesotaTerms)
        tightness_key, gamma_key, normal_key = random.split(key, 3)
        y, x = self._regression(state)
        spectrum = conjugate.decompose(self.prior, y, x, self._real_weights(state)[:, 0])
        tightness = state.values["tightness"]
        if isinstance(self.tightness, ConjugateTightness):
            tightness = self.tightness.move(tightness_key, self.prior, spectrum, tightness)
        degrees = jnp.asarray(conjugate.bartlett_degrees(self.prior, spectrum), y.dtype)
        chi_squares = 2 * random.gamma(gamma_key, degrees / 2)
        n, k = self.prior.mean.shape
        normals = random.normal(normal_key, (n + k, n), y.dtype)
        coefficients, cov = map(
            jnp.asarray,
            conjugate.draw_parameters(self.prior, spectrum, tightness, chi_squares, normals),
        )
        changes = {"coefficients": coefficients, "obs_cov": cov, "tightness": tightness}
        return state._replace(values=state.values | changes)

    def _draw_coefficients(self, key: Array, state: VARState) -> VARState:
        equations_key, own_lags_key, tightness_key = random.split(key, 3)
        prior = self.prior
        if isinstance(prior, MinnesotaTerms):
            prior = prior.with_known_variances(*read_tightnesses(state.values))
        y, x = self._regression(state)
        triangle, precisions = self._factor_errors(state)
        precisions = precisions * self._real_weights(state)
        conditional = equations.CoefficientConditional(prior, (y, x), triangle, precisions)
        # Sweeps by equation and by shock take turns, as each mixes well where the other does not.
        # The second kind also draws the own lags together.
        is_by_shock = state.iteration % 2 == 1
        directions = jnp.where(is_by_shock, lower_inverse(triangle), np.eye(len(triangle)))
        coefficients = state.values["coefficients"]
        coefficients = conditional.draw_by_equation(equations_key, coefficients, directions)
        coefficients = axes.cond(
            is_by_shock,
            lambda: conditional.draw_own_lags(own_lags_key, coefficients, self.data.lags),
            lambda: coefficients,
        )
        values = state.values | {"coefficients": coefficients}
        if isinstance(self.tightness, GroupTightnesses):
            assert isinstance(self.prior, MinnesotaTerms)
            values = self.tightness.move(
                tightness_key, self.prior, values, (y, x), triangle, precisions
            )
        return state._replace(values=values)

    def _draw_error_parameters(self, key: Array, state: VARState) -> VARState:
        errors = self._errors(state)
        weights = self._real_weights(state)
        changes = {}
        if isinstance(self.errors, CovariancePrior):
            degrees = self.errors.degrees + jnp.sum(self.data.is_real)
            scale = self.errors.scale + matmul((weights * errors).T, errors)
            changes["obs_cov"] = draw_inverse_wishart(key, jnp.asarray(degrees), jnp.asarray(scale))
        elif self.errors is not None and errors.shape[1] > 1:
            _, precisions = self._factor_errors(state)
            mean, variances, _ = self.errors
            changes["contemporaneous"] = equations.draw_triangle(
                key, mean, variances, errors, precisions * weights
            )
        return state._replace(values=state.values | changes)

    # What is latent.

    def draw_gaps(self, key: Array, state: VARState) -> VARState:
        """Returns the state with its unknown values drawn again, all in one block."""
        data = self.data
        if data.gaps is None:
            return state
        triangle, precisions = self._factor_errors(state)
        model = GaussianVAR.from_coefficients(
            state.values["coefficients"],
            data.exogenous[data.lags :],
            triangle,
            precisions * self._real_weights(state),
        )
        return state._replace(y=GapPosterior(data.gaps, model).sample(key))

    def _shocks(self, state: VARState) -> Array:
        """Returns the shocks, (T, n), with NaN in the periods that are only padding."""
        triangle, _ = self._factor_errors(state)
        return jnp.where(
            self.data.is_real[:, None], matmul(self._errors(state), triangle.T), np.nan
        )

    def _standardised_squares(self, state: VARState) -> Array:
        _, precisions = self._factor_errors(state)
        return jnp.where(self.data.is_real[:, None], self._shocks(state) ** 2 * precisions, 0)

    def _draw_weights(self, key: Array, state: VARState) -> VARState:
        if self.df_bounds is None:
            return state
        squares = self._standardised_squares(state)
        return state._replace(weights=student.draw_weights(key, squares, state.values["df"]))

    def _move_volatility(
        self, key: Array, state: VARState, num_warmup: Count
    ) -> tuple[VARState, dict[str, Array]]:
        """Moves any volatilities given the weights, and returns the step's statistics too."""
        if not isinstance(self.errors, VolatileErrorsPrior) or state.volatility is None:
            return state, {}
        normal_shocks = self._shocks(state) * jnp.sqrt(state.weights)
        volatility, acceptance = move_volatility(
            key,
            self.errors.volatility,
            normal_shocks,
            state.volatility,
            state.iteration,
            num_warmup,
        )
        return state._replace(volatility=volatility), {"acceptance_volatility": acceptance}

    def _move_without_weights(
        self, key: Array, state: VARState, num_warmup: Count
    ) -> tuple[VARState, dict[str, Array]]:
        """Moves the degrees of freedom and any volatilities with the weights integrated out, which
        leaves the weights stale."""
        assert self.df_bounds is not None
        df = state.values["df"]
        if not isinstance(self.errors, VolatileErrorsPrior) or state.volatility is None:
            squares = self._standardised_squares(state)
            df = student.move_degrees(key, squares, self.data.is_real, df, self.df_bounds)
            return state._replace(values=state.values | {"df": df}), {}
        volatility, df, acceptance = move_student_volatility(
            key,
            self.errors.volatility,
            self.df_bounds,
            self._shocks(state),
            state.volatility,
            df,
            state.iteration,
            num_warmup,
        )
        state = state._replace(values=state.values | {"df": df}, volatility=volatility)
        return state, {"acceptance_volatility": acceptance}

    def move_latent(self, key: Array, state: VARState) -> VARState:
        """Returns a state from `resume` with new weights, volatilities and gaps, and the same
        parameters."""
        weights_key, volatility_key, gaps_key = random.split(key, 3)
        state, _ = self._move_volatility(volatility_key, self._draw_weights(weights_key, state), 0)
        return self.draw_gaps(gaps_key, state)

    def step(
        self, key: Array, state: VARState, num_warmup: Count = 0
    ) -> tuple[VARState, dict[str, Array]]:
        """Returns the state after one sweep, and the sweep's statistics."""
        coefficients_key, errors_key, scales_key, weights_key, gaps_key = random.split(key, 5)
        if self.errors is None:
            state = self._draw_conjugate(coefficients_key, state)
        else:
            state = self._draw_coefficients(coefficients_key, state)
            state = self._draw_error_parameters(errors_key, state)
        move_scales = (
            self._move_volatility if self.df_bounds is None else self._move_without_weights
        )
        state, statistics = move_scales(scales_key, state, num_warmup)
        state = self.draw_gaps(gaps_key, self._draw_weights(weights_key, state))
        return state._replace(iteration=state.iteration + 1), statistics

    def to_chain(self, first_draw: dict[str, Array], num_warmup: Count) -> Chain:
        """Returns the chain that starts from values like those that `record` gives."""

        def record(key: Array, state: VARState, statistics: dict[str, Array]) -> Draw:
            return self.record(state), statistics

        return Chain(
            init=lambda key: self.start(key, first_draw),
            step=lambda key, state: self.step(key, state, num_warmup),
            record=record,
        )
