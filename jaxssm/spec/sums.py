"""Adds components together, and builds one model from their blocks."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.linalg.small import block_diagonal
from jaxssm.programs.limits import check_states
from jaxssm.programs.trees import array_namespace
from jaxssm.spec import arrays
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian, ObservationFunction
from jaxssm.spec.polynomials import pad_last_axis

if TYPE_CHECKING:
    from jaxssm.spec.component import Component


class ComponentBlock(NamedTuple):
    """One component's part of a model of n series, with m states and r disturbances."""

    name: str
    state_names: list[str]
    design: AnyArray  # broadcasts to (n, m) or (T, n, m)
    transition: AnyArray  # (m, m)
    has_disturbance: np.ndarray  # (m,), true for r states
    noise: AnyArray  # variances (r,) or, if `is_correlated`, a covariance (r, r); perhaps (T, …)
    is_correlated: bool
    starts: np.ndarray  # (m,): "diffuse", "stationary" or "known"
    initial_means: AnyArray  # (m,), of a known start
    initial_variances: AnyArray  # (m,), of a known start

    @property
    def num_disturbances(self) -> int:
        return sum(self.has_disturbance)

    @property
    def noise_time_shape(self) -> tuple[int, ...]:
        """(T,) if the noise varies in time, and otherwise ()."""
        return self.noise.shape[:-2] if self.is_correlated else self.noise.shape[:-1]


def _repeated_names(names: list[str]) -> list[str]:
    return sorted({name for name in names if names.count(name) > 1})


def _parameter_names(components: Iterable["Component"]) -> list[str]:
    """Returns the full names, such as "level_var", of all parameters, whether fixed or free."""
    return [f"{component.name}_{key}" for component in components for key in component._parameters]


class Sum:
    """Components added together. Make one with `+`.

    Args:
        *parts: the components, with different names.
    """

    def __init__(self, *parts: "Component") -> None:
        if repeated := _repeated_names([part.name for part in parts]):
            raise ValueError(
                f"Two components are named {repeated[0]!r}. Pass another name= to one of them."
            )
        if repeated := _repeated_names(_parameter_names(parts)):
            raise ValueError(
                f"Two parameters are named {repeated[0]!r}. Pass another name= to the component "
                "of one of them."
            )
        self._parts = parts

    def __add__(self, other: "Sum") -> "Sum":
        if not isinstance(other, Sum):
            return NotImplemented
        return Sum(*self, *other)

    def __radd__(self, other: int) -> "Sum":
        # Python's `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __iter__(self) -> Iterator["Component"]:
        return iter(self._parts)

    def __repr__(self) -> str:
        return " + ".join(f"{type(part).__name__}(name={part.name!r})" for part in self)

    @overload
    def build(
        self,
        params: Mapping[str, ArrayInput] | None = None,
        *,
        obs_var: ArrayInput | None = None,
        obs_cov: ArrayInput | None = None,
        obs_intercept: ArrayInput | None = None,
        num_series: int | None = None,
    ) -> LinearGaussian: ...

    @overload
    def build(
        self,
        params: Mapping[str, ArrayInput] | None = None,
        *,
        obs_intercept: ArrayInput | None = None,
        observation: ObservationFunction,
        num_series: int | None = None,
    ) -> NonGaussian: ...

    def build(
        self,
        params: Mapping[str, ArrayInput] | None = None,
        *,
        obs_var: ArrayInput | None = None,
        obs_cov: ArrayInput | None = None,
        obs_intercept: ArrayInput | None = None,
        observation: ObservationFunction | None = None,
        num_series: int | None = None,
    ) -> LinearGaussian | NonGaussian:
        """Builds the `LinearGaussian` in which each series is the components' sum plus noise.

        With `observation`, it builds a `NonGaussian` that has that sum as its signal.

        Args:
            params: values for the parameters that were left out, by names such as "level_var". It
                may hold "obs_var" or "obs_cov" too, as the estimates of `Structural` do.
            obs_var: the noise, as for `LinearGaussian`. It sets the number of series; a single
                number means one. A variance for each period is (T, n), or (T,) with `num_series=1`.
            obs_cov: in place of `obs_var`, (n, n).
            obs_intercept: (n,) or (T, n).
            observation: as for `NonGaussian`, in place of the noise.
            num_series: the number of series, n. With `observation`, the default is read from the
                shapes of `obs_intercept`, the loadings, the regressors and the parameters of
                components that are not shared; it is one if none of them has an axis of series.

        Returns:
            The model, with named states.
        """
        parameter_names = _parameter_names(self)
        params = dict(params or {})
        noise_params = {}
        for key in ("obs_var", "obs_cov"):
            # The variance of a component that is named "obs" is not the observation noise.
            if key in params and key not in parameter_names:
                noise_params[key] = params.pop(key)
        if noise_params and (obs_var is not None or obs_cov is not None):
            raise ValueError(
                f"The noise is given twice: params has {next(iter(noise_params))} too. Give it in "
                "params or as an argument."
            )
        obs_var = noise_params.get("obs_var", obs_var)
        obs_cov = noise_params.get("obs_cov", obs_cov)
        if unknown_names := [name for name in params if name not in parameter_names]:
            raise ValueError(
                f"params names {unknown_names}, but the components have {parameter_names}."
            )
        choices = [choice for choice in (obs_var, obs_cov, observation) if choice is not None]
        if len(choices) != 1:
            raise ValueError(
                "Give exactly one of obs_var (a diagonal), obs_cov (a matrix) and observation."
            )
        if observation is not None:
            n = num_series or _infer_num_series(self, params, obs_intercept)
            return build_sum_model(
                self, params, n, observation=observation, obs_intercept=obs_intercept
            )
        noise = arrays.as_floats("The observation noise", obs_var if obs_cov is None else obs_cov)
        n = noise.shape[-1] if noise.shape else 1
        if num_series == 1 and obs_cov is None and noise.ndim == 1 and n > 1:
            obs_var = noise[:, None]  # It holds a variance for each period, not for each series.
            n = 1
        if num_series not in (None, n):
            raise ValueError(f"The noise has {n} series, but num_series is {num_series}.")
        return build_sum_model(
            self, params, n, obs_var=obs_var, obs_cov=obs_cov, obs_intercept=obs_intercept
        )

    def decompose(self, model: AnyModel, states: ArrayInput) -> dict[str, Array]:
        """Splits the signal into the components' parts.

        Args:
            model: what `build` returned.
            states: (…, T, m): smoothed means, or draws.

        Returns:
            By the components' names, each one's part in each series, (…, T, n).
        """
        states = jnp.asarray(states)
        linear = linear_part(model)
        if states.ndim < 2 or states.shape[-1] != linear.num_states:
            raise ValueError(
                f"states has shape {states.shape}: expected (..., T, {linear.num_states})."
            )
        return {
            name: jnp.sum(linear.design[..., columns] * states[..., None, columns], axis=-1)
            for name, columns in state_slices(self, linear.num_series).items()
        }


def _infer_num_series(
    components: Sum, params: Mapping[str, ArrayInput], obs_intercept: ArrayInput | None
) -> int:
    """Returns the largest number of series that the intercept or any component implies."""
    series_counts = [] if obs_intercept is None else list(np.shape(obs_intercept)[-1:])
    series_counts += [component._implied_num_series(params) for component in components]
    return max(series_counts)


def _concatenate_columns(parts: list[AnyArray]) -> AnyArray:
    return parts[0] if len(parts) == 1 else array_namespace(parts).concatenate(parts, axis=-1)


def _combine_variances(blocks: list[ComponentBlock]) -> AnyArray:
    """Returns the model's `state_var`, (r,) or (T, r), for blocks of which none is correlated."""
    time_shape = max((block.noise_time_shape for block in blocks), key=len)
    variances = [
        array_namespace(block.noise).broadcast_to(
            block.noise, (*time_shape, block.num_disturbances)
        )
        for block in blocks
    ]
    return _concatenate_columns(variances)


def _combine_covariances(blocks: list[ComponentBlock]) -> ArrayInput:
    """Returns the model's block-diagonal `state_cov`, (r, r) or (T, r, r)."""
    size = sum(block.num_disturbances for block in blocks)
    state_cov: AnyArray | int = 0
    offset = 0
    for block in blocks:
        if block.is_correlated:
            block_cov = block.noise
        else:
            block_cov = block.noise[..., None] * np.eye(block.num_disturbances)
        state_cov = state_cov + pad_last_axis(
            pad_last_axis(block_cov, offset, size).mT, offset, size
        )
        offset += block.num_disturbances
    return state_cov


def _broadcast_designs(blocks: list[ComponentBlock], n: int) -> list[AnyArray]:
    """Returns each block's design as (n, m), or as (T, n, m) if that of any block varies in time.

    It raises a ValueError unless all the designs and variances that vary have the same T.
    """
    design_lengths = {block.name: len(block.design) for block in blocks if block.design.ndim == 3}
    noise_lengths = {
        f"{block.name}'s variance": len(block.noise) for block in blocks if block.noise_time_shape
    }
    lengths = design_lengths | noise_lengths
    if len(set(lengths.values())) > 1:
        raise ValueError(
            "The regressors, and variances that vary in time, must have the same number of rows, "
            f"not {lengths}."
        )
    time_shape = tuple(set(design_lengths.values()))
    return [
        array_namespace(block.design).broadcast_to(
            block.design, (*time_shape, n, len(block.state_names))
        )
        for block in blocks
    ]


def build_sum_model(
    components: Sum,
    params: Mapping[str, ArrayInput],
    n: int,
    selection: bool = True,
    **observation_arguments: Any,
) -> LinearGaussian | NonGaussian:
    """Returns the model of a sum of components for n series.

    Args:
        components: the sum.
        params: the values of the parameters, by their full names.
        n: the number of series.
        selection: if False, a state that has no disturbance gets one of zero variance, which keeps
            the state noise diagonal.
        **observation_arguments: passed to the model, which is a `NonGaussian` if they include
            `observation`.
    """
    check_states(max(span.stop for span in state_slices(components, n).values()))
    blocks = [component._build_block(params, n, selection) for component in components]
    designs = _broadcast_designs(blocks, n)
    starts = np.concatenate([block.starts for block in blocks])
    initial_mean = initial_cov = None
    if "known" in starts:
        initial_mean = _concatenate_columns([block.initial_means for block in blocks])
        initial_variances = _concatenate_columns([block.initial_variances for block in blocks])
        initial_cov = initial_variances * np.eye(len(starts))
    has_disturbance = np.concatenate([block.has_disturbance for block in blocks])
    is_correlated = any(block.is_correlated for block in blocks)
    model_class = NonGaussian if "observation" in observation_arguments else LinearGaussian
    return model_class(
        design=_concatenate_columns(designs),
        transition=block_diagonal([block.transition for block in blocks]),
        state_var=None if is_correlated else _combine_variances(blocks),
        state_cov=_combine_covariances(blocks) if is_correlated else None,
        selection=None if has_disturbance.all() else np.eye(len(starts))[:, has_disturbance],
        initial=Initial(
            initial_mean,
            initial_cov,
            diffuse=starts == "diffuse",
            stationary=starts == "stationary",
        ),
        state_names=[name for block in blocks for name in block.state_names],
        **observation_arguments,
    )


def state_slices(components: Iterable["Component"], num_series: int) -> dict[str, slice]:
    """Returns where each component's states lie in the model's state, by the component's name."""
    slices = {}
    start = 0
    for component in components:
        num_copies = 1 if component.shared else num_series
        end = start + len(component._states) * num_copies
        slices[component.name] = slice(start, end)
        start = end
    return slices
