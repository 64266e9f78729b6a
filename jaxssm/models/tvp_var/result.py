"""The result of a `TVPVAR`: its volatilities, forecasts and impulse responses."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxssm.inference.prediction import simulate
from jaxssm.linalg.small import mm
from jaxssm.mcmc.reweighting import BayesFactor, bayes_factor
from jaxssm.models import tables, var
from jaxssm.models.result import Result
from jaxssm.models.tvp_priors import check_proper
from jaxssm.models.tvp_sampler import as_start, error_root
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.regions import Stable
from jaxssm.spec.restricted import Restricted

_PATHS = 50  # behind each draw's impulse responses, under a bound


def _walk(draw: dict[str, Array], prefix: str, start: Initial | Array) -> LinearGaussian:
    """A random walk from a start, or from one step after a value."""
    cov = draw[f"{prefix}_cov"] if f"{prefix}_cov" in draw else jnp.diag(draw[f"{prefix}_var"])
    start = start if isinstance(start, Initial) else Initial(start.ravel(), cov)
    identity = np.eye(len(cov))
    return LinearGaussian(
        design=identity[:1], obs_var=1, transition=identity, state_cov=cov, initial=start
    )


class TVPResult(Result):
    """A `Result` of `TVPVAR`. Its forecasts let the parameters drift on.

    Under a lower bound, an impulse response is the difference between two forecasts from the data
    up to `date`, both of which respect the bound.
    """

    model: Any

    def paths(self, name: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Bands of "coefficients", "volatility", "correlations" or "log_volatility"."""
        if name not in ("volatility", "correlations"):
            return super().paths(name, prob)
        self._path_name(name)
        cov, columns = self._group("posterior")["obs_cov"].values, self.data.columns
        spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
        if name == "volatility":
            return tables.from_draws(spread, self._times, columns, prob)
        i, j = np.triu_indices(len(columns), 1)
        pairs = list(zip(columns[i], columns[j], strict=True))
        if not pairs:
            raise ValueError("One series has no correlations.")
        return tables.from_draws(
            cov[..., i, j] / spread[..., i] / spread[..., j], self._times, pairs, prob
        )

    def _next(
        self, x: Array, coefficients: Array, root: Array, uniforms: Array, pulse: Any = 0
    ) -> Array:
        """One period's values. The columns of `root` are the shocks, a bounded series' first."""
        mean, normals, bound = mm(coefficients, x), ndtri(uniforms), self.model._bound()
        if bound is None:
            return mean + mm(root, normals) + pulse
        own = self.model._order(self.data)[0]
        low = (bound - mean[own]) / root[own, 0]
        first = jnp.where(
            low < 30, -ndtri(uniforms[0] * ndtr(-low)), low - jnp.log(uniforms[0]) / low
        )
        return (mean + mm(root, normals.at[0].set(first)) + pulse).at[own].max(bound)

    def _root(self, cov: Array) -> Array:
        order = self.model._order(self.data)
        return jnp.linalg.cholesky(cov[np.ix_(order, order)])[np.argsort(order)]

    def _forecast_draws(self, steps: int, seed: int) -> np.ndarray:  # type: ignore[override]
        order, n, lags = self.model._order(self.data), self.data.shape[1], self.model.lags

        def ahead(key: Array, model: Any) -> Array:
            return simulate(key, model, steps, return_states=True)[1]

        def path(key: Array, draw: dict[str, Array]) -> Array:
            keys, walk = jax.random.split(key, 4), _walk(draw, "state", draw["coefficients"])
            coefficients = ahead(
                keys[0], Restricted(walk, Stable(n, lags)) if self.model.restriction else walk
            )
            roots = jnp.broadcast_to(self._root(draw["obs_cov"]), (steps, n, n))
            if "log_volatility" in draw:
                logs, links = (
                    ahead(keys[1], _walk(draw, "volatility", draw["log_volatility"])),
                    jnp.zeros((steps, 0)),
                )
                if n > 1:
                    links = ahead(keys[2], _walk(draw, "contemporaneous", draw["contemporaneous"]))
                roots = error_root(logs[:, order], links)[:, np.argsort(order)]
            inputs = (
                coefficients.reshape(steps, n, -1),
                roots,
                jax.random.uniform(keys[3], (steps, n), minval=1e-16),
            )
            return var.iterate(
                jnp.asarray(var.last_lags(self.data, lags)),
                lambda x, now: self._next(x, *now),
                inputs,
            )

        return self._map(path, seed)

    def _responses(self, steps: int, period: int, size: Any = None) -> tuple[np.ndarray, list[Any]]:  # type: ignore[override]
        back = np.argsort(self.model._order(self.data))
        past = var.last_lags(self.data.iloc[: self.model._presample + period + 1], self.model.lags)

        def responses(key: Array, draw: dict[str, Array]) -> Array:
            root, coefficients = self._root(draw["obs_cov"]), draw["coefficients"]
            pulses = var.on_impact(var.impacts(root[:, back], size), steps)
            if self.model.lower_bound is None:
                return var.linear_responses(coefficients, pulses)

            def path(uniforms: Array, pulses: Array) -> Array:
                return var.iterate(
                    jnp.asarray(past),
                    lambda x, now: self._next(x, coefficients, root, *now),
                    (uniforms, pulses),
                )

            uniforms = jax.random.uniform(key, (_PATHS, steps + 1, len(root)), minval=1e-16)
            each = jax.vmap(jax.vmap(path, (None, 2), 2), (0, None))
            means = each(uniforms, jnp.pad(pulses, ((0, 0), (0, 0), (0, 1)))).mean(axis=0)
            return means[..., :-1] - means[..., -1:]

        return self._map(responses, period=period), list(self.data.columns)

    def stability_bayes_factor(self, *, seed: int = 0, num_simulations: int = 2000) -> BayesFactor:
        """For a fit without a restriction: the evidence for `restriction="stable"` over it."""
        if self.model.restriction or "initial" in self.model._lost_priors:
            raise ValueError(
                "The Bayes factor needs a fit without a restriction, and the prior of its start."
            )
        posterior, region = self._group("posterior"), Stable(self.data.shape[1], self.model.lags)
        draws = {
            name: posterior[name].values.astype(float)
            for name in ("state_var", "state_cov")
            if name in posterior
        }
        states = posterior["coefficients"].values.astype(float)

        def build(draw: dict[str, Array]) -> Restricted:
            return Restricted(
                _walk(draw, "state", as_start(self.model._priors(self.data)["initial"])), region
            )

        with jax.enable_x64(True):
            if "state_cov" not in self.model._lost_priors:
                check_proper(self.model._priors(self.data))
            states = states.reshape(*states.shape[:3], -1)
            return bayes_factor(
                jax.random.key(seed), build, draws, states, num_simulations=num_simulations
            )
