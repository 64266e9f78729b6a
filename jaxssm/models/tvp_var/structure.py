"""The structural analysis of a `TVPVAR`, at the parameters of each date."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.models.common import var
from jaxssm.models.common.decompositions import DecompositionMethods
from jaxssm.models.common.identification import IdentificationInput, RecursiveScheme
from jaxssm.models.common.structural_tables import PairTable
from jaxssm.models.common.var_gaps import GapMethods
from jaxssm.models.tvp_var.chain import VARForm
from jaxssm.models.tvp_var.simulation import factor_covariance, simulate_period
from jaxssm.programs.lengths import shared_count
from jaxssm.var.decompositions import VARHistory
from jaxssm.var.propagation import ReducedForm

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# Under a bound, each draw's impulse responses are a mean over this many simulated paths.
_NUM_RESPONSE_PATHS = 50


def _simulate_responses(
    form: VARForm,
    past: Array,
    sizes: Array | None,
    steps: int,
    key: Array,
    draw: dict[str, Array],
) -> Array:
    """Returns the impulse responses under a bound, (steps + 1, response, shock): the mean
    differences between paths with a shock and without it, at fixed parameters.

    A shock moves its own series by its size, or is of one standard deviation if `sizes` is None.
    """
    root = factor_covariance(form, draw["obs_cov"])
    coefficients = draw["coefficients"]
    impacts = root[:, np.argsort(form.order)]
    if sizes is not None:
        impacts *= sizes / jnp.diagonal(impacts)

    def observe(x: Array, period: tuple[Array, Array]) -> Array:
        return simulate_period(form, x, coefficients, root, *period)

    def simulate_path(path_uniforms: Array, path_pulses: Array) -> Array:
        return var.iterate_var(past, observe, (path_uniforms, path_pulses))

    uniforms = jax.random.uniform(key, (_NUM_RESPONSE_PATHS, steps + 1, len(root)), minval=1e-16)
    simulate_each_shock = jax.vmap(simulate_path, in_axes=(None, 2), out_axes=2)
    simulate_all = jax.vmap(simulate_each_shock, in_axes=(0, None))
    # A last shock of zero gives the baseline, from the same random numbers.
    pulses_and_baseline = jnp.pad(impacts[None], ((0, steps), (0, 0), (0, 1)))
    means = simulate_all(uniforms, pulses_and_baseline).mean(axis=0)
    return means[..., :-1] - means[..., -1:]


class TVPStructure(GapMethods, DecompositionMethods):
    """What the responses and the decompositions need of a `TVPResult`."""

    model: "TVPVAR"

    @property
    def _responses_vary(self) -> bool:
        return True

    @property
    def _form(self) -> VARForm:
        return VARForm.from_model(self.model, self.data.columns)

    def _reduced_form(self, period: int) -> ReducedForm:
        posterior = self._posterior_with_paths[["coefficients", "obs_cov"]].isel(time=period)
        coefficients = posterior["coefficients"].values
        cov = np.asarray(posterior["obs_cov"], float)
        n, k = coefficients.shape[2:]
        root = np.linalg.cholesky(cov.reshape(-1, n, n))
        return ReducedForm(coefficients.reshape(-1, n, k), root, self.model.lags)

    def _history(self) -> VARHistory:
        first_row = self.model._presample - self.model.lags
        completed = self._completed_data(first_row)
        return VARHistory(completed.reshape(-1, *completed.shape[2:]))

    def _check_is_linear(self, subject: str) -> None:
        if self.model.lower_bound:
            raise TypeError(
                f"A TVPVAR with a lower_bound has no {subject}: the bound makes it non-linear, so "
                "that the effects of its shocks depend on each other and on the past. It has "
                'impulse_responses with identification="cholesky". For the rest, fit it without '
                "the bound."
            )

    def _choose_scheme(self, identification: IdentificationInput, seed: int) -> RecursiveScheme:
        scheme = super()._choose_scheme(identification, seed)
        if identification != "cholesky":
            self._check_is_linear("identification by signs or long-run effects")
        return scheme

    def _fill_responses(
        self,
        table: PairTable,
        scheme: RecursiveScheme,
        period: int,
        steps: int,
        sizes: np.ndarray | None,
        is_cumulative: np.ndarray,
        seed: int,
    ) -> None:
        if not self.model.lower_bound:
            super()._fill_responses(table, scheme, period, steps, sizes, is_cumulative, seed)
            return
        data_so_far = self.data.iloc[: self.model._presample + period + 1]
        past = var.last_lags(data_so_far, self.model.lags)
        shared = self._form, past, sizes, shared_count(steps)
        simulated = self._map_draws(_simulate_responses, shared, self._draws(period), seed)
        responses = simulated.reshape(-1, *simulated.shape[2:])[:, : steps + 1, :, table.shocks]
        responses[:, :, is_cumulative] = responses[:, :, is_cumulative].cumsum(axis=1)
        table.fill(table.shocks, responses.swapaxes(0, 1), has_estimate=False)
