"""Turns the estimates of a search, or the draws of a sampler, into a labelled `Fit`."""

import math
from collections.abc import Callable

import numpy as np

from jaxssm.fit.convergence import Status
from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames, idata
from jaxssm.mcmc.chains import HostDraws, Sampler, Schedule, run_chains
from jaxssm.mcmc.posterior_extras import resample_by_weight
from jaxssm.models.common import mixing
from jaxssm.models.common.fit import Axes, Estimate, Fit, Setup, build_data_groups

# By default a chain keeps so many draws, or fewer if all of them would pass so many bytes.
_NUM_SAMPLES = 2000
_MAX_DEFAULT_BYTES = 900e6
_MAX_THINNING = 20


def label_estimate(
    setup: Setup, estimate: Estimate, axes: Axes, bounds: dict[str, np.ndarray]
) -> Fit:
    """Returns the fit by maximum likelihood. `bounds` become attributes of its standard errors."""
    frame = setup.inputs.frame
    attributes = {
        "log_likelihood": estimate.log_likelihood,
        "num_params": estimate.num_params,
        "converged": int(estimate.status == Status.CONVERGED),
    }
    groups = {
        "estimate": axes.make_group(frame, estimate.values, (), **attributes),
        "std_error": axes.make_group(frame, estimate.errors, (), **bounds),
    }
    return Fit(setup.inputs, groups | build_data_groups(setup.inputs, axes), axes, setup.traces)


def run_sampler(build_sampler: Callable[[], Sampler], schedule: Schedule, seed: int) -> HostDraws:
    """Runs the chains, and returns their draws and statistics. It raises if a chain broke down."""
    draws, stats = run_chains(as_count("seed", seed, minimum=0), build_sampler, schedule)
    for name, chains in draws.items():
        if not np.isfinite(chains[:, -1]).all():
            raise FloatingPointError(
                f"The sampler broke down: {name} is not finite. The priors may be far from "
                "the scale of the data, or some series may be exact combinations of others."
            )
    if "log_weight" in stats:  # The draws are under the Laplace likelihood, which weights correct.
        log_weights = stats.pop("log_weight")
        draws, stats = resample_by_weight(log_weights, (draws, stats))
    return draws, stats


def default_length(numbers_per_draw: int, num_chains: int) -> tuple[int, int]:
    """Returns the default of `num_samples`, and a factor for the default of `thin`.

    Very large draws are kept less often, so that a run of about the same length fits in memory.
    """
    total_bytes = 8 * numbers_per_draw * as_count("num_chains", num_chains) * _NUM_SAMPLES
    factor = min(max(1, math.ceil(total_bytes / _MAX_DEFAULT_BYTES)), _MAX_THINNING)
    return _NUM_SAMPLES // factor, factor


def sample_and_label(
    setup: Setup, build_sampler: Callable[[], Sampler] | None, schedule: Schedule, seed: int
) -> Fit:
    """Runs the chains and returns the fit by MCMC. It warns if they cannot be trusted.

    Args:
        build_sampler: by default the draws are those of the model's `_draw_posterior`.
    """
    model = setup.model
    frame = setup.inputs.frame
    schedule = schedule.validate()
    if build_sampler is None:
        draws, stats = model._draw_posterior(setup, schedule, seed)
    else:
        draws, stats = run_sampler(build_sampler, schedule, seed)
    axes = model._axes(setup)
    state_rows = frame.iloc[model._presample :]
    posterior = axes.make_group(state_rows, draws, idata.DRAW_DIMS)
    if advice := model._diagnose_posterior(frame, draws):
        frames.warn(advice, mixing.ConvergenceWarning)
    elif not model._has_independent_draws(setup):
        mixing.warn_of_problems(posterior, stats)
    groups = {
        "posterior": posterior,
        "sample_stats": idata.DatasetParts(stats, {}, {}, idata.DRAW_DIMS, {}),
    }
    if schedule.thin_paths > 1:  # The paths have fewer draws, and so need a group of their own.
        path_names = [name for name in draws if "time" in axes.dims.get(name, ())]
        paths = {name: draws.pop(name) for name in path_names}
        groups["posterior"] = axes.make_group(state_rows, draws, idata.DRAW_DIMS)
        groups["paths"] = axes.make_group(
            state_rows, paths, idata.DRAW_DIMS, every=schedule.thin_paths
        )
    return Fit(setup.inputs, groups | build_data_groups(setup.inputs, axes), axes, setup.traces)
