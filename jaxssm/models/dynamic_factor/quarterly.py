"""Quarterly series beside monthly ones: joining the two tables, and checking the result."""

import copy
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.labelled import frames, quarters

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

_FactorModel = TypeVar("_FactorModel", bound="DynamicFactor")


def join_quarterly(
    model: _FactorModel, monthly: DataInput, quarterly: DataInput
) -> tuple[_FactorModel, pd.DataFrame]:
    """Returns a copy of the model that aggregates these series, and all the data in one frame."""
    quarterly_frame = quarters.read_quarterly(quarterly)
    monthly_frame = frames.as_frame(monthly)
    shared_labels = [label for label in quarterly_frame if label in monthly_frame]
    if shared_labels:
        raise ValueError(
            f"The columns {shared_labels} are among both the monthly and the quarterly series. "
            "Drop or rename them in one of the two."
        )
    default_method = model.aggregation if isinstance(model.aggregation, str) else "growth"
    new_model = copy.copy(model)
    new_model.aggregation = dict.fromkeys(quarterly_frame, default_method) | model._quarterly_series
    return new_model, quarters.join_quarterly(monthly_frame, quarterly_frame)


def check_quarterly_series(
    model: "DynamicFactor", frame: pd.DataFrame, has_regressors: bool
) -> None:
    """Raises unless the model's quarterly series are in the frame, in every third month at most."""
    unknown_labels = [label for label in model._quarterly_series if label not in frame]
    if unknown_labels:
        raise ValueError(
            f"aggregation names {unknown_labels}, which are not among the series. Its keys must be "
            "columns of the data or of quarterly."
        )
    if model._quarterly_series and (has_regressors or model.noise == "full"):
        raise ValueError(
            'A model with quarterly series can have neither regressors nor noise="full". Leave '
            f"those out, or drop the quarterly series {list(model._quarterly_series)}."
        )
    for label in model._quarterly_series:
        months = quarters.as_months(frame.index)[frame[label].notna()]
        is_off_quarter = np.diff(months.asi8) % 3 > 0
        if is_off_quarter.any():
            first_off_quarter = months[1:][is_off_quarter][0]
            raise ValueError(
                f"{label!r} is quarterly, but has values in {months[0]} and {first_off_quarter}, "
                "which are not whole quarters apart. Put each value at its quarter's last month, "
                "or take the series out of aggregation."
            )
