"""Criteria for the number of factors in a panel."""

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.factor.start import principal_components
from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames


def bai_ng(data: DataInput, max_factors: int = 12) -> pd.DataFrame:
    """Computes the criteria of Bai and Ng for the number of factors, from principal components.

    With V the mean squared residual of k factors, the IC columns are log V + k g, and the PC
    columns are V + k g V(max_factors), for three penalties g. Gaps take the values fitted by
    `max_factors` factors.

    Args:
        data: a frame or an array, (T, N). It is standardised first.
        max_factors: the largest number of factors to try.

    Returns:
        A table with a row for each number of factors from 0, and a column for each criterion. Its
        `.idxmin()` gives the number that each criterion chooses.
    """
    frame = frames.as_frame(data)
    max_factors = as_count("max_factors", max_factors)
    frames.check_variation(frame, 3, "bai_ng")
    num_periods, num_series = frame.shape
    smaller_size = min(num_series, num_periods)
    if max_factors >= smaller_size:
        raise ValueError(
            f"max_factors is {max_factors}, but must be below the number of rows and of columns, "
            f"{frame.shape}. Pass at most {smaller_size - 1}."
        )
    y = ((frame - frame.mean()) / frame.std()).to_numpy()
    scores, loadings = principal_components(y, max_factors)
    counts = np.arange(max_factors + 1)
    mean_squares = np.array(
        [np.nanmean((y - scores[:, :k] @ loadings[:, :k].T) ** 2) for k in counts]
    )
    rate = (num_series + num_periods) / (num_series * num_periods)
    penalties = {
        1: -rate * np.log(rate),
        2: rate * np.log(smaller_size),
        3: np.log(smaller_size) / smaller_size,
    }
    criteria = {}
    for number, penalty in penalties.items():
        criteria[f"IC{number}"] = np.log(mean_squares) + counts * penalty
    for number, penalty in penalties.items():
        criteria[f"PC{number}"] = mean_squares + counts * penalty * mean_squares[-1]
    return pd.DataFrame(criteria, pd.Index(counts, name="factors"))
