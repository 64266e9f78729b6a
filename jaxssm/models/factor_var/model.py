"""The dynamic factor VAR of Chan and Jeliazkov (2009, section 3.2)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm import blocks
from jaxssm.distributions import StateSpace
from jaxssm.inference.checks import as_count
from jaxssm.inference.prediction import simulate
from jaxssm.linalg.small import matmul, mm
from jaxssm.mcmc.chains import Chain, kernel_chain
from jaxssm.mcmc.context import Block
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.models import var
from jaxssm.models.base import Priors, checked_priors, choice, shaped
from jaxssm.models.result import Result
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian

_SITES = ["coefficients", "free_loadings", "obs_var", "persistence", "state_var"]


def _factor_model(values: dict[str, Array], initial: Any, **more: Any) -> LinearGaussian:
    return LinearGaussian(
        design=values["loadings"],
        transition=jnp.diag(values["persistence"]),
        obs_var=values["obs_var"],
        state_var=values["state_var"],
        initial=initial,
        **more,
    )


class FactorVAR(var.VAR):
    """A VAR whose errors share factors, each an independent stationary AR(1).

        y[t] = B (1, y[t−1], …, y[t−lags]) + A f[t] + e[t],     e[t] ~ N(0, diag(obs_var))
        f[t] = persistence · f[t−1] + u[t],                     u[t] ~ N(0, diag(state_var))

    A is lower triangular with a unit diagonal, so the first series set the factors' signs and
    scales: put first those that load on them most. The result's path is "factors".

    Args:
        factors: how many, fewer than the series.
        lags: of the VAR.
        scheme: the paper's sampler. 1 conditions on the factors throughout. 2 draws the loadings
            with them integrated out, from a tailored Student-t. 3 does so for B too.
        priors: NumPyro distributions in place of the defaults, which scale with the data:
            `Normal` for "coefficients" (B) and "free_loadings" (A below its diagonal, by rows),
            `InverseGamma` for "obs_var" and "state_var", `TruncatedNormal` for "persistence".
    """

    _path_names = ("factors",)

    def __init__(
        self, factors: int = 1, lags: int = 1, *, scheme: int = 3, priors: Priors | None = None
    ) -> None:
        self.factors = as_count("factors", factors)
        self.lags = self._presample = as_count("lags", lags, least=0)
        self.scheme = choice("scheme", scheme, (1, 2, 3))
        self.priors = checked_priors(priors, _SITES)

    def _settings(self) -> dict[str, Any]:
        return {"factors": self.factors, "lags": self.lags, "scheme": self.scheme}

    def _default_priors(self, y: np.ndarray, spread: np.ndarray) -> dict[str, dist.Distribution]:
        """`spread` is each series' variance about its least-squares VAR."""
        ratios = np.sqrt(spread[:, None] / spread)
        intercepts = 10 * np.sqrt(spread + np.mean(y**2, axis=0))
        free = np.tril_indices(len(spread), -1, self.factors)
        return {
            "coefficients": dist.Normal(0.0, np.column_stack([intercepts, *[ratios] * self.lags])),
            "free_loadings": dist.Normal(0.0, 2 * ratios[free]),
            "obs_var": dist.InverseGamma(3.0, spread),
            "persistence": dist.TruncatedNormal(np.zeros(self.factors), 1.0, low=-1.0, high=1.0),
            "state_var": dist.InverseGamma(3.0, spread[: self.factors]),
        }

    def _program(self, x: np.ndarray, priors: dict[str, dist.Distribution], y: Array) -> None:
        n = y.shape[1]
        values = {name: numpyro.sample(name, priors[name]) for name in _SITES}
        free = np.tril_indices(n, -1, self.factors)
        loadings = jnp.eye(n, self.factors).at[free].set(values["free_loadings"])
        values["loadings"] = numpyro.deterministic("loadings", loadings)
        start = Initial(cov=jnp.diag(values["state_var"] / (1 - values["persistence"] ** 2)))
        model = _factor_model(values, start, obs_intercept=matmul(x, values["coefficients"].T))
        numpyro.sample("y", StateSpace(model, len(y)), obs=y)

    def _blocks(self) -> list[Block]:
        return [
            blocks.Regression("coefficients", given_states=self.scheme < 3),
            (blocks.Loadings if self.scheme == 1 else blocks.Tailored)("free_loadings"),
            blocks.InverseGamma("obs_var"),
            blocks.Autoregression("persistence"),
            blocks.InverseGamma("state_var"),
        ]

    def _chain(self, frame: pd.DataFrame, num_warmup: int) -> Chain:
        if self.factors >= frame.shape[1]:
            raise ValueError(
                f"{self.factors} factors need more series than the {frame.shape[1]} given."
            )
        y, x = var.lagged(frame.to_numpy(), self.lags)
        fitted = var.least_squares(y, x)
        spread = np.maximum(np.diag(fitted.cov), 1e-8 * y.var(axis=0))
        defaults = self._default_priors(y, spread)
        priors = {k: shaped(k, self.priors.get(k, v), v.shape()) for k, v in defaults.items()}
        start = {
            "coefficients": fitted.coefficients,
            "free_loadings": (fitted.cov / spread)[np.tril_indices(len(spread), -1, self.factors)],
            "obs_var": spread / 2,
            "persistence": np.full(self.factors, 0.3),
            "state_var": spread[: self.factors] / 2,
        }
        kernel = CollapsedGibbs(
            lambda y: self._program(x, priors, y), self._blocks(), keep_states=True
        )

        def rename(draw: dict[str, Array]) -> dict[str, Array]:
            del draw["free_loadings"]
            return {"factors": draw.pop("states")} | draw

        return kernel_chain(kernel, (y,), start, num_warmup, rename)

    def _axes(self, frame: pd.DataFrame) -> tuple[dict[str, list[str]], dict[str, Any]]:
        dims = {
            "loadings": ["series", "factor"],
            "persistence": ["factor"],
            "state_var": ["factor"],
            "obs_var": ["series"],
            "coefficients": ["series", "regressor"],
            "factors": ["time", "factor"],
        }
        factors = [f"factor {j + 1}" for j in range(self.factors)]
        return dims, {"factor": factors, "regressor": self._regressor_names(frame)}

    def _sample_forecast(self, result: Result, steps: int, seed: int) -> np.ndarray:  # type: ignore[override]
        def path(key: Array, draw: dict[str, Array]) -> Array:
            start = Initial(draw["persistence"] * draw["factors"], jnp.diag(draw["state_var"]))
            errors = simulate(key, _factor_model(draw, start), steps)
            past = jnp.asarray(var.last_lags(result.data, self.lags))
            return var.iterate(past, lambda x, error: mm(draw["coefficients"], x) + error, errors)

        return result._map(path, seed)

    def _responses(  # type: ignore[override]
        self, result: Result, steps: int, period: int, size: Any = None
    ) -> tuple[np.ndarray, list[Any]]:
        """The shocks are independent already: one to each factor, then each series' own."""

        def responses(key: Array, draw: dict[str, Array]) -> Array:
            decay = draw["persistence"] ** jnp.arange(steps + 1)[:, None, None]
            own = var.on_impact(jnp.eye(len(draw["obs_var"])), steps)
            pulses = jnp.concatenate([draw["loadings"] * decay, own], axis=2)
            sizes = jnp.sqrt(jnp.concatenate([draw["state_var"], draw["obs_var"]]))
            return var.linear_responses(
                draw["coefficients"], pulses * (sizes if size is None else size)
            )

        return result._map(responses), [*self._axes(result.data)[1]["factor"], *result.data.columns]
