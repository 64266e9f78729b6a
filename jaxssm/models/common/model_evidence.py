"""What a result of MCMC offers for choosing among models: its marginal likelihood, and `loo`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array

from jaxssm.aliases import AnyArray, PyTree
from jaxssm.fit.lanes import take
from jaxssm.inference.checks import as_count
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.labelled import idata, storage
from jaxssm.mcmc import evidence
from jaxssm.mcmc.context import NumPyroProgram, SiteValues
from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common import state_programs
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.priors import PriorRecipe, build_priors
from jaxssm.models.common.stored import StoredResult
from jaxssm.spec.diffuse import diffuse_names, diffuse_states, loadings_on_initial_states
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import batch_shape
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted


def _prior_model(priors: dict[str, PriorRecipe]) -> None:
    """Samples each parameter from its prior, as a NumPyro model."""
    for name, prior in build_priors(priors).items():
        numpyro.sample(name, prior)


class EvidenceMethods(StoredResult):
    """A result's marginal likelihood and its cross-validation."""

    def _check_has_evidence(self) -> None:
        """Raises a TypeError unless the result has draws and the model has a likelihood."""
        if "posterior" not in self._stored_groups:
            raise TypeError(
                "This needs the draws of MCMC, from fit. A fit by maximum likelihood "
                "has aic and bic instead."
            )
        if self._specification.layout.model_class is Restricted:
            raise self._make_evidence_error()

    def _make_evidence_error(self) -> TypeError:
        """Returns the error for a model that has no likelihood."""
        return TypeError(
            f"A {type(self.model).__name__} has neither a marginal likelihood nor loo. Compare it "
            "by its backtest."
        )

    def _state_space(self, values: dict[str, Any]) -> tuple[AnyModel, AnyArray]:
        """Returns the state space model at one draw of the parameters, and its data."""
        problem = self._specification.problem()
        return problem(values), problem.y

    def _integrated_log_likelihood(self, key: Array, values: SiteValues, paths: PyTree) -> Array:
        """Returns the log-likelihood at one draw, with the states integrated out. For a
        `NonGaussian` it is the log of an unbiased estimate of the likelihood."""
        model, y = self._state_space(values)
        if isinstance(model, NonGaussian):
            return evidence.unbiased_log_likelihood(key, model, y)
        return unchecked_log_likelihood(model, y, "auto")

    def _log_likelihood_terms(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Returns each period's log p(y[t] | earlier periods), (chains, draws, T)."""
        terms = self._map_draws(state_programs.terms_of_draw, (self._problem(),), draws)
        return terms[:, :, : len(self._state_periods)]

    @property
    def _is_in_likelihood(self) -> np.ndarray:
        """A mask (T, series) of the values that enter the likelihood."""
        is_observed = self.data.notna().to_numpy()[self.model._presample :]
        is_blind, _ = self._blind_cells()
        return is_observed & ~is_blind

    def _observed_terms(self, stride: int = 1) -> np.ndarray:
        """Returns the `_log_likelihood_terms` of the periods that have data, for every `stride`-th
        draw."""
        draws = {name: chains[:, ::stride] for name, chains in self._parameter_draws().items()}
        return idata.spread_constant_terms(
            self._log_likelihood_terms(draws)[..., self._is_in_likelihood.any(axis=1)]
        )

    def _derived_groups(self) -> storage.Groups:
        try:
            self._check_has_evidence()
        except (TypeError, ValueError):
            return {}
        chains_and_draws = [self._posterior_with_paths.sizes[axis] for axis in idata.DRAW_DIMS]
        times = self._state_periods[self._is_in_likelihood.any(axis=1)]
        terms = idata.lazy_array(self._observed_terms, (*chains_and_draws, len(times)))
        return {
            "log_likelihood": idata.build_dataset({"y": terms}, {"y": ["time"]}, {"time": times})
        }

    def _model_at_point(self) -> AnyModel:
        """Returns the state space model at the point estimate of the parameters."""
        with self._use_float64():
            model, _ = self._state_space(self._point_estimate())
        return model

    def _diffuse_names_and_loadings(self) -> tuple[tuple[str, ...], np.ndarray]:
        """Returns the names of the diffuse states, and a row for each observation with its loadings
        on their first values. A plate has a block of loadings for each member."""
        from scipy.linalg import block_diag  # It is slow to import.

        model = self._model_at_point()
        is_observed = self._is_in_likelihood
        members = [(model, is_observed)]
        if batch_shape(linear_part(model)):
            members = [(take(model, i), is_observed[:, [i]]) for i in range(is_observed.shape[1])]
        states = diffuse_states(model)
        blocks = [
            np.array(list(loadings_on_initial_states(member, states, mask)))
            for member, mask in members
        ]
        return diffuse_names(model), block_diag(*blocks)

    def _priors(self) -> dict[str, PriorRecipe]:
        """Returns the priors that the model has on these data."""
        parameters = Setup(self.model, self._inputs, self._fit.traces).parameters
        return {name: parameter._prior for name, parameter in parameters.items()}

    def _evidence_terms(self) -> tuple[dict[str, np.ndarray], Callable[..., Array], PyTree]:
        """Returns what `evidence.estimate_marginal_likelihood` needs beside the priors: the draws,
        a function like `_integrated_log_likelihood`, and the draws of any paths that this function
        takes."""
        return self._parameter_draws(), self._integrated_log_likelihood, None

    def _evidence(self, key: Array, num_samples: int | None) -> MarginalLikelihood:
        """Estimates the marginal likelihood."""
        model = self._model_at_point()
        priors = self._priors()
        all_draws, log_likelihood, paths = self._evidence_terms()
        program = NumPyroProgram(_prior_model, (priors,), {}, has_independent_priors=True)
        draws = {name: all_draws[name] for name in priors}
        is_exact = not isinstance(model, NonGaussian)
        estimate = evidence.estimate_marginal_likelihood(
            key, program, draws, num_samples, is_exact, log_likelihood, paths
        )
        return estimate._replace(diffuse=diffuse_names(model))

    def marginal_likelihood(
        self, *, seed: int = 0, num_samples: int | None = None
    ) -> MarginalLikelihood:
        """Estimates the density of the data under the model and its priors, with every path
        integrated out. It warns if the estimate cannot be trusted. `models.compare` turns these
        into odds.

        Args:
            seed: the seed of the random numbers.
            num_samples: as for `jaxssm.marginal_likelihood`.

        Returns:
            The estimate, which has a `log_value` and a `std_error`.
        """
        self._check_has_evidence()
        self.model._check_priors()
        with self._use_float64():
            estimate = self._evidence(jax.random.key(as_count("seed", seed, 0)), num_samples)
        y = self.data.to_numpy()[self.model._presample :]
        return estimate._replace(data=evidence.digest_observations([y]))

    def loo(self, *, num_draws: int = 1000, **options: object) -> Any:
        """Runs ArviZ's cross-validation, which leaves out one period's term p(y[t] | earlier
        periods) at a time. It depends on the priors less than `marginal_likelihood` does.

        The terms of a non-Gaussian model are those of the Laplace approximation. Those of a
        `TVPVAR` are given the paths of its volatilities and correlations.

        Args:
            num_draws: the largest number of draws to use.
            **options: further arguments for `arviz.loo`.

        Returns:
            ArviZ's estimate of the expected log predictive density, with a term for each period.
        """
        self._check_has_evidence()
        total_draws = (
            self._posterior_with_paths.sizes["chain"] * self._posterior_with_paths.sizes["draw"]
        )
        stride = math.ceil(total_draws / as_count("num_draws", num_draws))
        terms = self._observed_terms(stride)
        times = self._state_periods[self._is_in_likelihood.any(axis=1)]
        groups = {
            "posterior": idata.build_dataset({"total": terms.sum(axis=2)}, {}, {}),
            "log_likelihood": idata.build_dataset({"y": terms}, {"y": ["time"]}, {"time": times}),
        }
        return idata.import_arviz().loo(idata.from_groups(groups), **{"pointwise": True} | options)
