"""The impulse responses of a result that is a VAR."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled.calendars import shown
from jaxssm.models.common import tables
from jaxssm.models.common.stored import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImpulseResponseMethods(StoredResult):
    _responses_vary = False  # with the date

    def impulse_responses(
        self,
        steps: int = 20,
        *,
        date: Any = None,
        prob: float = 0.9,
        shock: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Bands of a VAR's responses. Correlated shocks are orthogonalised in the order of the
        columns.

        Args:
            steps: the periods after the impact.
            date: at whose values the parameters stay; by default the last.
            prob: the probability of the bands.
            shock: the name of one shock, or a list of them; by default all.
            **options: `size`, the impact of each shock on its own series. By default a shock is of
                one standard deviation.

        Returns:
            A row for each horizon. The variables are pairs (response, shock).
        """
        steps, columns = as_count("steps", steps, least=0), self.data.columns
        if type(self)._responses is not ImpulseResponseMethods._responses:
            check_options("impulse_responses", options, ["size"])
        responses, shocks = self._responses(steps, self._period(date), **options)
        wanted = shocks if shock is None else shock if isinstance(shock, list) else [shock]
        if unknown := [name for name in wanted if name not in shocks]:
            raise ValueError(f"shock names {unknown}, but the choices are {shocks}.")
        responses = responses[..., list(map(shocks.index, wanted))]
        names = [(response, name) for response in columns for name in wanted]
        return tables.from_draws(responses, pd.RangeIndex(steps + 1, name="horizon"), names, prob)

    def _responses(self, steps: int, period: int, **options: Any) -> tuple[np.ndarray, list[Any]]:
        """(chains, draws, horizon, response, shock), and the names of the shocks."""
        raise TypeError(f"{type(self.model).__name__} is not a VAR, and has no impulse responses.")

    def _period(self, date: Any) -> int:
        times = self._times
        if date is None:
            return len(times) - 1
        try:
            found = np.arange(len(times))[times.get_loc(date)]
        except (KeyError, TypeError, ValueError):
            found = np.zeros(0)
        if np.size(found) != 1:
            raise ValueError(
                f"date must be one period from {times[0]} to {times[-1]}, not {date!r}."
            )
        return int(np.ravel(found)[0])

    def plot_impulse_responses(
        self, steps: int = 20, *, prob: float = 0.9, date: Any = None, **options: Any
    ) -> "Figure":
        """Plots `impulse_responses`, with a row for each response and a column for each shock.

        Args:
            steps: the periods after the impact.
            prob: the probability of the bands.
            date: one, or a list of dates to lay over each other.
            **options: `shock` and `size`, as for `impulse_responses`.

        Returns:
            The Matplotlib figure.
        """
        each = {
            shown(self._times[self._period(own)]): self.impulse_responses(
                steps, prob=prob, date=own, **options
            )
            for own in (date if isinstance(date, list | tuple | pd.Index) else [date])
        }
        first = next(iter(each.values()))
        when = f" at {', '.join(each)}" * self._responses_vary
        return plots.band_panels(
            each if len(each) > 1 else first,
            prob,
            title=f"Impulse responses (response, shock){when}",
            columns=first["mean"].shape[1] // self.data.shape[1],
            zero=True,
        )
