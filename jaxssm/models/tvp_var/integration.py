"""The likelihood of a `TVPVAR` with its paths integrated out.

The filter takes the coefficients. The log-volatilities and the contemporaneous coefficients are
drawn from a proposal (Chan and Eisenstat 2018): their own walk, given pseudo-observations with the
slope and the curvature that the data have on average over the posterior. The walk's density then
cancels from the weight.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc.context import Values
from jaxssm.models.tvp_var.sampler import Parts, design_of, whitener_of
from jaxssm.native import random
from jaxssm.precision.terms import LOG_TWO_PI, times
from jaxssm.spec.linear_gaussian import LinearGaussian

_KEPT = 0.9  # of the curvature, since the coefficients take up some of each error
_WALKS = {"log_volatility": "volatility", "contemporaneous": "contemporaneous"}


class Pseudo(NamedTuple):
    """Observations of a path, with noise of variance one."""

    design: Any  # (T, k, k)
    y: Any  # (T, k)


def _pseudo(path: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> Pseudo:
    """From their means over the draws."""
    design = np.linalg.cholesky(_KEPT * curvature * (1 + 1e-9 * np.eye(path.shape[1]))).mT
    pull = np.linalg.solve(design.mT, slope[..., None])
    return Pseudo(design, (design @ path[..., None] + pull)[..., 0])


def pseudo_observations(y: np.ndarray, x: np.ndarray, draws: Values) -> dict[str, Pseudo]:
    """From draws (chains, draws, T, …)."""
    n, over = y.shape[1], (0, 1)
    errors, logs = y - np.sum(draws["coefficients"] * x[:, None], axis=-1), draws["log_volatility"]
    links, (rows, columns) = draws.get("contemporaneous", logs[..., :0]), np.tril_indices(n, -1)
    shocks = errors + (links * errors[..., columns]) @ np.eye(n)[rows]
    squares = np.mean(shocks**2 * np.exp(-logs), over) / 2
    found = {
        "log_volatility": _pseudo(logs.mean(over), squares - 0.5, squares[..., None] * np.eye(n))
    }
    if n > 1:
        white = errors[..., columns] * np.exp(-logs / 2)[..., rows]
        slope = -np.mean(white * (shocks * np.exp(-logs / 2))[..., rows], over)
        products = np.einsum("cdti,cdtj->tij", white, white) / np.prod(white.shape[:2])
        found["contemporaneous"] = _pseudo(
            links.mean(over), slope, products * (rows[:, None] == rows)
        )
    return found


def split_blocks(draws: Values, n: int) -> Values:
    """With a site for each equation's block of "contemporaneous_cov"."""
    if (cov := draws.get("contemporaneous_cov")) is None:
        return draws
    spans = {i: slice(i * (i - 1) // 2, i * (i + 1) // 2) for i in range(1, n)}
    return draws | {f"contemporaneous_cov_{i}": cov[..., own, own] for i, own in spans.items()}


def given_paths(parts: Parts, y: Any, values: Values) -> tuple[LinearGaussian, Array, Array]:
    """The model of the coefficients, its data, and each period's log of their Jacobian."""
    walk = parts.walk("state", "initial", values)
    if not parts.stochastic:
        model = LinearGaussian(
            design=design_of(parts.x, y, None), obs_cov=values["obs_cov"], **walk
        )
        return model, y, jnp.zeros(len(y))
    logs = values["log_volatility"]
    whitener = whitener_of(values.get("contemporaneous", logs[:, :0]), logs)
    model = LinearGaussian(
        design=design_of(parts.x, y, whitener), obs_var=np.ones(y.shape[1]), **walk
    )
    return model, times(whitener, y), -0.5 * jnp.sum(logs, axis=1)


def log_weight(
    parts: Parts,
    y: Any,
    pseudo: dict[str, Pseudo],
    key: Array,
    values: Values,
    paths: Values | None,
) -> Array:
    """The density of the data and the paths, over the paths' proposal. None draws them from it."""
    total, values = jnp.zeros(()), dict(values)
    for own, (name, (design, seen)) in zip(random.split(key), pseudo.items(), strict=False):
        walk = parts.walk(_WALKS[name], f"initial_{_WALKS[name]}", values)
        model = LinearGaussian(design=design, obs_var=np.ones(seen.shape[1]), **walk)
        values[name] = unchecked_sample(own, model, seen) if paths is None else paths[name]
        deviance = jnp.sum((seen - times(design, values[name])) ** 2 + LOG_TWO_PI)
        total += unchecked_log_likelihood(model, seen, "auto") + deviance / 2
    model, rows, logs = given_paths(parts, y, values)
    return total + jnp.sum(logs) + unchecked_log_likelihood(model, rows, "auto")
