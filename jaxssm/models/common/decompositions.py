"""The variance and historical decompositions of a result that is a VAR."""

from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.aliases import DateInput
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import frames
from jaxssm.models.common.identification import (
    IdentificationInput,
    RecursiveScheme,
    format_share,
)
from jaxssm.models.common.responses import ImpulseResponseMethods
from jaxssm.models.common.structural_tables import (
    BASELINE,
    OTHER,
    NameChoice,
    PairTable,
    find_positions,
    limit_for_plot,
    mark_cumulative,
)
from jaxssm.programs import limits
from jaxssm.var import decompositions
from jaxssm.var.decompositions import VARHistory
from jaxssm.var.propagation import StructuralForm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An identification that is carried to other dates is checked at so many, on about so many draws.
_NUM_CHECKED_DATES = 12
_NUM_CHECKED_DRAWS = 200

# A history has exploded if it is this many times as wide as it should be.
_EXPLODED = 10.0
# Exploded draws are kept unless they could move a mean by this share of the median draw's width.
_MAX_INFLUENCE = 0.5

# Unless the user chooses them, a figure has at most so many panels and so many coloured shocks.
_MAX_VARIANCE_PANELS = 24
_MAX_HISTORY_PANELS = 8
_MAX_COLOURS = 9


class DecompositionMethods(ImpulseResponseMethods):
    """The decompositions of a VAR's result, which overrides `_reduced_form` and `_history`."""

    def _history(self) -> VARHistory:
        """Returns the values of the periods that have states, after their first lags."""
        raise NotImplementedError

    def _check_is_linear(self, subject: str) -> None:
        """Raises a TypeError if the effects of the shocks do not add up, as `subject` needs."""

    def variance_decomposition(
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
    ) -> pd.DataFrame:
        """Returns bands of each shock's share in the variance of each series' forecast errors.

        Args:
            steps: the last horizon. Horizon 0 has only the impact, and so is the error of a
                forecast one period ahead.
            identification: as for `impulse_responses`. The shocks that `Signs` leaves unnamed are
                given together, as "other".
            date: the period at whose values any drifting parameters stay; by default the last.
            prob: the probability of the bands.
            shock: the name of one shock, or a list of them; by default all.
            variables: the series; by default all.
            cumulative: the series whose sums are forecast, as the level of a growth rate is; or
                True for all.
            seed: of the rotations of `Signs`.

        Returns:
            A row for each horizon. The variables are pairs (series, shock). A series' means add up
            to one.
        """
        self._check_is_linear("variance decomposition")
        steps = as_count("steps", steps, minimum=0)
        scheme = self._choose_scheme(identification, seed)
        series = list(self.data.columns)
        is_cumulative = mark_cumulative(cumulative, series)
        horizons = pd.RangeIndex(steps + 1, name="horizon")
        table = PairTable(horizons, series, _name_parts(scheme), variables, shock, prob)
        structure = scheme.identify(self._reduced_form(self._position_of(date)))
        limits.check_memory(
            f"A decomposition over {steps:,} steps",
            steps * len(structure.draws) * len(series),
            "Take fewer steps.",
        )
        all_shocks = StructuralForm.recursive(structure.reduced, structure.draws)
        totals = decompositions.sum_variances(all_shocks, steps, is_cumulative)
        has_estimate = structure.reduced.has_estimate
        others = structure.num_shocks
        for block in structure.split_into_blocks([j for j in table.shocks if j != others]):
            shares = decompositions.iterate_variance_shares(structure, block, totals, is_cumulative)
            table.fill(block, shares, has_estimate)
        if others in table.shocks:
            explained = decompositions.sum_variances(structure, steps, is_cumulative) / totals
            table.fill([others], np.maximum(1 - explained, 0)[..., None], has_estimate)
        return table.to_frame(scheme.attrs)

    def historical_decomposition(
        self,
        *,
        identification: IdentificationInput = "cholesky",
        start: DateInput | None = None,
        date: DateInput | None = None,
        prob: float = 0.9,
        shock: NameChoice = None,
        variables: NameChoice = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Returns bands of what each shock, up to each period, has added to each series.

        The part "baseline" is the path without any shock: that of the first values, the intercept
        and the regressors. Drifting parameters take each period's values. If a few explosive draws
        would make the means, they are left out, with a warning.

        Args:
            identification: as for `impulse_responses`. The shocks that `Signs` leaves unnamed are
                given together, as "other".
            start: the first period whose shocks count; by default that after the first lags. The
                baseline is then the forecast from the period before it.
            date: where the parameters drift, the period at which `Signs` are imposed; by default
                the last. Its rotations serve for all periods.
            prob: the probability of the bands.
            shock: the name of one part, or a list of them; by default all.
            variables: the series; by default all.
            seed: of the rotations of `Signs`.

        Returns:
            A row for each period. The variables are pairs (series, shock). A series' means add up
            to its data, or in a gap to their estimate. `attrs["exploded_share"]` is the share of
            the draws that were left out.
        """
        self._check_is_linear("historical decomposition")
        scheme = self._choose_scheme(identification, seed)
        if BASELINE in scheme.shocks:
            raise ValueError(f"A series is named {BASELINE!r}, as a part of it is. Rename it.")
        names = [*_name_parts(scheme), BASELINE]
        first = 0 if start is None else self._position_of(start, "start")
        periods = range(first, len(self._state_periods))
        series = list(self.data.columns)
        table = PairTable(self._state_periods[first:], series, names, variables, shock, prob)
        structure = scheme.identify(self._reduced_form(self._position_of(date)))
        history = self._history().skip(first)
        structure, exploded_share = self._drop_exploded_draws(structure, history, periods)
        if self._responses_vary:
            self._check_other_dates(scheme, structure, periods)
        for block in structure.split_into_blocks(sorted(table.shocks)):
            # The baseline has the same number whether or not there are other shocks.
            parts = [structure.num_shocks + 1 if names[j] == BASELINE else j for j in block]
            structures = self._iterate_structures(scheme, structure, periods)
            rows = decompositions.iterate_history(structures, history, parts)
            table.fill(block, rows, structure.reduced.has_estimate)
        frame = table.to_frame(scheme.attrs | {"exploded_share": exploded_share})
        self._warn_of_exploded_parts(frame, exploded_share)
        return frame

    def _iterate_structures(
        self, scheme: RecursiveScheme, structure: StructuralForm, periods: Iterable[int]
    ) -> Iterator[StructuralForm]:
        """Yields the structure of one date as it is in each of some periods."""
        for period in periods:
            if self._responses_vary:
                yield scheme.carry(structure, self._reduced_form(period))
            else:
                yield structure

    def _drop_exploded_draws(
        self, structure: StructuralForm, history: VARHistory, periods: range
    ) -> tuple[StructuralForm, float]:
        """Returns the structure without any exploded draws that matter, and their share."""
        if structure.reduced.has_estimate:  # Then no draw enters the means.
            return structure, 0.0
        reduced_forms = (
            self._reduced_form(period) if self._responses_vary else structure.reduced
            for period in periods
        )
        excursions = decompositions.measure_excursions(reduced_forms, structure.draws, history)
        has_exploded = excursions > _EXPLODED
        influence = excursions[has_exploded].sum() / len(excursions)
        if influence < _MAX_INFLUENCE or not 0 < has_exploded.mean() < 0.5:
            return structure, 0.0
        return structure.select(~has_exploded), float(has_exploded.mean())

    def _check_other_dates(
        self, scheme: RecursiveScheme, structure: StructuralForm, periods: range
    ) -> None:
        """Warns if the identification of one date fails in those periods."""
        sample = structure.select(slice(None, None, 1 + len(structure.draws) // _NUM_CHECKED_DRAWS))
        checked = np.linspace(periods[0], periods[-1], _NUM_CHECKED_DATES).astype(int)
        scheme.check_other_dates(self._iterate_structures(scheme, sample, checked.tolist()))

    def _warn_of_exploded_parts(self, history: pd.DataFrame, exploded_share: float) -> None:
        """Warns if draws were left out, and if the rest have parts far larger than the data."""
        remedy = "Pass a later start=, or difference the series that trend."
        if exploded_share:
            frames.warn(
                f"{format_share(exploded_share)} of the draws are left out, because they are so "
                f"explosive that their parts grow without end and cancel each other. {remedy}",
                RuntimeWarning,
            )
        ranges = dict(zip(self.data.columns, self.data.max() - self.data.min(), strict=True))
        extents = history["mean"].max() - history["mean"].min()
        for (name, part), extent in extents.items():
            if not extent < _EXPLODED * ranges[name]:
                frames.warn(
                    f"The part {part!r} of {name!r} spans {extent:.3g}, where the series spans "
                    f"{ranges[name]:.3g}. So the parts cancel each other, as those of an explosive "
                    f"VAR do, and say little. {remedy}",
                    RuntimeWarning,
                )
                return

    def plot_variance_decomposition(
        self,
        steps: int = 20,
        *,
        shock: NameChoice = None,
        variables: NameChoice = None,
        **options: Any,
    ) -> "Figure":
        """Plots the means of `variance_decomposition`, stacked, with a panel for each series.

        Args:
            steps: the last horizon.
            shock: the shocks to colour; by default the nine largest. The rest are grey.
            variables: the series to draw; by default as many of the first as stay legible.
            **options: `identification`, `date`, `cumulative` and `seed`, as for the table.

        Returns:
            The Matplotlib figure.
        """
        option_names = ["identification", "date", "cumulative", "seed"]
        check_options("plot_variance_decomposition", options, option_names)
        all_series = list(self.data.columns)
        series = limit_for_plot("variables", variables, all_series, _MAX_VARIANCE_PANELS)
        table = self.variance_decomposition(steps, variables=series, **options)
        title = "Shares in the variance of the forecast errors, by horizon"
        if self._responses_vary:
            title += f", at {self._format_date(options.get('date'))}"
        title += self._describe_cumulative(options.get("cumulative"))
        stacks = _pool_minor_shocks(_split_means(table, series), shock)
        return plots.plot_stacks(stacks, title=title, grey_part=OTHER)

    def plot_historical_decomposition(
        self, *, shock: NameChoice = None, variables: NameChoice = None, **options: Any
    ) -> "Figure":
        """Plots the means of `historical_decomposition`, stacked, with a panel for each series. A
        line shows their sum, which is the data less the baseline.

        Args:
            shock: the shocks to colour; by default the nine largest. The rest are grey.
            variables: the series to draw; by default as many of the first as stay legible.
            **options: `identification`, `start`, `date` and `seed`, as for the table.

        Returns:
            The Matplotlib figure.
        """
        option_names = ["identification", "start", "date", "seed"]
        check_options("plot_historical_decomposition", options, option_names)
        all_series = list(self.data.columns)
        series = limit_for_plot("variables", variables, all_series, _MAX_HISTORY_PANELS)
        table = self.historical_decomposition(variables=series, **options)
        means = {name: parts.iloc[:, :-1] for name, parts in _split_means(table, series).items()}
        return plots.plot_stacks(
            _pool_minor_shocks(means, shock),
            title="What each shock has added to the baseline",
            grey_part=OTHER,
            sum_label="data less baseline",
        )


def _name_parts(scheme: RecursiveScheme) -> list[Hashable]:
    """Returns the names of the identified shocks, and of the others if there are any."""
    return [*scheme.shocks, OTHER] if scheme.has_others else scheme.shocks


def _label_parts(means: np.ndarray, index: pd.Index, names: list[Hashable]) -> pd.DataFrame:
    return pd.DataFrame(means, index, pd.Index(names, tupleize_cols=False))


def _split_means(table: pd.DataFrame, series: list[Hashable]) -> dict[Hashable, pd.DataFrame]:
    """Returns each series' means, with a column for each part."""
    means = table["mean"].to_numpy().reshape(len(table), len(series), -1)
    names = [part for _, part in table["mean"].columns[: means.shape[2]]]
    return {name: _label_parts(means[:, i], table.index, names) for i, name in enumerate(series)}


def _pool_minor_shocks(
    means: dict[Hashable, pd.DataFrame], shock: NameChoice
) -> dict[Hashable, pd.DataFrame]:
    """Keeps the chosen shocks, or else the largest, and adds up the rest as "other"."""
    first = next(iter(means.values()))
    names = list(first.columns)
    if shock is None:
        sizes = np.array([parts.abs().mean() for parts in means.values()])
        importance = np.sum(sizes / sizes.sum(axis=1, keepdims=True), axis=0)
        kept = sorted(np.argsort(-importance)[:_MAX_COLOURS].tolist())
    else:
        kept = find_positions("shock", shock, names)
    if len(kept) == len(names):
        return {name: parts.iloc[:, kept] for name, parts in means.items()}
    kept = [position for position in kept if names[position] != OTHER]
    labels = [*(names[position] for position in kept), OTHER]
    pooled = {}
    for name, parts in means.items():
        columns = parts.to_numpy()
        rest = np.delete(columns, kept, axis=1).sum(axis=1)
        pooled[name] = _label_parts(np.column_stack([columns[:, kept], rest]), first.index, labels)
    return pooled
