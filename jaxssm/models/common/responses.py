"""The impulse responses of a result that is a VAR."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.aliases import ArrayInput, DateInput
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled.calendars import format_label
from jaxssm.models.common import tables
from jaxssm.models.common.stored import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImpulseResponseMethods(StoredResult):
    """A result's impulse responses. A VAR's result computes them, by overriding
    `_response_draws`."""

    _responses_vary = False  # whether they depend on the date

    def impulse_responses(
        self,
        steps: int = 20,
        *,
        date: DateInput | None = None,
        prob: float = 0.9,
        shock: Hashable | list[Hashable] = None,
        **options: ArrayInput | None,
    ) -> pd.DataFrame:
        """Returns bands of a VAR's responses to shocks. Correlated shocks are orthogonalised in the
        order of the columns.

        Args:
            steps: the periods after the impact.
            date: the period at whose values any drifting parameters stay; by default the last.
            prob: the probability of the bands.
            shock: the name of one shock, or a list of them; by default all.
            **options: `size`, the impact of each shock on its own series. By default a shock is of
                one standard deviation.

        Returns:
            A row for each horizon. The variables are pairs (response, shock).
        """
        steps = as_count("steps", steps, minimum=0)
        # A model that is not a VAR should say so, rather than complain of the options.
        is_var = type(self)._response_draws is not ImpulseResponseMethods._response_draws
        if is_var:
            check_options("impulse_responses", options, ["size"])
        responses, all_shocks = self._response_draws(steps, self._position_of(date), **options)
        if shock is None:
            shocks = all_shocks
        elif isinstance(shock, list):
            shocks = shock
        else:
            shocks = [shock]
        unknown_shocks = [name for name in shocks if name not in all_shocks]
        if unknown_shocks:
            raise ValueError(f"shock names {unknown_shocks}, but the choices are {all_shocks}.")
        responses = responses[..., [all_shocks.index(name) for name in shocks]]
        pairs = [(response, name) for response in self.data.columns for name in shocks]
        return tables.from_draws(responses, pd.RangeIndex(steps + 1, name="horizon"), pairs, prob)

    def _response_draws(
        self, steps: int, period: int, **options: Any
    ) -> tuple[np.ndarray, list[Hashable]]:
        """Returns draws (chains, draws, horizon, response, shock), and the names of the shocks."""
        raise TypeError(f"{type(self.model).__name__} is not a VAR, and has no impulse responses.")

    def _position_of(self, date: DateInput | None) -> int:
        """Returns a date's position among the periods that have states; for None, the last."""
        times = self._state_periods
        if date is None:
            return len(times) - 1
        try:
            positions = np.arange(len(times))[times.get_loc(date)]
        except (KeyError, TypeError, ValueError):
            positions = np.zeros(0)
        if np.size(positions) != 1:
            raise ValueError(
                f"date must be one period from {times[0]} to {times[-1]}, not {date!r}."
            )
        return int(np.ravel(positions)[0])

    def plot_impulse_responses(
        self,
        steps: int = 20,
        *,
        prob: float = 0.9,
        date: DateInput | Sequence[DateInput] | None = None,
        **options: Any,
    ) -> "Figure":
        """Plots `impulse_responses`, with a row for each response and a column for each shock.

        Args:
            steps: the periods after the impact.
            prob: the probability of the bands.
            date: one date, or a list of dates to lay over each other.
            **options: `shock` and `size`, as for `impulse_responses`.

        Returns:
            The Matplotlib figure.
        """
        dates = date if isinstance(date, list | tuple | pd.Index) else [date]
        tables_by_date = {}
        for one_date in dates:
            label = format_label(self._state_periods[self._position_of(one_date)])
            tables_by_date[label] = self.impulse_responses(
                steps, prob=prob, date=one_date, **options
            )
        first_table = next(iter(tables_by_date.values()))
        title = "Impulse responses (response, shock)"
        if self._responses_vary:
            title += f" at {', '.join(tables_by_date)}"
        num_shocks = first_table["mean"].shape[1] // self.data.shape[1]
        bands = tables_by_date if len(tables_by_date) > 1 else first_table
        return plots.plot_bands(bands, prob, title=title, num_columns=num_shocks, zero_line=True)
