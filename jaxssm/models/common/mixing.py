"""Whether the chains of a ready-made model can be trusted."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxssm.labelled import idata
from jaxssm.models.common import tables

R_HAT_LIMIT, LEAST_ESS = 1.05, 100


class ConvergenceWarning(RuntimeWarning):
    """A sampler mixed too poorly for its results to be trusted."""


def measures(draws: np.ndarray) -> dict[str, np.ndarray]:
    """For draws (chains, draws, variables). NaN for a constant."""
    ess, r_hat = np.full((2, draws.shape[2]), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[1] >= 4 and varies.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            own = draws[..., varies].astype(float)
            ess[varies], r_hat[varies] = effective_sample_size(own), split_gelman_rubin(own)
    return {"ess": ess, "r_hat": r_hat}


def _table(posterior: idata.Group) -> pd.DataFrame:
    """A row for each number, and for each path the worst at its ends and in its middle."""
    parts = []
    for name, draws in posterior.values.items():
        dims = posterior.dims.get(name) or [""] * (draws.ndim - 2)
        if is_path := "time" in dims:
            draws = draws[:, :, [0, draws.shape[2] // 2, -1]]
        own = pd.DataFrame(measures(draws.reshape(*draws.shape[:2], -1)))
        if is_path:
            parts.append(
                pd.DataFrame({"ess": own["ess"].min(), "r_hat": own["r_hat"].max()}, [name])
            )
            continue
        sizes = zip(dims, draws.shape[2:], strict=True)
        axes = [posterior.coords.get(dim, range(size)) for dim, size in sizes]
        parts.append(own.set_axis(tables.labels(name, axes)))
    return pd.concat(parts)


def problems(posterior: idata.Group, stats: Mapping[str, np.ndarray]) -> list[str]:
    table, found = _table(posterior), []
    if table["r_hat"].max() > R_HAT_LIMIT:
        found.append(f"R-hat is {table['r_hat'].max():.2f} for {table['r_hat'].idxmax()}")
    if table["ess"].min() < LEAST_ESS:
        least, worst = table["ess"].min(), table["ess"].idxmin()
        found.append(f"the effective sample size is {least:.0f} for {worst}")
    if table["ess"].isna().all():
        found.append("there are too few draws to judge the chains by")
    for name, values in stats.items():
        if name == "diverging" and values.any():
            found.append(f"NUTS diverged in {int(values.sum())} draws")
        elif name == "gave_up" and values.any():
            found.append(f"a search reached its bound in {int(values.sum())} draws")
        elif name.startswith("acceptance") and values.mean(axis=1).min() < 0.01:
            found.append(f"a chain is stuck: {name} is below 1 %")
    return found
