"""`Signs`, by which a user identifies a VAR's shocks."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxssm.inference.checks import as_count
from jaxssm.models.common.structural_tables import BASELINE, OTHER, NameChoice, mark_cumulative
from jaxssm.var.sign_rotations import SignTable

# One sign, or signs by a horizon or a range of them.
SignInput: TypeAlias = int | Mapping[int | Iterable[int], int]


class Signs:
    """Identifies a VAR's shocks by the signs of their responses, and by zeros.

        Signs({"policy": {"rate": +1, "prices": -1, "output": 0}}, horizons=range(4))

    Pass it as the `identification` of a result's responses and decompositions. Their draws are of
    the posterior and a uniform rotation together, given that all the restrictions hold. So a
    posterior draw that seldom meets them counts for less.

    There may be fewer shocks than series. The unnamed ones are not restricted, and have no
    responses. The decompositions give their sum, as "other".

    Args:
        restrictions: for each shock's name, the signs of some series' responses to it. +1 and −1
            hold at all the `horizons`, and 0 on impact only. A response may have horizons of its
            own, as {0: 0, range(1, 5): -1}.
        horizons: at which the signs hold, where 0 is the impact.
        cumulative: the series whose signs are those of their summed responses, as for the level of
            a growth rate; or True for all.

    Attributes:
        restrictions: the signs, by shock, series and horizon.
        cumulative: as it was given.
    """

    def __init__(
        self,
        restrictions: Mapping[Hashable, Mapping[Hashable, SignInput]],
        *,
        horizons: Iterable[int] = (0,),
        cumulative: bool | NameChoice = False,
    ) -> None:
        if not isinstance(horizons, Iterable):
            raise TypeError(
                f"horizons must list them, not be {horizons!r}. range(4) is the impact and the "
                "three periods after it."
            )
        shared_horizons = _read_horizons(horizons)
        is_nested = isinstance(restrictions, Mapping) and all(
            isinstance(signs, Mapping) for signs in restrictions.values()
        )
        if not is_nested or not restrictions:
            raise TypeError(
                'restrictions must give signs by shock and series, as {"policy": {"rate": +1}}, '
                f"not {restrictions!r}."
            )
        self.restrictions = {
            shock: _read_shock(shock, signs, shared_horizons)
            for shock, signs in restrictions.items()
        }
        self.cumulative = cumulative

    def __repr__(self) -> str:
        cumulative = "" if self.cumulative is False else f", cumulative={self.cumulative!r}"
        return f"Signs({self.restrictions!r}{cumulative})"

    def _build_table(self, series: Sequence[Hashable], num_rotated: int) -> SignTable:
        """Returns the restrictions as arrays, after checking that `num_rotated` shocks to these
        series can meet them."""
        entries = []
        for position, (shock, by_series) in enumerate(self.restrictions.items()):
            for name, by_horizon in by_series.items():
                if name not in series:
                    raise ValueError(
                        f"The signs of {shock!r} name {name!r}, but the series are {series}."
                    )
                for horizon, sign in by_horizon.items():
                    entries.append((position, series.index(name), horizon, sign))
        shocks, positions, horizons, signs = np.transpose(entries)
        is_cumulative = mark_cumulative(self.cumulative, series)
        table = SignTable(shocks, positions, horizons, signs, is_cumulative)
        self._check_room(table, num_rotated)
        return table

    def _check_room(self, table: SignTable, num_rotated: int) -> None:
        """Raises if there are more shocks or more zeros than any rotation can have."""
        names = list(self.restrictions)
        if len(names) > num_rotated:
            raise ValueError(
                f"Signs names {len(names)} shocks, but this VAR has only {num_rotated} to "
                "identify: one for each series or, in a FactorVAR, for each factor."
            )
        num_zeros = table.count_zeros()
        for rank, shock in enumerate(table.order_shocks()):
            room = num_rotated - 1 - rank
            if num_zeros[shock] > room:
                raise ValueError(
                    f"{names[shock]!r} has {num_zeros[shock]} zeros, where there is room for "
                    f"{room}. Of this VAR's {num_rotated} shocks, the one with the most zeros may "
                    f"have {num_rotated - 1}, and each later one has room for one fewer. Drop some."
                )


def _read_horizons(horizons: int | Iterable[int]) -> list[int]:
    listed = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not listed:
        raise ValueError(f"The horizons {horizons!r} are empty. The impact is horizon 0.")
    return [as_count("A horizon", horizon, minimum=0) for horizon in listed]


def _read_sign(subject: str, sign: object) -> int:
    if isinstance(sign, bool) or not isinstance(sign, numbers.Real) or sign not in (1, -1, 0):
        raise ValueError(
            f"{subject} must be +1, -1 or 0, or a dict of those by horizon such as "
            f"{{range(4): +1}}, not {sign!r}. Leave out a response that is free."
        )
    return int(float(sign))


def _read_response(subject: str, signs: SignInput, shared_horizons: list[int]) -> dict[int, int]:
    """Returns one response's signs by horizon. `subject` names it in an error."""
    if not isinstance(signs, Mapping):
        sign = _read_sign(subject, signs)
        return dict.fromkeys(shared_horizons if sign else [0], sign)
    by_horizon: dict[int, int] = {}
    for horizons, given_sign in signs.items():
        sign = _read_sign(subject, given_sign)
        for horizon in _read_horizons(horizons):
            if by_horizon.setdefault(horizon, sign) != sign:
                raise ValueError(f"{subject} is given twice at horizon {horizon}. Keep one.")
    return by_horizon


def _read_shock(
    shock: Hashable, signs: Mapping[Hashable, SignInput], shared_horizons: list[int]
) -> dict[Hashable, dict[int, int]]:
    """Returns one shock's signs by series and horizon."""
    if shock in (OTHER, BASELINE):
        raise ValueError(f"The decompositions have a part named {shock!r}. Rename that shock.")
    by_series = {
        name: _read_response(f"The sign of {name!r} after {shock!r}", sign, shared_horizons)
        for name, sign in signs.items()
    }
    if not any(any(by_horizon.values()) for by_horizon in by_series.values()):
        raise ValueError(
            f"Nothing tells the shock {shock!r} from its negative. Give it at least one +1 or -1."
        )
    return by_series
