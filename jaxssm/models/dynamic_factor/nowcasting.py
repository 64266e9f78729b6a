"""Nowcasts and news: what a factor model's result says of the values that are not out yet."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.aliases import DataInput, DateInput
from jaxssm.factor import predict
from jaxssm.factor.dynamics import NumpyParams
from jaxssm.factor.panel import FactorPanel
from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars, quarters
from jaxssm.labelled.calendars import format_label
from jaxssm.models.common.inputs import Future, update_inputs
from jaxssm.models.common.quarterly import MixedFrequencyResult
from jaxssm.models.dynamic_factor.arguments import regressor_array
from jaxssm.models.dynamic_factor.layout import (
    build_panel,
    parameter_shapes,
)
from jaxssm.models.dynamic_factor.news import News
from jaxssm.programs.cache import run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxssm.models.dynamic_factor.model import DynamicFactor

# By their names: the data of each vintage, or a pair of its monthly and its quarterly data.
_Vintages: TypeAlias = Mapping[Any, DataInput | tuple[DataInput, DataInput]]


class Nowcasting(MixedFrequencyResult):
    """The nowcasting methods that estimates and draws share."""

    model: "DynamicFactor"

    @property
    def _regressors(self) -> np.ndarray | None:
        return regressor_array(self._regressor_arrays)

    @property
    def _centre(self) -> np.ndarray:
        return self._point_estimate().get("intercept", np.zeros(self.data.shape[1]))

    def _select_params(self, arrays: Mapping[str, np.ndarray]) -> NumpyParams:
        """Returns the model's parameters among these arrays, and adds those without elements."""
        shapes = parameter_shapes(self.model, self.data.shape[1])
        return {name: arrays.get(name, np.zeros(shape)) for name, shape in shapes.items()}

    def _parameter_sets(self) -> list[NumpyParams]:
        """Returns the parameters to average over: the estimates, or some of the draws."""
        raise NotImplementedError

    def _final_bands(
        self, steps: int, num_rows: int, prob: float, columns: pd.Index
    ) -> pd.DataFrame:
        """Returns bands for the last `num_rows` of the data, once `steps` periods are added."""
        raise NotImplementedError

    def _extend_data(self, steps: int) -> pd.DataFrame:
        """Returns the data followed by this many periods without values."""
        if not steps:
            return self.data
        index = self.data.index
        return self.data.reindex(index.append(calendars.continue_index(index, steps)))

    def _data_through(self, future: Future) -> pd.DataFrame:
        """Returns the data followed by the periods of a forecast, with any given values."""
        frame = self._extend_data(future.steps)
        if future.given is not None:
            frame.iloc[-future.steps :] = future.given
        return frame

    def _make_panel(self, frame: pd.DataFrame, x: np.ndarray | None) -> FactorPanel:
        if x is not None and len(x) < len(frame):
            raise ValueError(
                f"The regressors end before that date: they have {len(x)} periods, and it needs "
                f"{len(frame)}. Choose a date within the data, or pass the regressors' later rows "
                "to forecast()."
            )
        with self._use_float64():
            return build_panel(self.model, frame, x, centre=self._centre)

    def _months_to_quarter_end(self) -> int:
        """Returns the months from the last row to its quarter's end; 0 without quarterly series."""
        if not self.model._quarterly_series:
            return 0
        first_quarterly = next(iter(self.model._quarterly_series))
        months_since_value = np.argmax(self.data[first_quarterly].notna().to_numpy()[::-1])
        return int(-months_since_value % 3)

    def nowcast(self, prob: float = 0.9) -> pd.DataFrame:
        """Gives bands for the last periods, in which some values are not out yet.

        They run from where the first series ends to the end of the data or, with quarterly series,
        to the end of that quarter. A known value has no spread.

        Args:
            prob: the probability of the bands.

        Returns:
            A table of bands. A quarter's value is that of its last month.
        """
        periods_since_value = self.data.notna().to_numpy()[::-1].argmax(axis=0)
        num_ragged_rows = max(int(periods_since_value.max()), 1)
        steps = self._months_to_quarter_end()
        return self._final_bands(steps, num_ragged_rows + steps, prob, self.data.columns)

    def smoothed(self) -> pd.DataFrame:
        """Fills every gap in the data with its mean given all the observed values.

        A quarterly series gets a value in every month, for the quarter that would end there.

        Returns:
            A table like the data.
        """
        panel = self._make_panel(self.data, self._regressors)
        with self._use_float64():
            means_by_set = [run(predict.means, panel, params) for params in self._parameter_sets()]
            means = np.mean(means_by_set, axis=0)
        return self.data.where(self.data.notna(), means[-len(self.data) :])

    def _target_row(self, series: Hashable, date: DateInput | None) -> int:
        """Returns the row that is nowcast, which may lie after the data."""
        if series not in self.data.columns:
            raise ValueError(f"series must be one of {list(self.data)}, not {series!r}.")
        if date is None:
            last_row = len(self.data) - 1
            is_quarterly = series in self.model._quarterly_series
            return last_row + self._months_to_quarter_end() if is_quarterly else last_row
        row = quarters.find_row_of_date(date, self.data.index, self._quarter_end_month(series))
        if row < 0:
            raise ValueError(
                f"date {date!r} is before the data, which start at {self.data.index[0]}. Choose a "
                "later date."
            )
        return row

    def news(
        self,
        data: DataInput | None = None,
        *,
        quarterly: DataInput | None = None,
        series: Hashable,
        date: DateInput | None = None,
        regressors: DataInput | None = None,
    ) -> News:
        """Explains how a newer vintage changes a nowcast (Bańbura and Modugno 2014).

        The parameters stay as they are. After MCMC the result is the mean over 200 of the draws.

        Args:
            data: the newer vintage, or just what is new in it, as for `update`.
            quarterly: the same for the quarterly series.
            series: the column that is nowcast.
            date: its period, such as "2016Q4"; by default the last of this result's `nowcast`.
            regressors: their rows for the periods that the newer vintage adds.

        Returns:
            The change, split into revisions and each new release's surprise times its weight.
        """
        with self._inputs.use_date_forms():
            target_row = self._target_row(series, date)
            newer_data, passed_periods = self._merge_new_data(data, quarterly)
            sources = self.model._read_option_sources(
                newer_data.columns, self._inputs.sources, regressors=regressors
            )
            newer_inputs = update_inputs(self._inputs, newer_data, passed_periods, sources)
            new_x = regressor_array(newer_inputs.regressors)
        old_x = None
        if new_x is not None:
            old_x = np.concatenate([self._regressors, new_x[len(self.data) :]])

        # Both vintages get the same periods, which reach the target.
        num_periods = max(target_row + 1, len(newer_data))
        index = self._extend_data(num_periods - len(self.data)).index
        old = self.data.set_axis(index[: len(self.data)]).reindex(index)
        new = newer_data.set_axis(index[: len(newer_data)]).reindex(index)
        return self._decompose_change(old, old_x, new, new_x, series, target_row)

    def _decompose_change(
        self,
        old: pd.DataFrame,
        old_x: np.ndarray | None,
        new: pd.DataFrame,
        new_x: np.ndarray | None,
        series: Hashable,
        target_row: int,
    ) -> News:
        """Returns the news between two vintages that have the same periods.

        Between them stands the "revised" vintage: the new values of what the old one had already.
        """
        old_panel = self._make_panel(old, old_x)
        revised_panel = self._make_panel(new.where(old.notna()), new_x)
        new_panel = self._make_panel(new, new_x)
        padding = len(old_panel.y) - len(old)
        target_column = self.data.columns.get_loc(series)
        target = padding + target_row, target_column
        flat_target = np.int32((padding + target_row) * old.shape[1] + target_column)

        release_rows, release_columns = np.nonzero((old.isna() & new.notna()).to_numpy())
        actual = new.to_numpy()[release_rows, release_columns]
        # A panel keeps a quarterly value at the middle month of its sum, divided by the weight of
        # that month.
        aggregates = self.model._aggregation(old.columns)
        month_weights = [aggregates.get(int(column), np.ones(1)) for column in release_columns]
        pivot_lags = np.array([len(weights) // 2 for weights in month_weights], int)
        pivot_weights = np.array([weights[len(weights) // 2] for weights in month_weights])
        pivot_rows = padding + release_rows - pivot_lags

        def decompose_at(params: NumpyParams) -> np.ndarray:
            """Returns three nowcasts, and then the releases' expectations, weights and impacts."""

            def predict_from(panel: FactorPanel) -> np.ndarray:
                return np.asarray(run(predict.means_and_weights, panel, params, flat_target))

            old_means, _ = predict_from(old_panel)
            revised_means, _ = predict_from(revised_panel)
            new_means, panel_weights = predict_from(new_panel)
            nowcasts = [old_means[target], revised_means[target], new_means[target]]
            expected = revised_means[padding + release_rows, release_columns]
            weights = panel_weights[pivot_rows, release_columns] / pivot_weights
            return np.concatenate([nowcasts, expected, weights, weights * (actual - expected)])

        with self._use_float64():
            averages = np.mean([decompose_at(params) for params in self._parameter_sets()], axis=0)
        before, revised, after = averages[:3]
        expected, weights, impacts = averages[3:].reshape(3, -1)
        labels = pd.MultiIndex.from_arrays(
            [old.index[release_rows], old.columns[release_columns]], names=["date", "series"]
        )
        columns = {
            "actual": actual,
            "expected": expected,
            "surprise": actual - expected,
            "weight": weights,
            "impact": impacts,
        }
        return News(
            series=series,
            date=old.index[target_row],
            before=float(before),
            revisions=float(revised - before),
            after=float(after),
            table=pd.DataFrame(columns, labels),
        )

    def _series_bands(
        self, series: Hashable, first_row: int, last_row: int, prob: float
    ) -> pd.DataFrame:
        """Returns bands for these rows of one series, which may lie after the data."""
        steps = max(0, last_row + 1 - len(self.data))
        columns = pd.Index([series], tupleize_cols=False)
        table = self._final_bands(steps, len(self.data) + steps - first_row, prob, columns)
        return table.iloc[: last_row + 1 - first_row]

    def over_vintages(
        self,
        vintages: _Vintages,
        *,
        series: Hashable,
        date: DateInput | None = None,
        prob: float = 0.9,
    ) -> pd.DataFrame:
        """Follows one nowcast as vintage after vintage comes in, at these parameters.

        Args:
            vintages: by their names and in order: the data, or a pair (monthly, quarterly).
            series: the column that is nowcast.
            date: as for `news`.
            prob: the probability of the bands.

        Returns:
            A table of bands, with a row for each vintage.
        """
        target_row = self._target_row(series, date)
        latest_fit = self
        nowcasts = []
        for vintage in vintages.values():
            data, quarterly = vintage if isinstance(vintage, tuple) else (vintage, None)
            latest_fit = latest_fit.update(data, quarterly=quarterly)
            nowcasts.append(latest_fit._series_bands(series, target_row, target_row, prob))
        return pd.concat(nowcasts).set_axis(pd.Index(list(vintages), name="vintage"))

    def plot_vintages(
        self,
        vintages: _Vintages,
        *,
        series: Hashable,
        date: DateInput | None = None,
        prob: float = 0.9,
    ) -> "Figure":
        """Plots the table of `over_vintages`.

        Args:
            vintages: as for `over_vintages`.
            series: the column that is nowcast.
            date: as for `news`.
            prob: the probability of the bands.

        Returns:
            The Matplotlib figure.
        """
        table = self.over_vintages(vintages, series=series, date=date, prob=prob)
        title = "Nowcast by vintage" if date is None else f"Nowcast by vintage, of {date}"
        figure = plots.plot_bands(table.reset_index(drop=True), prob, title=title)
        tick_labels = [format_label(name) for name in table.index]
        figure.axes[0].set_xticks(range(len(table)), tick_labels, parse_math=False)
        return figure

    def plot_nowcast(
        self, series: Hashable, *, steps: int = 0, history: int = 24, prob: float = 0.9
    ) -> "Figure":
        """Plots one series, and the bands of its values that are not out yet.

        Args:
            series: a column of the data.
            steps: how many of its periods to add after the present one. For a quarterly series
                they are quarters.
            history: how many of its earlier periods to draw.
            prob: the probability of the bands.

        Returns:
            The Matplotlib figure.
        """
        stride = 3 if series in self.model._quarterly_series else 1
        present_row = self._target_row(series, None)
        last_observed_row = np.flatnonzero(self.data[series].notna())[-1]
        last_row = present_row + stride * as_count("steps", steps, 0)
        table = self._series_bands(series, last_observed_row, last_row, prob)
        latest_first = self.data[[series]].iloc[last_observed_row::-stride]
        past = latest_first.iloc[as_count("history", history) :: -1]
        return plots.plot_bands(table.iloc[::stride], prob, title="Nowcast", data=past)
