"""What a result of MCMC offers for choosing among models."""

from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.labelled import idata
from jaxssm.mcmc import evidence
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.completion import Wanted, completed
from jaxssm.mcmc.context import Program, Values
from jaxssm.mcmc.evidence import MarginalLikelihood
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.common.stored import Stored
from jaxssm.spec.diffuse import diffuse_names, diffuse_states, loadings_on
from jaxssm.spec.non_gaussian import NonGaussian


def _prior_model(priors: dict[str, Prior]) -> None:
    for name, prior in made(priors).items():
        numpyro.sample(name, prior)


class Weighing(Stored):
    def _state_space(self, values: Values) -> tuple[Any, Any]:
        """The model at one draw, and its data."""
        raise TypeError(
            f"A {type(self.model).__name__} has neither a marginal likelihood nor loo. Compare it "
            "by its backtest."
        )

    def _priors(self) -> dict[str, Prior]:
        raise NotImplementedError

    def _sites(self) -> Values:
        """The draws of what has a prior, (chains, draws, …)."""
        return self._contents("posterior")[0]

    def _integrated(self, key: Array, values: Values, paths: Any) -> Array:
        """The log-likelihood, or the log of an unbiased estimate of the likelihood."""
        model, y = self._state_space(values)
        if isinstance(model, NonGaussian):
            return evidence.unbiased_log_likelihood(key, model, y)
        return unchecked_log_likelihood(model, y, "auto")

    def _terms(self, key: Array, draw: Values) -> Array:
        return completed(key, *self._state_space(draw), Wanted(False, False, 0, False))["terms"]

    def _example(self) -> Any:
        if "posterior" not in self._own:
            raise TypeError(
                "This needs the draws of MCMC. A fit by maximum likelihood has aic and bic."
            )
        with self._computing():
            return self._state_space({k: v[0, 0] for k, v in self._draws(slice(None)).items()})[0]

    def _diffuse_part(self) -> tuple[tuple[str, ...], np.ndarray]:
        """The names of the diffuse states, and the observations' loadings on them."""
        model, seen = self._example(), self.data.notna().to_numpy()[self._fit.presample :]
        if not len(states := diffuse_states(model)):
            return (), np.zeros((seen.sum(), 0))
        return diffuse_names(model), np.array(list(loadings_on(model, states, seen)))

    def _evidence_terms(self) -> tuple[Values, Any, Any]:
        """For `evidence.estimate`: the draws, the further density and its paths."""
        return self._sites(), self._integrated, None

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
        example = self._example()
        self.model._check_priors()
        with self._computing():
            priors, (draws, more, paths) = self._priors(), self._evidence_terms()
            found = evidence.estimate(
                jax.random.key(as_count("seed", seed, 0)),
                Program(_prior_model, (priors,), {}, independent=True),
                {name: np.asarray(draws[name], float) for name in priors},
                num_samples,
                not isinstance(example, NonGaussian),
                more,
                paths,
            )
        return found._replace(diffuse=diffuse_names(example))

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
        self._example()
        draws = self._draws(slice(None))
        chains, length = next(iter(draws.values())).shape[:2]
        stride = -(-chains * length // as_count("num_draws", num_draws))
        flat = {k: own[:, ::stride].reshape(-1, *own.shape[2:]) for k, own in draws.items()}
        with self._computing():
            terms = map_draws(self._terms, jax.random.key(0), flat).reshape(
                chains, -1, len(self._times)
            )
        seen = self.data.notna().to_numpy()[self._fit.presample :].any(axis=1)
        own = idata.dataset(
            {"y": idata.untied(terms[..., seen])}, {"y": ["time"]}, {"time": self._times[seen]}
        )
        groups = {
            "posterior": idata.dataset({"total": terms.sum(axis=2)}, {}, {}),
            "log_likelihood": own,
        }
        return idata.arviz().loo(idata.from_groups(groups), **{"pointwise": True} | options)
