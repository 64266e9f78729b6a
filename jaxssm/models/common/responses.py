"""The impulse responses of a result that is a VAR."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.aliases import ArrayInput, DateInput
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled.calendars import format_label
from jaxssm.models.common.identification import IdentificationInput, RecursiveScheme, choose_scheme
from jaxssm.models.common.stored import StoredResult
from jaxssm.models.common.structural_tables import (
    NameChoice,
    PairTable,
    limit_for_plot,
    mark_cumulative,
)
from jaxssm.spec.arrays import as_floats
from jaxssm.var.propagation import ReducedForm, iterate_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Unless the user chooses them, a figure has at most so many shocks and series, or so many series
# for a single shock.
_MAX_SHOCKS = 8
_MAX_SERIES = 10
_MAX_SERIES_OF_ONE_SHOCK = 42


def _as_shock_sizes(size: ArrayInput | None, num_shocks: int) -> np.ndarray | None:
    """Checks the user's `size`, and returns it for each shock. None stays None."""
    if size is None:
        return None
    sizes = as_floats("size", size)
    if sizes.shape not in ((), (1,), (num_shocks,)) or not np.isfinite(sizes).all():
        raise ValueError(
            f"size must be a number, or one for each of {num_shocks} shocks, not {sizes}."
        )
    return np.broadcast_to(sizes, num_shocks)


def _order_sizes(size: ArrayInput | None, shocks: Sequence[Hashable]) -> ArrayInput | None:
    """Returns a Series of sizes in the order of the shocks, and any other `size` as it is."""
    if not isinstance(size, pd.Series) or isinstance(size.index, pd.RangeIndex):
        return size
    if set(size.index) != set(shocks):
        raise ValueError(f"size has the labels {list(size.index)}, but the shocks are {shocks}.")
    return size.loc[list(shocks)].to_numpy()


class ImpulseResponseMethods(StoredResult):
    """A result's impulse responses. A VAR's result has them, by overriding `_reduced_form`."""

    @property
    def _responses_vary(self) -> bool:
        """Whether the reduced form depends on the date."""
        return False

    @property
    def _recursive_shocks(self) -> list[Hashable]:
        """The names of the columns of the reduced form's root."""
        return list(self.data.columns)

    def _reduced_form(self, period: int) -> ReducedForm:
        """Returns the draws of the VAR at a position among the periods that have states."""
        raise TypeError(f"{type(self.model).__name__} is not a VAR, and has no impulse responses.")

    def _choose_scheme(self, identification: IdentificationInput, seed: int) -> RecursiveScheme:
        """Returns the scheme of the user's `identification`."""
        if type(self)._reduced_form is ImpulseResponseMethods._reduced_form:
            self._reduced_form(0)  # It says that this is no VAR, before any argument is blamed.
        series = list(self.data.columns)
        periods = len(self._state_periods)
        return choose_scheme(identification, series, self._recursive_shocks, periods, seed)

    def impulse_responses(
        self,
        steps: int = 20,
        *,
        identification: IdentificationInput = "cholesky",
        date: DateInput | None = None,
        prob: float = 0.9,
        shock: NameChoice = None,
        variables: NameChoice = None,
        cumulative: bool | NameChoice = False,
        seed: int = 0,
        **options: ArrayInput | None,
    ) -> pd.DataFrame:
        """Returns bands of a VAR's responses to shocks.

        Args:
            steps: the periods after the impact.
            identification: with "cholesky", a series' shock has no impact on the columns before
                it. With "long_run", its summed responses in those columns are zero; explosive
                draws have no such sums, and are left out. Or `Signs`.
            date: the period at whose values any drifting parameters stay; by default the last.
            prob: the probability of the bands.
            shock: the name of one shock, or a list of them; by default all.
            variables: the series that respond; by default all.
            cumulative: the series whose responses are summed over the horizons, which gives the
                level of a differenced series; or True for all.
            seed: of the rotations of `Signs`. The decompositions have the same ones.
            **options: `size`, the impact of each shock on its own series. By default a shock is of
                one standard deviation. Under "long_run" and `Signs` it is the size of the median
                impact, and under `Signs` on the first series that has a sign on impact.

        Returns:
            A row for each horizon. The variables are pairs (response, shock). Under "long_run" and
            `Signs`, `attrs["share"]` is the share of the draws that could be used.
        """
        steps = as_count("steps", steps, minimum=0)
        scheme = self._choose_scheme(identification, seed)
        check_options("impulse_responses", options, ["size"])
        size = _order_sizes(options.get("size"), scheme.shocks)
        sizes = _as_shock_sizes(size, len(scheme.shocks))
        series = list(self.data.columns)
        is_cumulative = mark_cumulative(cumulative, series)
        horizons = pd.RangeIndex(steps + 1, name="horizon")
        table = PairTable(horizons, series, scheme.shocks, variables, shock, prob)
        period = self._position_of(date)
        self._fill_responses(table, scheme, period, steps, sizes, is_cumulative, seed)
        return table.to_frame(scheme.attrs)

    def _fill_responses(
        self,
        table: PairTable,
        scheme: RecursiveScheme,
        period: int,
        steps: int,
        sizes: np.ndarray | None,
        is_cumulative: np.ndarray,
        seed: int,
    ) -> None:
        """Fills the table with the responses of a linear VAR."""
        structure = scheme.identify(self._reduced_form(period))
        for block in structure.split_into_blocks(table.shocks):
            impacts = scheme.scale_impacts(structure, block, sizes)
            responses = iterate_responses(structure, impacts, steps, is_cumulative)
            table.fill(block, responses, structure.reduced.has_estimate)

    def _position_of(self, date: DateInput | None, argument: str = "date") -> int:
        """Returns a date's position among the periods that have states; for None, the last. An
        error calls it `argument`."""
        times = self._state_periods
        if date is None:
            return len(times) - 1
        try:
            positions = np.arange(len(times))[times.get_loc(date)]
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            positions = np.zeros(0)
        if np.size(positions) != 1:
            raise ValueError(
                f"{argument} must be one period from {times[0]} to {times[-1]}, not {date!r}."
            )
        return int(np.ravel(positions)[0])

    def _format_date(self, date: DateInput | None) -> str:
        """Returns the period of the user's `date` as text."""
        return format_label(self._state_periods[self._position_of(date)])

    def plot_impulse_responses(
        self,
        steps: int = 20,
        *,
        prob: float = 0.9,
        date: DateInput | Sequence[DateInput] | None = None,
        identification: IdentificationInput = "cholesky",
        shock: NameChoice = None,
        variables: NameChoice = None,
        **options: Any,
    ) -> "Figure":
        """Plots `impulse_responses`, with a row for each response and a column for each shock.

        Args:
            steps: the periods after the impact.
            prob: the probability of the bands.
            date: one date, or a list of dates to lay over each other.
            identification: as for `impulse_responses`.
            shock: the shocks to draw; by default as many of the first as stay legible.
            variables: the series to draw, with the same default.
            **options: `size`, `cumulative` and `seed`, as for `impulse_responses`.

        Returns:
            The Matplotlib figure.
        """
        all_shocks = self._choose_scheme(identification, 0).shocks
        shocks = limit_for_plot("shock", shock, all_shocks, _MAX_SHOCKS)
        max_series = _MAX_SERIES if len(shocks) > 1 else _MAX_SERIES_OF_ONE_SHOCK
        series = limit_for_plot("variables", variables, list(self.data.columns), max_series)
        options.update(identification=identification, shock=shocks, variables=series, prob=prob)
        dates = date if isinstance(date, list | tuple | pd.Index) else [date]
        tables_by_date = {
            self._format_date(one_date): self.impulse_responses(steps, date=one_date, **options)
            for one_date in dates
        }
        title = "Impulse responses (response, shock)"
        if self._responses_vary:
            title += f" at {', '.join(tables_by_date)}"
        title += self._describe_cumulative(options.get("cumulative"))
        bands = tables_by_date if len(tables_by_date) > 1 else next(iter(tables_by_date.values()))
        num_columns = len(shocks) if len(shocks) > 1 else None
        return plots.plot_bands(bands, prob, title=title, num_columns=num_columns, zero_line=True)

    def _describe_cumulative(self, cumulative: bool | NameChoice) -> str:
        """Returns the end of a figure's title, which says what is cumulated."""
        names = self.data.columns[mark_cumulative(cumulative, list(self.data.columns))]
        if not len(names):
            return ""
        if len(names) == self.data.shape[1]:
            return ", cumulated"
        listed = ", ".join(map(str, names)) if len(names) <= 3 else f"{len(names)} series"
        return f", cumulated for {listed}"
