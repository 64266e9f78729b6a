"""How many factors a panel has."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.factor.start import principal_components
from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames


def bai_ng(data: Any, max_factors: int = 12) -> pd.DataFrame:
    """The criteria of Bai and Ng for the number of factors, from principal components.

    With V the mean squared residual, the IC columns are log V + k g, and the PC columns are V + k g
    V(max_factors), for three penalties g. Gaps take the values fitted by `max_factors`.

    Args:
        data: a frame or an array, (T, N). It is standardised first.
        max_factors: the most that are tried.

    Returns:
        A row for each number from 0, and a column for each criterion. `.idxmin()` gives their
        choices.
    """
    frame, most = frames.as_frame(data), as_count("max_factors", max_factors)
    frames.check_variation(frame, 3, "bai_ng")
    if most >= min(frame.shape):
        raise ValueError(
            f"max_factors must be below the number of rows and of columns, {frame.shape}."
        )
    y = ((frame - frame.mean()) / frame.std()).to_numpy()
    scores, loadings = principal_components(y, most)
    counts, (periods, n) = np.arange(most + 1), y.shape
    left = np.array([np.nanmean((y - scores[:, :k] @ loadings[:, :k].T) ** 2) for k in counts])
    rate, least = (n + periods) / (n * periods), min(n, periods)
    penalties = dict(
        enumerate((-rate * np.log(rate), rate * np.log(least), np.log(least) / least), 1)
    )
    criteria = {f"IC{i}": np.log(left) + counts * g for i, g in penalties.items()}
    criteria |= {f"PC{i}": left + counts * g * left[-1] for i, g in penalties.items()}
    return pd.DataFrame(criteria, pd.Index(counts, name="factors"))
