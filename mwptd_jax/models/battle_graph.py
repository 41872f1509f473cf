"""Whether battles give every competitor a finite score (Ford 1957), and if not, who lacks one."""

import numpy as np

from ..errors import FitError, InputError, listed
from ..formulas.comparisons import Doubt
from ..tables import Views

FEW_BATTLES = 10


def check_graph(
    names: list[str], places: np.ndarray, won: np.ndarray, views: Views, win: str
) -> tuple[Doubt, ...]:
    """Raise if a score cannot be estimated. `won` is the first side's share of each battle."""
    who = np.array(names, object)
    real = places[:, 0] != places[:, 1]  # and not of a competitor against itself
    if (apart := _smaller_parts(places[real], len(who))).any():
        raise InputError(
            f"No chain of battles links {_named(who[apart])} to the other competitors, so their "
            "scores cannot be compared. Check the names' spelling, or fit each group by itself."
        )
    counted = real & views.labelled
    places, won = places[counted], won[counted]
    battles = np.bincount(places.ravel(), minlength=len(who))
    if not battles.all():
        raise FitError(
            f"No labelled battle has {_named(who[battles == 0])}, and a score needs some. Label "
            "such battles, or drop them from the data."
        )
    if (apart := _smaller_parts(places, len(who))).any():
        raise FitError(
            f"No chain of labelled battles links {_named(who[apart])} to the other competitors. "
            "Label battles between the groups."
        )
    _refuse_perfect_records(who, np.concatenate([places[won > 0], places[won < 1, ::-1]]))
    doubts = []
    if not real.all():
        message = (
            f"In {np.count_nonzero(~real):,} battles a competitor meets itself (rows "
            f"{views.table.rows(~real)}). They say nothing of any score, and are ignored."
        )
        doubts.append(Doubt((), message))
    if (few := battles < FEW_BATTLES).any():
        cases = listed(f"{n!r} has {k}" for n, k in zip(who[few], battles[few], strict=True))
        message = f"A score from few labelled battles has an unreliable interval: {cases}."
        doubts.append(Doubt((win,), message))
    return tuple(doubts)


def _named(names: np.ndarray) -> str:
    return listed(map(repr, names), 8)


def _parts(edges: np.ndarray, count: int, connection: str) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components  # slow to import

    linked = np.zeros((count, count), bool)
    linked[edges[:, 0], edges[:, 1]] = True
    return np.asarray(connected_components(linked, connection=connection)[1])


def _smaller_parts(edges: np.ndarray, count: int) -> np.ndarray:
    parts = _parts(edges, count, "weak")
    return np.asarray(parts != np.bincount(parts).argmax())


def _refuse_perfect_records(who: np.ndarray, beats: np.ndarray) -> None:
    """`beats` holds a winner and a loser in each row, and a tie both ways."""
    parts = _parts(beats, len(who), "strong")
    if not parts.any():
        return
    winners, losers = parts[beats[parts[beats[:, 0]] != parts[beats[:, 1]]]].T
    outside = parts != np.bincount(parts).argmax()
    records = {"won": outside & ~np.isin(parts, losers), "lost": outside & ~np.isin(parts, winners)}
    cases = [f"{_named(who[each])} {word}" for word, each in records.items() if each.any()]
    raise FitError(
        f"{' and '.join(cases)} every labelled battle against the rest. Such a record gives an "
        "infinite score. Label more of those battles, or drop them from the data."
    )
