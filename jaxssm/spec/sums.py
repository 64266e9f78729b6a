"""How a sum of components becomes one model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import block_diagonal
from jaxssm.programs.limits import check_states
from jaxssm.programs.trees import namespace
from jaxssm.spec import arrays
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.polynomials import shifted

if TYPE_CHECKING:
    from jaxssm.spec.component import Component


class Sum:
    """Components added together. Make one with `+`.

    Args:
        *parts: the components, with different names.
    """

    def __init__(self, *parts: "Component") -> None:
        names = [part.name for part in parts]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"Two components are named {twice[0]!r}. Give one another name=.")
        names = [f"{part.name}_{key}" for part in parts for key in part._parameters]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"Two parameters are named {twice[0]!r}. Change a component's name=.")
        self._parts = parts

    def __add__(self, other: "Sum") -> "Sum":
        if not isinstance(other, Sum):
            return NotImplemented
        return Sum(*self, *other)

    def __radd__(self, other: int) -> "Sum":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __iter__(self) -> Iterator["Component"]:
        return iter(self._parts)

    def __repr__(self) -> str:
        return " + ".join(f"{type(part).__name__}(name={part.name!r})" for part in self)

    def build(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        obs_var: Any = None,
        obs_cov: Any = None,
        obs_intercept: Any = None,
        observation: Callable[..., Any] | None = None,
        num_series: int | None = None,
    ) -> Any:
        """The model in which each series is the sum of the components, plus noise: a
        `LinearGaussian`. With `observation`, a `NonGaussian` that has that sum as its signal.

        Args:
            params: values for the parameters that were left out, by names such as "level_var". It
                may hold "obs_var" or "obs_cov" too, as the estimates of `Structural` do.
            obs_var: the noise, as for `LinearGaussian`. It sets the number of series; a single
                number means one. A variance for each period is (T, n), or (T,) with `num_series=1`.
            obs_cov: in place of `obs_var`, (n, n).
            obs_intercept: (n,) or (T, n).
            observation: as for `NonGaussian`, in place of the noise.
            num_series: with `observation` it is by default what `obs_intercept`, the loadings, the
                regressors or the parameters of a component that is not shared say; or else one.

        Returns:
            The model, with named states.
        """
        known = [f"{part.name}_{key}" for part in self for key in part._parameters]
        params = dict(params or {})
        noise = {
            key: params.pop(key) for key in ("obs_var", "obs_cov") if key in params.keys() - known
        }
        if noise and (obs_var is not None or obs_cov is not None):
            raise ValueError(f"The noise is given twice: params has {next(iter(noise))} too.")
        obs_var, obs_cov = noise.get("obs_var", obs_var), noise.get("obs_cov", obs_cov)
        if unknown := [name for name in params if name not in known]:
            raise ValueError(f"params names {unknown}, but the components have {known}.")
        if sum(own is not None for own in (obs_var, obs_cov, observation)) != 1:
            raise ValueError(
                "Give exactly one of obs_var (a diagonal), obs_cov (a matrix) and observation."
            )
        if observation is not None:
            n = num_series or max(
                [*np.shape(obs_intercept)[-1:], *(part._implied_series(params) for part in self)]
            )
            return assembled(self, params, n, observation=observation, obs_intercept=obs_intercept)
        shape = arrays.as_floats(
            "The observation noise", obs_var if obs_cov is None else obs_cov
        ).shape
        n = shape[-1] if shape else 1
        if num_series == 1 and obs_cov is None and len(shape) == 1 and n > 1:
            obs_var, n = arrays.as_floats("obs_var", obs_var)[:, None], 1
        if num_series not in (None, n):
            raise ValueError(f"The noise has {n} series, but num_series is {num_series}.")
        given = {"obs_var": obs_var, "obs_cov": obs_cov, "obs_intercept": obs_intercept}
        return assembled(self, params, n, **given)

    def decompose(self, model: Any, states: Any) -> dict[str, Array]:
        """Splits the signal into the components' parts.

        Args:
            model: what `build` returned.
            states: (…, T, m): smoothed means, or draws.

        Returns:
            By the components' names, each one's part in each series, (…, T, n).
        """
        states, model = jnp.asarray(states), linear_part(model)
        if states.ndim < 2 or states.shape[-1] != model.num_states:
            raise ValueError(
                f"states has shape {states.shape}: expected (..., T, {model.num_states})."
            )
        return {
            name: jnp.sum(model.design[..., own] * states[..., None, own], axis=-1)
            for name, own in state_slices(self, model.num_series).items()
        }


def _joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, axis=-1)


def _state_noise(blocks: list[Any]) -> dict[str, Any]:
    periods = max((b.noise.shape[: b.noise.ndim - 1 - b.full] for b in blocks), key=len)
    if not any(b.full for b in blocks):
        each = [namespace(b.noise).broadcast_to(b.noise, (*periods, sum(b.noisy))) for b in blocks]
        return {"state_var": _joined(each)}
    total, start, size = 0, 0, sum(sum(b.noisy) for b in blocks)
    for b in blocks:
        cov = b.noise if b.full else b.noise[..., None] * np.eye(sum(b.noisy))
        total = total + shifted(shifted(cov, start, size).mT, start, size)
        start += sum(b.noisy)
    return {"state_cov": total}


def assembled(
    components: Sum, params: Mapping[str, Any], n: int, selection: bool = True, **observation: Any
) -> Any:
    """The model for n series. Without `selection`, a state that has no disturbance gets one of
    zero variance, which keeps the state noise diagonal."""
    check_states(max(span.stop for span in state_slices(components, n).values()))
    blocks = [part._block(params, n, selection) for part in components]
    lengths = {b.name: len(b.design) for b in blocks if b.design.ndim == 3}
    lead = (*set(lengths.values()), n)
    lengths |= {f"{b.name}'s variance": len(b.noise) for b in blocks if b.noise.ndim > 1 + b.full}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            "The regressors, and variances that vary in time, must have the same number of rows, "
            f"not {lengths}."
        )
    designs = [namespace(b.design).broadcast_to(b.design, (*lead, len(b.states))) for b in blocks]
    starts = np.concatenate([b.starts for b in blocks])
    moments = []
    if "known" in starts:
        mean, variances = (_joined([b.moments[i] for b in blocks]) for i in range(2))
        moments = [mean, variances * np.eye(len(starts))]
    noisy = np.concatenate([b.noisy for b in blocks])
    return (NonGaussian if "observation" in observation else LinearGaussian)(
        design=_joined(designs),
        transition=block_diagonal([b.transition for b in blocks]),
        **_state_noise(blocks),
        selection=None if noisy.all() else np.eye(len(noisy))[:, noisy],
        initial=Initial(*moments, diffuse=starts == "diffuse", stationary=starts == "stationary"),
        state_names=[name for b in blocks for name in b.states],
        **observation,
    )


def state_slices(components: Iterable["Component"], num_series: int) -> dict[str, slice]:
    slices, start = {}, 0
    for part in components:
        size = len(part._states) * (1 if part.shared else num_series)
        slices[part.name] = slice(start, start := start + size)
    return slices
