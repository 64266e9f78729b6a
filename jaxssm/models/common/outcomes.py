"""From the end of a search or a sampler to the labelled `Fit` that a result is made of."""

from collections.abc import Callable

import numpy as np

from jaxssm.fit.verdict import Status
from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames, idata
from jaxssm.mcmc.chains import Draw, Sampler, Schedule, run_chains
from jaxssm.mcmc.completion import resampled_by_weight
from jaxssm.models.common import mixing
from jaxssm.models.common.fit import Axes, Estimate, Fit, Setup, observed


def estimated(setup: Setup, estimate: Estimate, axes: Axes, bounds: dict[str, np.ndarray]) -> Fit:
    frame = setup.inputs.frame
    facts = {
        "log_likelihood": estimate.log_likelihood,
        "num_params": estimate.num_params,
        "converged": int(estimate.status == Status.CONVERGED),
    }
    groups = {
        "estimate": axes.group(frame, estimate.values, (), **facts),
        "std_error": axes.group(frame, estimate.errors, (), **bounds),
    }
    return Fit(setup.inputs, groups | observed(setup.inputs, axes), axes, setup.traces)


def drawn(sampler: Callable[[], Sampler], schedule: Schedule, seed: int) -> Draw:
    """Runs the chains."""
    draws, stats = run_chains(as_count("seed", seed, least=0), sampler, schedule)
    if broken := [name for name, value in draws.items() if not np.isfinite(value[:, -1]).all()]:
        raise FloatingPointError(
            f"The sampler broke down: {broken[0]} is not finite. The priors may be far from "
            "the scale of the data, or some series may be exact combinations of others."
        )
    if "log_weight" in stats:  # The draws are of the Laplace likelihood.
        draws, stats = resampled_by_weight(stats.pop("log_weight"), (draws, stats))
    return draws, stats


def sampled(setup: Setup, sampler: Callable[[], Sampler], schedule: Schedule, seed: int) -> Fit:
    """Runs the chains, and warns if they cannot be trusted."""
    model, frame, schedule = setup.model, setup.inputs.frame, schedule.checked()
    draws, stats = drawn(sampler, schedule, seed)
    axes, times = model._axes(setup), frame.iloc[model._presample :]
    posterior = axes.group(times, draws, idata.DRAWS)
    if advice := model._advice(frame, draws):
        frames.warn(advice, mixing.ConvergenceWarning)
    elif problems := mixing.problems(posterior, stats):
        frames.warn(
            f"The draws may not represent the posterior: {'; '.join(problems)}. Run longer "
            "chains, with num_samples, thin and num_warmup.",
            mixing.ConvergenceWarning,
        )
    groups = {"posterior": posterior, "sample_stats": idata.Group(stats, {}, {}, idata.DRAWS, {})}
    if schedule.thin_paths > 1:
        paths = {name: draws.pop(name) for name in list(draws) if "time" in axes.dims.get(name, ())}
        groups["posterior"] = axes.group(times, draws, idata.DRAWS)
        groups["paths"] = axes.group(times, paths, idata.DRAWS, every=schedule.thin_paths)
    return Fit(setup.inputs, groups | observed(setup.inputs, axes), axes, setup.traces)
