"""Judges whether a model's chains have mixed well enough to be trusted."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxssm.labelled import frames, idata
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.models.common import tables

# A fit warns of an R-hat above the first, or an effective sample size below the second.
R_HAT_LIMIT = 1.05
MIN_ESS = 100


class ConvergenceWarning(RuntimeWarning):
    """A sampler mixed too poorly for its results to be trusted."""


def measure_mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Returns each variable's effective sample size "ess" and its split "r_hat", from draws
    (chains, draws, variables). They are NaN for a constant, or with fewer than four draws."""
    ess, r_hat = np.full((2, draws.shape[2]), np.nan)
    num_chains, num_samples, _ = draws.shape
    varying = np.flatnonzero((np.ptp(draws, axis=(0, 1)) > 0) & (num_samples >= 4))
    # The transforms behind these take many times the memory of the draws.
    for chunk in split_into_chunks(len(varying), num_chains * num_samples):
        columns = varying[chunk]
        with np.errstate(divide="ignore", invalid="ignore"):
            varying_draws = draws[..., columns].astype(float)
            ess[columns] = effective_sample_size(varying_draws)
            r_hat[columns] = split_gelman_rubin(varying_draws)
    return {"ess": ess, "r_hat": r_hat}


def _tabulate_measures(posterior: idata.DatasetParts) -> pd.DataFrame:
    """Returns "ess" and "r_hat" in a row for each element of each parameter. A path has one row,
    with the worst of its first, middle and last periods."""
    variable_tables = []
    for name, draws in posterior.values.items():
        dims = posterior.dims.get(name) or [""] * (draws.ndim - 2)
        is_path = "time" in dims
        if is_path:
            draws = draws[:, :, [0, draws.shape[2] // 2, -1]]
        table = pd.DataFrame(measure_mixing(draws.reshape(*draws.shape[:2], -1)))
        if is_path:
            worst = {"ess": table["ess"].min(), "r_hat": table["r_hat"].max()}
            variable_tables.append(pd.DataFrame(worst, [name]))
        else:
            sizes = zip(dims, draws.shape[2:], strict=True)
            axes = [posterior.coords.get(dim, range(size)) for dim, size in sizes]
            variable_tables.append(table.set_axis(tables.label_elements(name, axes)))
    return pd.concat(variable_tables)


def find_problems(
    posterior: idata.DatasetParts, sample_stats: Mapping[str, np.ndarray]
) -> list[str]:
    """Returns a clause for each sign that the draws do not represent the posterior."""
    table = _tabulate_measures(posterior)
    r_hat = table["r_hat"]
    ess = table["ess"]
    problems = []
    if r_hat.max() > R_HAT_LIMIT:
        problems.append(f"R-hat is {r_hat.max():.2f} for {r_hat.idxmax()}")
    if ess.min() < MIN_ESS:
        problems.append(f"the effective sample size is {ess.min():.0f} for {ess.idxmin()}")
    if ess.isna().all():
        problems.append("there are too few draws to judge the chains by")
    for name, statistic in sample_stats.items():
        if name == "diverging" and statistic.any():
            problems.append(f"NUTS diverged in {int(statistic.sum())} draws")
        elif name == "gave_up" and statistic.any():
            problems.append(f"a search reached its bound in {int(statistic.sum())} draws")
        elif name.startswith("acceptance") and statistic.mean(axis=1).min() < 0.01:
            problems.append(f"a chain is stuck: {name} is below 1 %")
    return problems


def warn_of_problems(posterior: idata.DatasetParts, sample_stats: Mapping[str, np.ndarray]) -> None:
    """Warns if `find_problems` finds any."""
    if problems := find_problems(posterior, sample_stats):
        frames.warn(
            f"The draws may not represent the posterior: {'; '.join(problems)}. Run longer "
            "chains, with num_samples, thin and num_warmup.",
            ConvergenceWarning,
        )
