"""The result of a `TVPVAR`: its volatilities, forecasts and impulse responses."""

import functools
import warnings
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxssm.inference.prediction import simulate
from jaxssm.linalg.small import mm
from jaxssm.mcmc.bridge import LEAST_DRAWS
from jaxssm.mcmc.chunks import map_draws
from jaxssm.mcmc.completion import Wanted, completed
from jaxssm.mcmc.reweighting import BayesFactor, bayes_factor
from jaxssm.models.common import predictive, tables, var
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.priors import made
from jaxssm.models.common.ready_made import OwnEngine
from jaxssm.models.tvp_var import chain, integration
from jaxssm.models.tvp_var.chain import Layout
from jaxssm.models.tvp_var.priors import check_proper, misfit_of_plain_priors, priors_of
from jaxssm.models.tvp_var.sampler import Parts, as_start, error_root
from jaxssm.native import random
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.regions import Stable
from jaxssm.spec.restricted import Restricted

_PATHS = 50  # behind each draw's impulse responses, under a bound


def _walk(draw: dict[str, Array], prefix: str, start: Initial | Array) -> LinearGaussian:
    """A random walk from a start, or from one step after a value."""
    size = (start.mean if isinstance(start, Initial) else start).size  # type: ignore[union-attr]
    cov = draw.get(f"{prefix}_cov", jnp.diag(draw.get(f"{prefix}_var", jnp.zeros(size))))
    start = start if isinstance(start, Initial) else Initial(start.ravel(), cov)
    identity = np.eye(len(cov))
    return LinearGaussian(
        design=identity[:1], obs_var=1, transition=identity, state_cov=cov, initial=start
    )


def _next(
    layout: Layout, x: Array, coefficients: Array, root: Array, uniforms: Array, pulse: Any = 0
) -> Array:
    """One period's values. The columns of `root` are the shocks, a bounded series' first."""
    mean, normals, bound, own = mm(coefficients, x), ndtri(uniforms), layout.bound, layout.order[0]
    if bound is None:
        return mean + mm(root, normals) + pulse
    low = (bound - mean[own]) / root[own, 0]
    first = jnp.where(low < 30, -ndtri(uniforms[0] * ndtr(-low)), low - jnp.log(uniforms[0]) / low)
    return (mean + mm(root, normals.at[0].set(first)) + pulse).at[own].max(bound)


def _root(layout: Layout, cov: Array) -> Array:
    return jnp.linalg.cholesky(cov[np.ix_(layout.order, layout.order)])[np.argsort(layout.order)]


def _forecast(layout: Layout, past: Array, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    """A path, with each value's mean and variance given the path before it."""
    keys, order, n = random.split(key, 4), np.array(layout.order), len(layout.order)

    def ahead(key: Array, model: Any) -> Array:
        return simulate(key, model, steps, return_states=True)[1]

    walk, region = _walk(draw, "state", draw["coefficients"]), layout.region
    coefficients = ahead(keys[0], walk if region is None else Restricted(walk, region))
    roots = jnp.broadcast_to(_root(layout, draw["obs_cov"]), (steps, n, n))
    if "log_volatility" in draw:
        logs = ahead(keys[1], _walk(draw, "volatility", draw["log_volatility"]))
        links = jnp.zeros((steps, 0))
        if n > 1:
            links = ahead(keys[2], _walk(draw, "contemporaneous", draw["contemporaneous"]))
        roots = error_root(logs[:, order], links)[:, np.argsort(order)]
    uniforms = jax.random.uniform(keys[3], (steps, n), minval=1e-16)
    inputs = coefficients.reshape(steps, n, -1), roots, uniforms
    values = var.iterate(past, lambda x, now: _next(layout, x, *now), inputs)
    # Given the path before it, a value is normal. Unless that is truncated, its drift is too.
    rows = jnp.concatenate([past.reshape(-1, n)[::-1], values])
    lags = [rows[layout.lags - k : len(rows) - k] for k in range(1, layout.lags + 1)]
    x, variances = jnp.column_stack([jnp.ones(steps), *lags]), jnp.sum(roots**2, axis=-1)
    if region is None:
        cov = walk.state_cov.reshape(2 * draw["coefficients"].shape)  # type: ignore[union-attr]
        variances += jnp.einsum("tj,ijik,tk->ti", x, cov, x, precision="highest")
        coefficients = jnp.vstack([draw["coefficients"].ravel(), coefficients[:-1]])
    return jnp.stack(
        [values, jnp.sum(coefficients.reshape(steps, n, -1) * x[:, None], -1), variances]
    )


def _responses(
    layout: Layout, past: Array, size: Any, steps: int, key: Array, draw: dict[str, Array]
) -> Array:
    root, coefficients = _root(layout, draw["obs_cov"]), draw["coefficients"]
    pulses = var.on_impact(var.impacts(root[:, np.argsort(layout.order)], size), steps)
    if layout.bound is None:
        return var.linear_responses(coefficients, pulses)

    def path(uniforms: Array, pulses: Array) -> Array:
        inputs = uniforms, pulses
        return var.iterate(past, lambda x, now: _next(layout, x, coefficients, root, *now), inputs)

    uniforms = jax.random.uniform(key, (_PATHS, steps + 1, len(root)), minval=1e-16)
    each = jax.vmap(jax.vmap(path, (None, 2), 2), (0, None))
    means = each(uniforms, jnp.pad(pulses, ((0, 0), (0, 0), (0, 1)))).mean(axis=0)
    return means[..., :-1] - means[..., -1:]


class TVPResult(OwnEngine):
    """A `Result` of `TVPVAR`. Its forecasts let the parameters drift on.

    Under a lower bound, an impulse response is the difference between two forecasts from the data
    up to `date`, both of which respect the bound.

    Attributes:
        model: the one that was fitted.
    """

    model: Any
    _responses_vary = True

    @property
    def _path_names(self) -> tuple[str, ...]:
        if self.model.volatility == "constant":
            return ("coefficients",)
        return "coefficients", "volatility", "correlations", "log_volatility"

    def _cautions(self) -> list[str]:
        misfit = misfit_of_plain_priors(self.model, self.data)
        return [misfit] if misfit else []

    def _residuals_for_outliers(self) -> None:
        """Its paths are drawn given all the data, and so bend towards an outlier."""

    def _plot_columns(self, name: str) -> int | None:
        return 1 + self.model.lags * self.data.shape[1] if name == "coefficients" else None

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        if name not in ("volatility", "correlations"):
            return super()._paths(name, prob, filtered)
        cov, columns = self._joint["obs_cov"].values, self.data.columns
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

    @property
    def coefficients(self) -> pd.DataFrame:
        """The posterior of each equation's coefficients at the last period."""
        own = self._joint["coefficients"].isel(time=-1)
        labels = [label[len("coefficients[") : -1] for label in tables.row_labels(own, 2)]
        return self._rows_of(own.values, labels, 0.9)

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        draws, periods = self._draws(slice(None)), len(self._times)
        y, x = (own[-periods:] for own in var.lagged(self.data.to_numpy(), self.model.lags))
        fitted = np.sum(draws["coefficients"].mean(axis=(0, 1)) * x[:, None], axis=-1)
        variances = np.diagonal(draws["obs_cov"], axis1=-2, axis2=-1)
        return fitted, (y - fitted) / np.sqrt(variances).mean(axis=(0, 1))

    def _given(self, inputs: Inputs) -> NoReturn:
        raise self._cannot_update()

    def _check_weighable(self) -> None:
        if self.model.restriction or self.model.lower_bound:
            raise TypeError(
                "With a restriction or a bound the coefficients cannot be integrated out. "
                "stability_bayes_factor weighs the restriction."
            )
        self.model._check_priors()

    def _walks(self) -> tuple[Parts, np.ndarray]:
        arguments = chain.arguments_of(self.model, self.data, self.model._presample, pad=False)
        return arguments.parts(0), arguments.y

    def _state_space(self, values: dict[str, Any]) -> tuple[Any, Any]:
        return integration.given_paths(*self._walks(), values)[:2]

    def _terms(self, draws: dict[str, Any]) -> np.ndarray:
        def of_draw(key: Array, draw: dict[str, Array]) -> Array:
            model, y, log_jacobians = integration.given_paths(*self._walks(), draw)
            return completed(key, model, y, Wanted(False, False, 0, False))["terms"] + log_jacobians

        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
        with self._computing():
            terms = map_draws(of_draw, random.key(0), flat)
        return terms.reshape(*draws["coefficients"].shape[:3])

    def _priors(self) -> dict[str, Any]:
        stochastic = self.model.volatility == "stochastic"
        unused = ("initial", "obs_cov") if stochastic else ("initial", "volatility", "contemp")
        own = priors_of(self.model, self.data).items()
        return {
            name: prior for name, prior in own if not name.startswith(unused) and all(prior.shape)
        }

    def _evidence_terms(self) -> tuple[dict[str, Any], Any, Any]:
        (parts, y), draws = self._walks(), self._draws(slice(None))
        half, pseudo = draws["coefficients"].shape[1] // 2, {}
        if parts.stochastic:
            first = {name: own[:, : half : max(1, half // 400)] for name, own in draws.items()}
            pseudo = integration.pseudo_observations(y, parts.x, first)
        weight = functools.partial(integration.log_weight, parts, y, pseudo)
        paths = {name: draws[name][:, half:] for name in pseudo}
        return integration.split_blocks(draws, y.shape[1]), weight, paths

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        layout, steps = Layout.of(self.model, self.data.columns), len(actual)
        if layout.bound is not None:
            return None
        shared = layout, var.last_lags(self.data, layout.lags), shared_count(steps)
        found = self._map(_forecast, shared, self._draws(-1))[:, :, :, :steps]
        return predictive.normal_mixture(actual, found[:, :, 1], found[:, :, 2])

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        layout, steps = Layout.of(self.model, self.data.columns), future.steps
        shared = layout, var.last_lags(self.data, layout.lags), shared_count(steps)
        return self._map(_forecast, shared, self._draws(-1), seed)[:, :, 0, :steps]

    def _responses(self, steps: int, period: int, size: Any = None) -> tuple[np.ndarray, list[Any]]:  # type: ignore[override]
        layout = Layout.of(self.model, self.data.columns)
        past = var.last_lags(self.data.iloc[: self.model._presample + period + 1], layout.lags)
        shared = layout, past, var.as_size(size, self.data.shape[1]), shared_count(steps)
        found = self._map(_responses, shared, self._draws(period))
        return found[:, :, : steps + 1], list(self.data.columns)

    def _drift_and_path(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        draws = self._draws(slice(None))
        states = draws["coefficients"].reshape(*draws["coefficients"].shape[:3], -1)
        return {k: own for k, own in draws.items() if k.startswith("state_")}, states

    def _is_stable_fit_of(self, twin: Any, data: pd.DataFrame) -> bool:
        own = self.model.restriction and self.model._stable_twin(data)
        return bool(own and twin) and own._settings() == twin._settings() and self.data.equals(data)

    def stability_bayes_factor(
        self, *, seed: int = 0, num_simulations: int = 2000, restricted: Any = None
    ) -> BayesFactor:
        """For a fit without a restriction: the evidence for `restriction="stable"` over it.

        Where the restriction binds, this fit's draws alone cannot tell. It then fits the stable
        model too, and bridges the two. It warns if even that rests on few draws.

        Args:
            seed: of the random numbers.
            num_simulations: the draws behind each chance that a step is stable.
            restricted: the stable model's result on the same data and priors, if you have it; or
                False, to do without.

        Returns:
            Its log, with its error and the share of paths that are stable.
        """
        model, lost = self.model, set(self.model._lost_priors)
        if model.restriction or model.coefficients == "constant" or "initial" in lost:
            raise ValueError(
                "The Bayes factor needs a fit without a restriction whose coefficients drift, and "
                "the prior of its start."
            )
        priors, region = priors_of(model, self.data), Stable(self.data.shape[1], model.lags)
        if "state_cov" not in lost:
            check_proper(priors)

        def build(draw: dict[str, Array]) -> Restricted:
            start = as_start(made({"initial": priors["initial"]})["initial"])
            return Restricted(_walk(draw, "state", start), region)

        def weighed(other: Any) -> BayesFactor:
            pair = other._drift_and_path() if other else None
            with self._computing():
                own = jax.random.key(seed), build, *self._drift_and_path()
                return bayes_factor(*own, num_simulations=num_simulations, restricted=pair)

        twin = None if lost else model._stable_twin(self.data)
        if restricted and not restricted._is_stable_fit_of(twin, self.data):
            raise ValueError(f"restricted must be a fit of {twin!r} to the same data.")
        if restricted is not None or twin is None:
            return weighed(restricted)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            found = weighed(None)
        if found.effective_draws >= 3 * LEAST_DRAWS:
            return found
        chains, length = self._drift_and_path()[1].shape[:2]
        return weighed(
            twin.fit(
                self.data, num_chains=chains, num_samples=length, seed=seed, progress_bar=False
            )
        )
