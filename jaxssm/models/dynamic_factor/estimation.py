"""From checked data to the groups of a maximum likelihood result."""

import warnings
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxssm.factor import dynamics, em, estimate
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.labelled import idata
from jaxssm.models.common.fit import computing
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.dynamic_factor.arguments import regressors_in
from jaxssm.models.dynamic_factor.layout import (
    blocks_of,
    noise_prior_of,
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
    limits: tuple[int, int] | None,
    *,
    std_errors: bool,
    progress_bar: bool,
    dtype: Any,
    device: Any,
) -> dict[str, Any]:
    """`limits` are the most steps of EM and of L-BFGS; without any, the estimates are those of the
    principal components. `name` is the model's in a warning."""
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
        objective = em.Objective(panel, noise_prior_of(model, frame))
        end = estimate.maximise(objective, start, floor, blocks, *(limits or (0, 0)), report)
        end = end if limits else end._replace(status=Status.CONVERGED)
        params = dynamics.identified(end.space.params_at(np.zeros(end.space.size)), blocks)[0]
        errors = estimate.standard_errors(objective, end.space, blocks) if std_errors else {}
    if end.status != Status.CONVERGED:
        warnings.warn(
            f"After {len(end.history) - 1} steps, {name} has {MESSAGES[end.status]}. "
            "Fewer factors or lags may help.",
            RuntimeWarning,
            stacklevel=3,
        )
    lags = model.factor_lags + model.factor_ma_lags
    facts = {
        "converged": int(end.status == Status.CONVERGED),
        "num_params": end.space.size
        - int(np.sum(~blocks.is_identified_loading) + lags * np.sum(~blocks.linked)),
        "em_steps": end.num_em_steps,
        "two_step": int(limits is None),
    }
    history = {"log_likelihood": np.array(end.history)}
    search = {"search": idata.Group(history, {"log_likelihood": ["step"]}, {}, (), {})}
    with computing("float64", device, *model._size(frame)):
        groups = estimate_groups(model, inputs, params | {"intercept": centre}, errors, facts)
    return search | groups
