"""Extends a model past the end of its data, for a forecast."""

from collections.abc import Mapping

from jaxssm.aliases import ArrayInput
from jaxssm.programs.trees import array_namespace
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian, replace, time_axis_lengths


def extend_model(
    model: LinearGaussian, periods: int, steps: int, future: Mapping[str, ArrayInput] | None
) -> LinearGaussian:
    """Returns the model over `periods + steps` periods, with `future`'s arrays for the new ones."""
    future = dict(future or {})
    time_lengths = time_axis_lengths(model)
    array_names = [name for name in AXES if getattr(model, name) is not None]
    if unknown_names := [name for name in future if name not in array_names]:
        raise ValueError(f"future names {unknown_names}, but the model's arrays are {array_names}.")
    extended_arrays = {}
    for name in array_names:
        past = getattr(model, name)
        length = time_lengths.get(name, periods)
        period_shape = past.shape[-len(AXES[name]) :]
        future_shape = (steps, *period_shape)
        if name in future and length in (periods, periods + steps):
            ahead = as_floats(f"future[{name!r}]", future[name])
            if ahead.shape not in (period_shape, future_shape):
                raise ValueError(
                    f"future[{name!r}] has shape {ahead.shape}: expected {future_shape}, or "
                    f"{period_shape} if it does not vary."
                )
            past = as_floats(name, past)
            xp = array_namespace(past, ahead)
            past = xp.broadcast_to(past, (length, *period_shape))[:periods]
            extended_arrays[name] = xp.concatenate([past, xp.broadcast_to(ahead, future_shape)])
        elif name in time_lengths and length != periods + steps:
            raise ValueError(
                f"{name} has shape {past.shape}, but {periods} periods of data and {steps} steps "
                f"ahead need {(periods + steps, *period_shape)}. Give the model that many periods, "
                f"or give it {periods} and pass the rest as future={{{name!r}: ...}}."
            )
    return replace(model, **extended_arrays) if extended_arrays else model
