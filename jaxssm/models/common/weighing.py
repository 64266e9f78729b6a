"""What a result of MCMC offers for choosing among models."""

from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array

from jaxssm.fit.lanes import take
from jaxssm.inference.checks import as_count
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.labelled import idata, storage
from jaxssm.mcmc import evidence
from jaxssm.mcmc.context import Program, Values
from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common import state_programs
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.common.stored import StoredResult
from jaxssm.spec.diffuse import diffuse_names, diffuse_states, loadings_on
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import batch_shape
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted


def _prior_model(priors: dict[str, Prior]) -> None:
    for name, prior in made(priors).items():
        numpyro.sample(name, prior)


class EvidenceMethods(StoredResult):
    def _check_weighable(self) -> None:
        """Raises unless the result has draws and the model a likelihood."""
        if "posterior" not in self._stored:
            raise TypeError(
                "This needs the draws of MCMC. A fit by maximum likelihood has aic and bic."
            )
        if self._specification.layout.kind is Restricted:
            raise self._cannot_weigh()

    def _cannot_weigh(self) -> TypeError:
        return TypeError(
            f"A {type(self.model).__name__} has neither a marginal likelihood nor loo. Compare it "
            "by its backtest."
        )

    def _state_space(self, values: Values) -> tuple[Any, Any]:
        """The model at one draw, and its data."""
        problem = self._specification.problem()
        return problem(values), problem.y

    def _integrated(self, key: Array, values: Values, paths: Any) -> Array:
        """The log-likelihood, or the log of an unbiased estimate of the likelihood."""
        model, y = self._state_space(values)
        if isinstance(model, NonGaussian):
            return evidence.unbiased_log_likelihood(key, model, y)
        return unchecked_log_likelihood(model, y, "auto")

    def _terms(self, draws: Values) -> np.ndarray:
        """Each period's log p(y[t] | earlier periods), (chains, draws, T)."""
        terms = self._map(state_programs.terms_of_draw, (self._problem(),), draws)
        return terms[:, :, : len(self._times)]

    @property
    def _seen(self) -> np.ndarray:
        """The values that the likelihood is of."""
        return self.data.notna().to_numpy()[self.model._presample :] & ~self._blind_cells()[0]

    def _seen_terms(self, stride: int = 1) -> np.ndarray:
        draws = {name: value[:, ::stride] for name, value in self._parameter_draws().items()}
        return idata.untied(self._terms(draws)[..., self._seen.any(axis=1)])

    def _derived_groups(self) -> storage.Groups:
        try:
            self._check_weighable()
        except (TypeError, ValueError):
            return {}
        grid = [self._joint.sizes[axis] for axis in idata.DRAWS]
        times = self._times[self._seen.any(axis=1)]
        terms = idata.lazy_array(self._seen_terms, (*grid, len(times)))
        return {"log_likelihood": idata.dataset({"y": terms}, {"y": ["time"]}, {"time": times})}

    def _example(self) -> Any:
        with self._computing():
            return self._state_space(self._point())[0]

    def _diffuse_part(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The names of the diffuse states, and the observations' loadings on them."""
        from scipy.linalg import block_diag  # It is slow to import.

        model, seen = self._example(), self._seen
        members = [(model, seen)]
        if batch_shape(linear_part(model)):
            members = [(take(model, i), seen[:, [i]]) for i in range(seen.shape[1])]
        states = diffuse_states(model)
        blocks = [np.array(list(loadings_on(member, states, cells))) for member, cells in members]
        return diffuse_names(model), block_diag(*blocks)

    def _priors(self) -> dict[str, Prior]:
        parameters = Setup(self.model, self._inputs, self._fit.traces).parameters
        return {name: parameter._prior for name, parameter in parameters.items()}

    def _evidence_terms(self) -> tuple[Values, Any, Any]:
        """For `evidence.estimate`: the draws, the further density and its paths."""
        return self._parameter_draws(), self._integrated, None

    def _evidence(self, key: Array, num_samples: int | None) -> MarginalLikelihood:
        example, priors, (draws, density, paths) = (
            self._example(),
            self._priors(),
            self._evidence_terms(),
        )
        program = Program(_prior_model, (priors,), {}, independent=True)
        draws = {name: draws[name] for name in priors}
        is_exact = not isinstance(example, NonGaussian)
        estimate = evidence.estimate(key, program, draws, num_samples, is_exact, density, paths)
        return estimate._replace(diffuse=diffuse_names(example))

    def marginal_likelihood(
        self, *, seed: int = 0, num_samples: int | None = None
    ) -> MarginalLikelihood:
        """The density of the data under the model and its priors, with every path integrated out.
        It warns if the estimate cannot be trusted. `models.compare` turns these into odds.

        Args:
            seed: of the random numbers.
            num_samples: as for `jaxssm.marginal_likelihood`.

        Returns:
            Its `log_value`, with a `std_error`.
        """
        self._check_weighable()
        self.model._check_priors()
        with self._computing():
            estimate = self._evidence(jax.random.key(as_count("seed", seed, 0)), num_samples)
        return estimate._replace(
            data=evidence.data_key([self.data.to_numpy()[self.model._presample :]])
        )

    def loo(self, *, num_draws: int = 1000, **options: Any) -> Any:
        """ArviZ's cross-validation, which leaves out one period's term p(y[t] | earlier periods) at
        a time. It depends on the priors less than `marginal_likelihood` does.

        The terms of a non-Gaussian model are those of the Laplace approximation. Those of a
        `TVPVAR` are given the paths of its volatilities and correlations.

        Args:
            num_draws: the most draws to use.
            **options: for `arviz.loo`.

        Returns:
            ArviZ's estimate of the expected log predictive density, with a term for each period.
        """
        self._check_weighable()
        count = self._joint.sizes["chain"] * self._joint.sizes["draw"]
        terms = self._seen_terms(-(-count // as_count("num_draws", num_draws)))
        times = self._times[self._seen.any(axis=1)]
        groups = {
            "posterior": idata.dataset({"total": terms.sum(axis=2)}, {}, {}),
            "log_likelihood": idata.dataset({"y": terms}, {"y": ["time"]}, {"time": times}),
        }
        return idata.arviz().loo(idata.from_groups(groups), **{"pointwise": True} | options)
