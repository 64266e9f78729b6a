"""The ways of identifying a VAR's shocks, with their errors and warnings."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxssm.inference.checks import as_count
from jaxssm.labelled import frames
from jaxssm.models.common.signs import Signs
from jaxssm.var import long_run, sign_rotations
from jaxssm.var.propagation import ReducedForm, StructuralForm

IdentificationInput: TypeAlias = Literal["cholesky", "long_run"] | Signs

# A root above 1 − _NEAR_UNIT / T cannot be told from one in T periods: half of all random walks
# have an estimate above 1 − 4.4 / T (Dickey and Fuller).
_NEAR_UNIT = 5.0
# Long-run identification warns beyond these shares of the draws.
_MAX_EXPLOSIVE_SHARE = 0.01
_MAX_NEAR_UNIT_SHARE = 0.25

# Signs warn below these shares of the candidates, for one shock and for all together,
_MIN_SHOCK_SHARE = 0.01
_MIN_JOINT_SHARE = 0.001
# and if they leave fewer effective draws than this, and than a quarter of all.
_MIN_EFFECTIVE_DRAWS = 100


def format_share(share: float | np.floating) -> str:
    """Returns a share in percent, with two significant digits however small it is. One that is
    nearly whole is not rounded up to 100%."""
    if 0.99 < share < 1:
        return f"{min(share, 0.999):.1%}"
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


class RecursiveScheme:
    """Identification by the Cholesky factor. The other schemes override its steps.

    Args:
        series: the names of the series.
        recursive_shocks: the names of the Cholesky factor's columns.
        periods: the length of the sample.

    Attributes:
        shocks: the names of the identified shocks.
        has_others: whether there are further shocks, which are not identified.
        attrs: what the tables record of the identification.
    """

    def __init__(
        self, series: Sequence[Hashable], recursive_shocks: Sequence[Hashable], periods: int
    ) -> None:
        self.shocks = list(recursive_shocks)
        self.has_others = False
        self.attrs: dict[str, float] = {}
        self._series = series
        self._periods = periods

    def identify(self, reduced: ReducedForm) -> StructuralForm:
        """Returns the draws of the shocks at one date."""
        return StructuralForm.recursive(reduced)

    def carry(self, structure: StructuralForm, reduced: ReducedForm) -> StructuralForm:
        """Returns the same draws of the same shocks, for the reduced form of another date."""
        return structure._replace(reduced=reduced)

    def check_other_dates(self, structures: Iterable[StructuralForm]) -> None:
        """Warns if the identification fails at the dates to which it was carried."""

    def scale_impacts(
        self, structure: StructuralForm, shocks: list[int], sizes: np.ndarray | None
    ) -> np.ndarray:
        """Returns some shocks' impacts, (rotations, n, shocks). With `sizes`, one for each of all
        the shocks, each moves its own variable by that much."""
        impacts = structure.impacts(shocks)
        if sizes is not None:
            impacts *= (sizes[shocks] / self._measure_sizes(structure, impacts, shocks))[:, None]
        return impacts

    def _measure_sizes(
        self, structure: StructuralForm, impacts: np.ndarray, shocks: list[int]
    ) -> np.ndarray:
        """Returns the sizes of shocks of one standard deviation, (rotations or 1, shocks)."""
        return impacts[:, shocks, range(len(shocks))]


def _measure_typical_sizes(structure: StructuralForm, own_impacts: np.ndarray) -> np.ndarray:
    """Returns one size for all draws, (1, shocks). A rotated shock's impact may be near zero, so
    that responses which were divided by it draw by draw would have no mean."""
    typical = own_impacts[0] if structure.reduced.has_estimate else np.median(own_impacts, axis=0)
    return np.abs(typical)[None]


class LongRunScheme(RecursiveScheme):
    """Identification by long-run effects, which only stable draws have."""

    def identify(self, reduced: ReducedForm) -> StructuralForm:
        all_draws = np.arange(len(reduced.root))
        moduli = long_run.measure_largest_roots(reduced, all_draws)
        is_stable = moduli < 1
        remedy = (
            "Difference the series that trend, and sum their responses with cumulative=; or "
            "identify the shocks in another way."
        )
        proper_moduli = moduli[int(reduced.has_estimate) :]
        if not (proper_moduli < 1).any() or (reduced.has_estimate and not is_stable[0]):
            modulus = (
                moduli[0] if reduced.has_estimate and not is_stable[0] else proper_moduli.min()
            )
            raise ValueError(
                f"The VAR has a root of {modulus:.4f} or more, so its responses do not die out, "
                f"and there are no long-run effects. {remedy}"
            )
        explosive_share = np.mean(proper_moduli >= 1)
        threshold = max(0.9, 1 - _NEAR_UNIT / self._periods)
        near_unit_share = np.mean(proper_moduli > threshold)
        if explosive_share > _MAX_EXPLOSIVE_SHARE or near_unit_share > _MAX_NEAR_UNIT_SHARE:
            frames.warn(
                f"The long-run effects are poorly determined: {format_share(near_unit_share)} of "
                f"the draws have a root above {threshold:.3f}, and the "
                f"{format_share(explosive_share)} that are explosive are left out, which leaves "
                f"{np.sum(proper_moduli < 1):,}. {remedy}",
                RuntimeWarning,
            )
        self.attrs["share"] = float(1 - explosive_share)
        return long_run.identify_by_long_run(reduced, all_draws[is_stable])

    def carry(self, structure: StructuralForm, reduced: ReducedForm) -> StructuralForm:
        return long_run.identify_by_long_run(reduced, structure.draws)

    def check_other_dates(self, structures: Iterable[StructuralForm]) -> None:
        moduli = [long_run.measure_largest_roots(form.reduced, form.draws) for form in structures]
        explosive_share = np.mean(np.concatenate(moduli) >= 1)
        if explosive_share > _MAX_EXPLOSIVE_SHARE:
            frames.warn(
                f"Over all dates {format_share(explosive_share)} of the draws are explosive. They "
                "have no long-run effects there, so their shocks mean little, though the parts "
                'add up. Fit the model with restriction="stable".',
                RuntimeWarning,
            )

    def _measure_sizes(
        self, structure: StructuralForm, impacts: np.ndarray, shocks: list[int]
    ) -> np.ndarray:
        return _measure_typical_sizes(structure, super()._measure_sizes(structure, impacts, shocks))


class SignScheme(RecursiveScheme):
    """Identification by `Signs`."""

    def __init__(
        self,
        series: Sequence[Hashable],
        recursive_shocks: Sequence[Hashable],
        periods: int,
        signs: Signs,
        seed: int,
    ) -> None:
        super().__init__(series, list(signs.restrictions), periods)
        self.has_others = len(self.shocks) < len(recursive_shocks)
        self._num_factors = len(recursive_shocks) - len(series)
        self._table = signs._build_table(series, self._num_factors or len(series))
        self._seed = seed

    def identify(self, reduced: ReducedForm) -> StructuralForm:
        structure, shares, num_candidates = sign_rotations.identify_by_signs(
            reduced, self._table, self._seed
        )
        rarest = min(shares, key=shares.__getitem__)
        earlier = [self.shocks[shock] for shock in list(shares)[: list(shares).index(rarest)]]
        subject = repr(self.shocks[rarest]) + (f", beside those of {earlier}" if earlier else "")
        if structure is None:
            raise ValueError(
                f"None of {num_candidates:,} draws (0%) met the signs of {subject}. They "
                "contradict each other or the data. Drop some, or hold them for fewer horizons."
            )
        share = float(np.prod(list(shares.values())))
        counts = np.bincount(structure.draws)
        effective_draws = float(counts.sum() ** 2 / np.sum(counts**2))
        num_draws = len(reduced.root) - reduced.has_estimate
        is_rare = shares[rarest] < _MIN_SHOCK_SHARE or share < _MIN_JOINT_SHARE
        if is_rare or effective_draws < min(_MIN_EFFECTIVE_DRAWS, num_draws / 4):
            frames.warn(
                f"Only {format_share(share)} of the draws met the restrictions, and the bands rest "
                f"on about {effective_draws:,.0f} of the posterior's {num_draws:,}. The rarest are "
                f"the signs of {subject}. The data may be at odds with them: drop some, or hold "
                "them for fewer horizons.",
                RuntimeWarning,
            )
        self.attrs.update(share=share, effective_draws=effective_draws)
        return structure

    def carry(self, structure: StructuralForm, reduced: ReducedForm) -> StructuralForm:
        return sign_rotations.carry_rotations(
            structure, reduced._replace(has_estimate=False), self._table
        )

    def check_other_dates(self, structures: Iterable[StructuralForm]) -> None:
        share = np.mean([sign_rotations.meets_signs(form, self._table) for form in structures])
        if share < 0.9:
            frames.warn(
                "The rotations meet the signs at `date`, but this VAR changes, and over all dates "
                f"only {format_share(share)} of them do. The parts add up, but far from `date` "
                "their names are less sure. Pass the date of the episode that you study.",
                RuntimeWarning,
            )

    def scale_impacts(
        self, structure: StructuralForm, shocks: list[int], sizes: np.ndarray | None
    ) -> np.ndarray:
        impacts = super().scale_impacts(structure, shocks, sizes)
        # A rotation leaves rounding errors in place of the zeros.
        zeros = self._table.select((self._table.signs == 0) & (self._table.horizons == 0))
        for shock, series in zip(zeros.shocks, zeros.series, strict=True):
            if shock in shocks:
                impacts[:, self._num_factors + series, shocks.index(shock)] = 0
        return impacts

    def _measure_sizes(
        self, structure: StructuralForm, impacts: np.ndarray, shocks: list[int]
    ) -> np.ndarray:
        on_impact = self._table.select((self._table.signs != 0) & (self._table.horizons == 0))
        own_variables = []
        for shock in shocks:
            signed_series = on_impact.series[on_impact.shocks == shock]
            if not len(signed_series):
                raise ValueError(
                    "size is the impact on the first series that has a sign on impact, but "
                    f"{self.shocks[shock]!r} has none. Give it one, or leave size out."
                )
            own_variables.append(self._num_factors + signed_series[0])
        return _measure_typical_sizes(structure, impacts[:, own_variables, range(len(shocks))])


def choose_scheme(
    identification: IdentificationInput,
    series: Sequence[Hashable],
    recursive_shocks: Sequence[Hashable],
    periods: int,
    seed: int,
) -> RecursiveScheme:
    """Returns the scheme of the user's `identification`. See `RecursiveScheme` for the rest."""
    seed = as_count("seed", seed, minimum=0)
    if isinstance(identification, Signs):
        return SignScheme(series, recursive_shocks, periods, identification, seed)
    schemes = {"cholesky": RecursiveScheme, "long_run": LongRunScheme}
    if not isinstance(identification, str) or identification not in schemes:
        raise ValueError(
            'identification must be "cholesky", "long_run" or a models.Signs({shock: {series: '
            f"sign}}}}), not {identification!r}."
        )
    return schemes[identification](series, recursive_shocks, periods)
