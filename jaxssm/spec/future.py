"""Extends a model past the end of its data."""

from collections.abc import Mapping
from typing import Any

from jaxssm.programs.trees import namespace
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian, replace, time_varying


def extended(
    model: LinearGaussian, periods: int, steps: int, future: Mapping[str, Any] | None
) -> LinearGaussian:
    """The model over `periods + steps` periods, with the arrays in `future` for the new ones."""
    future, varying = dict(future or {}), time_varying(model)
    own = [name for name in AXES if getattr(model, name) is not None]
    if unknown := [name for name in future if name not in own]:
        raise ValueError(f"future names {unknown}, but the model's arrays are {own}.")
    changes = {}
    for name in own:
        past, length = getattr(model, name), varying.get(name, periods)
        core = past.shape[-len(AXES[name]) :]
        if name in future and length in (periods, periods + steps):
            ahead = as_floats(f"future[{name!r}]", future[name])
            if ahead.shape not in (core, (steps, *core)):
                raise ValueError(
                    f"future[{name!r}] has shape {ahead.shape}: expected {(steps, *core)}, or "
                    f"{core} if it does not vary."
                )
            past = as_floats(name, past)
            xp = namespace(past, ahead)
            past = xp.broadcast_to(past, (length, *core))[:periods]
            changes[name] = xp.concatenate([past, xp.broadcast_to(ahead, (steps, *core))])
        elif name in varying and length != periods + steps:
            raise ValueError(
                f"{name} has shape {past.shape}, but {periods} periods of data and {steps} steps "
                f"ahead need {(periods + steps, *core)}. Give the model that many periods, or give "
                f"it {periods} and pass the rest as future={{{name!r}: ...}}."
            )
    return replace(model, **changes) if changes else model
