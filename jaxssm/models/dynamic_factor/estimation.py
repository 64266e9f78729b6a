"""From checked data to the groups of a maximum likelihood result."""

import warnings
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxssm.factor import dynamics, estimate
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.labelled import idata
from jaxssm.models.common.fit import computing
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.dynamic_factor.arguments import regressors_in
from jaxssm.models.dynamic_factor.layout import (
    blocks_of,
    panel_of,
)
from jaxssm.models.dynamic_factor.result import (
    estimate_groups,
)

# No noise variance goes below this share of its series' variance, where the band would lose digits.
_FLOOR = {8: 1e-6, 4: 1e-3}


def estimated(
    model: Any,
    name: str,
    inputs: Inputs,
    init: Any,
    limits: tuple[int, int],
    *,
    std_errors: bool,
    progress_bar: bool,
    dtype: Any,
    device: Any,
) -> dict[str, Any]:
    """`limits` are the most steps of EM and of L-BFGS, and `name` is the model's in a warning."""
    frame, x = inputs.frame, regressors_in(inputs.known)
    blocks, centre = blocks_of(model, frame.columns), model._means(frame)
    with (
        computing(dtype, device, *model._size(frame)),
        tqdm(desc="compiling", unit=" steps", disable=not progress_bar) as bar,
    ):

        def report(phase: str, value: float) -> None:
            bar.set_description_str(f"{phase}, log-likelihood {value:.3f}", refresh=False)
            bar.update()

        panel, start = panel_of(model, frame, x, centre=centre), model._start(frame, x, init)
        floor = (_FLOOR[np.dtype(dtype).itemsize] * frame.var().to_numpy()).astype(dtype)
        if "obs_var" in start:
            start["obs_var"] = np.maximum(start["obs_var"], 1.01 * floor)
        found = estimate.maximise(panel, start, floor, blocks, *limits, report)
        params = dynamics.identified(found.space.params(np.zeros(found.space.size)), blocks)[0]
        errors = estimate.standard_errors(panel, found.space, blocks) if std_errors else {}
    if found.status != Status.CONVERGED:
        warnings.warn(
            f"After {len(found.history) - 1} steps, {name} has {MESSAGES[found.status]}. "
            "Fewer factors or lags may help.",
            RuntimeWarning,
            stacklevel=3,
        )
    lags = model.factor_lags + model.factor_ma_lags
    facts = {
        "converged": int(found.status == Status.CONVERGED),
        "num_params": found.space.size - int(np.sum(~blocks.shown) + lags * np.sum(~blocks.linked)),
        "em_steps": found.em_steps,
    }
    history = {"log_likelihood": np.array(found.history)}
    search = {"search": idata.Group(history, {"log_likelihood": ["step"]}, {}, (), {})}
    with computing("float64", device, *model._size(frame)):
        groups = estimate_groups(model, inputs, params | {"intercept": centre}, errors, facts)
    return search | groups
