"""What a factor model's result says of the values that are not out yet."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.factor import predict
from jaxssm.factor.dynamics import HostParams as Params
from jaxssm.factor.panel import Panel
from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars, frames, quarters
from jaxssm.labelled.calendars import shown
from jaxssm.models.common.inputs import updated
from jaxssm.models.common.ready_made import OwnEngine
from jaxssm.models.dynamic_factor import arguments
from jaxssm.models.dynamic_factor.layout import aggregates_of, panel_of, shapes_of
from jaxssm.models.dynamic_factor.news import News
from jaxssm.programs.cache import run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Nowcasting(OwnEngine):
    model: Any

    @property
    def _regressors(self) -> np.ndarray | None:
        return arguments.regressors_in(self._known)

    @property
    def _centre(self) -> np.ndarray:
        return self._point().get("intercept", np.zeros(self.data.shape[1]))

    def _params_in(self, values: dict[str, Any]) -> Params:
        """The parameters among some values, with those that have no entries."""
        shapes = shapes_of(self.model, self.data.shape[1])
        return {name: values.get(name, np.zeros(shape)) for name, shape in shapes.items()}

    def _parameter_sets(self) -> list[Params]:
        """The estimates, or some of the draws."""
        raise NotImplementedError

    def _last_table(self, steps: int, rows: int, prob: float, columns: Any) -> pd.DataFrame:
        """Bands for the last rows of the data and so many periods after them."""
        raise NotImplementedError

    def _extended(self, steps: int) -> pd.DataFrame:
        return (
            self.data.reindex(self.data.index.append(calendars.following(self.data.index, steps)))
            if steps
            else self.data
        )

    def _panel(self, frame: pd.DataFrame, x: np.ndarray | None) -> Panel:
        if x is not None and len(x) < len(frame):
            raise ValueError("The regressors end before that date.")
        with self._computing():
            return panel_of(self.model, frame, x, centre=self._centre)

    def _last_month(self, series: Any) -> int | None:
        """If it is quarterly, a month in which one of its quarters ends."""
        is_quarterly = series in self.model._quarterly
        return self.data[series].last_valid_index().month if is_quarterly else None

    def _to_quarter_end(self) -> int:
        """The months from the last row to the end of its quarter."""
        ends = [
            np.argmax(self.data[name].notna().to_numpy()[::-1]) for name in self.model._quarterly
        ]
        return int(-ends[0] % 3) if ends else 0

    def nowcast(self, prob: float = 0.9) -> pd.DataFrame:
        """Bands for the last periods: from where the first series ends to the end of the data or,
        with quarterly series, of their quarter. A known value has no spread.

        Args:
            prob: the probability of the bands.

        Returns:
            A table of bands. A quarter's value is that of its last month.
        """
        ragged, steps = (
            self.data.notna().to_numpy()[::-1].argmax(axis=0).max(),
            self._to_quarter_end(),
        )
        return self._last_table(steps, max(int(ragged), 1) + steps, prob, self.data.columns)

    def smoothed(self) -> pd.DataFrame:
        """The data with every gap filled by its mean given all the rest. A quarterly series has a
        value in every month, for the quarter that would end there.

        Returns:
            A table like the data.
        """
        panel = self._panel(self.data, self._regressors)
        with self._computing():
            means = np.mean([run(predict.means, panel, own) for own in self._parameter_sets()], 0)
        return self.data.where(self.data.notna(), means[-len(self.data) :])

    def _combined(self, data: Any, quarterly: Any) -> tuple[pd.DataFrame, pd.Index]:
        """As `frames.combined`, with the quarterly series too."""
        frame, passed = (
            (self.data, self.data.index[:0]) if data is None else frames.combined(self.data, data)
        )
        if quarterly is None:
            return frame, passed
        rows = quarters.quarterly_rows(
            quarterly, self._last_month(next(iter(self.model._quarterly), None))
        )
        if unknown := [name for name in rows if name not in self.model._quarterly]:
            raise ValueError(
                f"quarterly has the columns {unknown}, which were not fitted as quarterly."
            )
        frame, first = quarters.beside(frame, rows), self.data.index[0]
        if frame.index[0] != first:
            if (rows.index < quarters.months_of(self.data.index)[0]).all():
                raise ValueError(
                    f"quarterly starts at {rows.index[0]}, before the data that were fitted."
                )
            frames.warn(
                f"The quarters before {shown(first)}, where the fitted data start, are left out."
            )
        return frame.loc[first:], passed

    def update(self, data: Any = None, *, quarterly: Any = None, regressors: Any = None) -> Self:  # type: ignore[override]
        """The result with new rows, at the same parameters. This one stays as it is.

        Args:
            data: later periods, or revisions of earlier ones: where it has a value, that is used.
                The rows of an array follow the last period.
            quarterly: the same for the quarterly series.
            regressors: their rows for the periods added, or revisions of earlier ones.

        Returns:
            A result of the same kind.
        """
        with self._inputs.reading_dates():
            return self._updated(*self._combined(data, quarterly), {"regressors": regressors})

    def _place(self, series: Any, date: Any) -> int:
        if series not in self.data.columns:
            raise ValueError(f"series must be one of {list(self.data)}, not {series!r}.")
        if date is None:
            return len(self.data) - 1 + self._to_quarter_end() * (series in self.model._quarterly)
        if (row := quarters.place_of(date, self.data.index, self._last_month(series))) < 0:
            raise ValueError(
                f"date {date!r} is before the data, which start at {self.data.index[0]}."
            )
        return row

    def news(
        self,
        data: Any = None,
        *,
        quarterly: Any = None,
        series: Any,
        date: Any = None,
        regressors: Any = None,
    ) -> News:
        """Why a newer vintage changes a nowcast, at these parameters (Bańbura and Modugno 2014).

        After MCMC it is the mean over 200 of the draws.

        Args:
            data: the newer vintage, or just what is new in it, as for `update`.
            quarterly: likewise.
            series: the column that is nowcast.
            date: its period, such as "2016Q4"; by default the last of this result's `nowcast`.
            regressors: their rows for the periods that the newer vintage adds.

        Returns:
            The change, split into revisions and each new release's surprise times its weight.
        """
        with self._inputs.reading_dates():
            row, (newer, passed) = self._place(series, date), self._combined(data, quarterly)
            given = self.model._given_sources(
                newer.columns, self._inputs.sources, regressors=regressors
            )
            x = old_x = arguments.regressors_in(updated(self._inputs, newer, passed, given).known)
        if x is not None:
            old_x = np.concatenate([self._regressors, x[len(self.data) :]])
        index = self._extended(max(row + 1, len(newer)) - len(self.data)).index
        old, new = (own.set_axis(index[: len(own)]).reindex(index) for own in (self.data, newer))
        panels = [
            self._panel(old, old_x),
            self._panel(new.where(old.notna()), x),
            self._panel(new, x),
        ]
        first, column = len(panels[0].y) - len(index), self.data.columns.get_loc(series)
        rows, columns = np.nonzero((old.isna() & new.notna()).to_numpy())
        own = [aggregates_of(self.model, old.columns).get(int(i), np.ones(1)) for i in columns]
        middles = first + rows - np.array([len(w) // 2 for w in own], int), columns
        sizes, actual = np.array([w[len(w) // 2] for w in own]), new.to_numpy()[rows, columns]

        def parts(params: Params) -> np.ndarray:
            place = np.int32((first + row) * old.shape[1] + column)
            found = [
                np.asarray(run(predict.means_and_weights, own, params, place)) for own in panels
            ]
            expected, weights = found[1][0, first + rows, columns], found[2][1][middles] / sizes
            levels = [own[0, first + row, column] for own in found]
            return np.concatenate([levels, expected, weights, weights * (actual - expected)])

        with self._computing():
            means = np.mean(list(map(parts, self._parameter_sets())), axis=0)
        (before, revised, after), (expected, weight, impact) = means[:3], means[3:].reshape(3, -1)
        labels = pd.MultiIndex.from_arrays(
            [index[rows], old.columns[columns]], names=["date", "series"]
        )
        table = {"actual": actual, "expected": expected, "surprise": actual - expected}
        table = pd.DataFrame(table | {"weight": weight, "impact": impact}, labels)
        return News(series, index[row], float(before), float(revised - before), float(after), table)

    def _bands_of(self, series: Any, first: int, last: int, prob: float) -> pd.DataFrame:
        """For some rows of one series, which may lie after the data."""
        steps = max(0, last + 1 - len(self.data))
        table = self._last_table(
            steps, len(self.data) + steps - first, prob, pd.Index([series], tupleize_cols=False)
        )
        return table.iloc[: last + 1 - first]

    def over_vintages(
        self, vintages: Mapping[Any, Any], *, series: Any, date: Any = None, prob: float = 0.9
    ) -> pd.DataFrame:
        """One nowcast as vintage after vintage comes in, at these parameters.

        Args:
            vintages: by their names and in order: the data, or a pair (monthly, quarterly).
            series: the column that is nowcast.
            date: as for `news`.
            prob: the probability of the bands.

        Returns:
            A table of bands, with a row for each vintage.
        """
        row, result, parts = self._place(series, date), self, []
        for own in vintages.values():
            data, quarterly = own if isinstance(own, tuple) else (own, None)
            result = result.update(data, quarterly=quarterly)
            parts.append(result._bands_of(series, row, row, prob))
        return pd.concat(parts).set_axis(pd.Index(list(vintages), name="vintage"))

    def plot_vintages(
        self, vintages: Mapping[Any, Any], *, series: Any, date: Any = None, prob: float = 0.9
    ) -> "Figure":
        """Plots `over_vintages`.

        Args:
            vintages: as for `over_vintages`.
            series: the column that is nowcast.
            date: as for `news`.
            prob: the probability of the bands.

        Returns:
            The Matplotlib figure.
        """
        table = self.over_vintages(vintages, series=series, date=date, prob=prob)
        title = "Nowcast by vintage" + f", of {date}" * (date is not None)
        figure = plots.band_panels(table.reset_index(drop=True), prob, title=title)
        figure.axes[0].set_xticks(
            range(len(table)), list(map(shown, table.index)), parse_math=False
        )
        return figure

    def plot_nowcast(
        self, series: Any, *, steps: int = 0, history: int = 24, prob: float = 0.9
    ) -> "Figure":
        """Plots one series, and the bands of its values that are not out yet.

        Args:
            series: a column of the data.
            steps: its periods after the present one, which are quarters for a quarterly series.
            history: its periods to draw before them.
            prob: the probability of the bands.

        Returns:
            The Matplotlib figure.
        """
        stride, last = 3 if series in self.model._quarterly else 1, self._place(series, None)
        known = np.flatnonzero(self.data[series].notna())[-1]
        table = self._bands_of(series, known, last + stride * as_count("steps", steps, 0), prob)
        past = self.data[[series]].iloc[known::-stride].iloc[as_count("history", history) :: -1]
        return plots.band_panels(table.iloc[::stride], prob, title="Nowcast", data=past)
