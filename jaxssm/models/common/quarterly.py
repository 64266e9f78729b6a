"""Quarterly series beside monthly ones: joining the two tables, checking them, and updates."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.labelled import frames, quarters
from jaxssm.labelled.calendars import format_label
from jaxssm.models.common.model import check_choice
from jaxssm.models.common.ready_made import CustomEngineResult, ReadyMade
from jaxssm.spec.aggregation import AGGREGATION_WEIGHTS


class MixedFrequencyModel(ReadyMade):
    """A model of monthly series that takes quarterly ones too, as `quarterly=`."""

    # How a quarter is made of its months, or a dict of that for each quarterly series.
    aggregation: str | dict[Hashable, str]

    _default_aggregation: ClassVar[str] = "growth"

    def _set_aggregation(self, aggregation: str | Mapping[Hashable, str]) -> None:
        """Checks and keeps the user's `aggregation`."""
        self.aggregation = dict(aggregation) if isinstance(aggregation, Mapping) else aggregation
        for method in aggregation.values() if isinstance(aggregation, Mapping) else [aggregation]:
            check_choice("aggregation", method, tuple(AGGREGATION_WEIGHTS))

    @property
    def _quarterly_series(self) -> dict[Hashable, str]:
        """The series that the model knows to be quarterly, each with its aggregation."""
        return self.aggregation if isinstance(self.aggregation, dict) else {}

    def _aggregation(self, columns: Iterable[Hashable]) -> dict[int, np.ndarray]:
        """Returns the weights of each quarterly series' months, by the position of its column."""
        methods = self._quarterly_series
        return {
            position: AGGREGATION_WEIGHTS[methods[label]]
            for position, label in enumerate(columns)
            if label in methods
        }

    def _join_quarterly(
        self, monthly: DataInput, quarterly: DataInput | None
    ) -> tuple[Self, DataInput]:
        """Returns the model and the data, with any quarterly series added to both."""
        if quarterly is None:
            return self, monthly
        quarterly_frame = quarters.read_quarterly(quarterly)
        monthly_frame = frames.as_frame(monthly)
        shared_labels = [label for label in quarterly_frame if label in monthly_frame]
        if shared_labels:
            raise ValueError(
                f"The columns {shared_labels} are among both the monthly and the quarterly series. "
                "Drop or rename them in one of the two."
            )
        is_one_method = isinstance(self.aggregation, str)
        method = str(self.aggregation) if is_one_method else self._default_aggregation
        model = copy.copy(self)
        model.aggregation = dict.fromkeys(quarterly_frame, method) | self._quarterly_series
        return model, quarters.join_quarterly(monthly_frame, quarterly_frame)

    def _check_quarterly_series(self, frame: pd.DataFrame) -> None:
        """Raises unless the quarterly series are in the frame, in every third month at most."""
        quarterly_series = self._quarterly_series
        unknown_labels = [label for label in quarterly_series if label not in frame]
        if unknown_labels:
            raise ValueError(
                f"aggregation names {unknown_labels}, which are not among the series. Its keys "
                "must be columns of the data or of quarterly."
            )
        for label in quarterly_series:
            months = quarters.as_months(frame.index)[frame[label].notna()]
            is_off_quarter = np.diff(months.asi8) % 3 > 0
            if is_off_quarter.any():
                first_off_quarter = months[1:][is_off_quarter][0]
                raise ValueError(
                    f"{label!r} is quarterly, but has values in {months[0]} and "
                    f"{first_off_quarter}, which are not whole quarters apart. Put each value at "
                    "its quarter's last month, or take the series out of aggregation."
                )


def refuse_future_quarters(options: Mapping[str, object]) -> None:
    """Raises if the options of a forecast have `quarterly`."""
    if options.get("quarterly") is not None:
        raise TypeError(
            "A forecast takes no quarterly=. Pass new quarters to update(), and forecast from "
            "its result. For a scenario, pass them in given=."
        )


class MixedFrequencyResult(CustomEngineResult):
    """The result of a `MixedFrequencyModel`, whose `update` takes new quarters too."""

    model: MixedFrequencyModel

    def _quarter_end_month(self, series: Hashable) -> int | None:
        """Returns a month (1 to 12) that ends a quarter of this series, or None if monthly."""
        if series not in self.model._quarterly_series:
            return None
        return self.data[series].last_valid_index().month

    def _merge_new_data(
        self, data: DataInput | None, quarterly: DataInput | None
    ) -> tuple[pd.DataFrame, pd.Index]:
        """Returns the fitted data with the new and revised values, and the periods `data` has."""
        if data is None:
            frame = self.data
            passed_periods = self.data.index[:0]
        else:
            frame, passed_periods = frames.merge_new_data(self.data, data)
        if quarterly is None:
            return frame, passed_periods

        quarterly_series = self.model._quarterly_series
        end_month = self._quarter_end_month(next(iter(quarterly_series), None))
        new_quarters = quarters.read_quarterly(quarterly, end_month)
        unknown_labels = [label for label in new_quarters if label not in quarterly_series]
        if unknown_labels:
            raise ValueError(
                f"quarterly has the columns {unknown_labels}, which were not fitted as quarterly. "
                f"The quarterly series of this fit are {list(quarterly_series)}."
            )
        frame = quarters.join_quarterly(frame, new_quarters)
        first_period = self.data.index[0]
        if frame.index[0] != first_period:
            if (new_quarters.index < quarters.as_months(self.data.index)[0]).all():
                raise ValueError(
                    f"quarterly starts at {new_quarters.index[0]}, and all of it lies before the "
                    f"data that were fitted, which start at {format_label(first_period)}. Check "
                    "its dates, or fit the model again to the longer sample."
                )
            frames.warn(
                f"The quarters before {format_label(first_period)}, where the fitted data start, "
                "are left out. To use them, fit the model again."
            )
        return frame.loc[first_period:], passed_periods

    def update(  # type: ignore[override]
        self,
        data: DataInput | None = None,
        *,
        quarterly: DataInput | None = None,
        regressors: DataInput | None = None,
    ) -> Self:
        """Makes a result that includes new data, at the same parameters. This one stays as it is.

        Args:
            data: later periods, or revisions of earlier ones: where it has a value, that is used.
                The rows of an array follow the last period.
            quarterly: the same for the quarterly series.
            regressors: their rows for the periods added, or revisions of earlier ones.

        Returns:
            A result of the same class.
        """
        with self._inputs.use_date_forms():
            frame, passed_periods = self._merge_new_data(data, quarterly)
            return self._apply_update(frame, passed_periods, {"regressors": regressors})
