"""The Bradley-Terry model of pairwise comparisons."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Real

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..catalogue import formula_of
from ..core.objective import PLACES, SparseObjective
from ..core.rows import Columns, Values
from ..errors import FitError, InputError, listed, unknown_name
from ..formulas.coding import Doubt
from ..formulas.expressions import require_scalars
from ..formulas.terms import EncodedFormula, Sides, encode_terms, parse, traced_entries
from ..tables import Column, Views
from ..tables.needs import meaning, plain
from ..tables.proxies import numbers_among
from ..tables.reader import is_text
from .base import ColumnModel, Encoded, Remedies, Wording, without_unset
from .classes import Cells
from .families import OUTCOME, LinearPredictor
from .parameters import named_layout

# --------------------------------------------------------------------------------------------------
# Whether battles give every competitor a finite score (Ford 1957), and if not, who lacks one.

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
            f"{views.table.rows(~real)}). They are ignored, except for any controls."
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
    """Each competitor's connected component, where `connection` is "weak" or "strong"."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    linked = np.zeros((count, count), bool)
    linked[edges[:, 0], edges[:, 1]] = True
    return np.asarray(connected_components(linked, connection=connection)[1])


def _smaller_parts(edges: np.ndarray, count: int) -> np.ndarray:
    """Which competitors lie outside the largest group that battles link."""
    parts = _parts(edges, count, "weak")
    return np.asarray(parts != np.bincount(parts).argmax())


def _refuse_perfect_records(who: np.ndarray, beats: np.ndarray) -> None:
    """Raise if some competitors won, or lost, every battle against the rest.

    `beats` holds a winner and a loser in each row, and a tie both ways.
    """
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


def refuse_determined_controls(terms: EncodedFormula, places: np.ndarray, rows: np.ndarray) -> None:
    """Raise if, on these rows, a control is a difference between constants of the competitors."""
    controls, (a, b), count = terms.matrix(rows), places[rows].T, places.max() + 1
    met = np.bincount(a * count + b, minlength=count**2).reshape(count, count)
    # The normal equations of a regression on the competitors, whose constants add up to zero.
    laplacian = np.diag((met + met.T).sum(axis=0)) - met - met.T + 1.0
    totals = [np.bincount(a, each, count) - np.bincount(b, each, count) for each in controls.T]
    constants = np.linalg.solve(laplacian, np.transpose(totals))
    if term := terms.without_information(controls, controls - constants[a] + constants[b]):
        raise FitError(
            f"The competitors{' and the earlier controls' * (term != terms.names[0])} determine "
            f"the control {term} in every labelled battle, so its effect cannot be told from "
            "their scores. Drop it; a control has to vary between battles of the same pair."
        )


# --------------------------------------------------------------------------------------------------
# The loss of one battle, and the model on a table of them.

MOST_COMPETITORS = 2000


@dataclass(frozen=True)
class BattleLoss:
    """The logistic loss of one battle, from its two sides' scores and the controls' slopes."""

    controls: LinearPredictor

    def __call__(self, own: Array, row: Columns) -> Array:
        lead = own[0] - own[1] + self.controls(own[2:], row)
        return jnp.logaddexp(0.0, lead) - row[OUTCOME] * lead


def _positions(sides: Values, competitors: int, controls: int) -> Values:
    """Where each battle's parameters lie: the scores, the controls', and last the reference's."""
    xp = sides.__array_namespace__()
    slopes = xp.tile(competitors - 1 + xp.arange(controls, dtype=sides.dtype), (len(sides), 1))
    return xp.concatenate([xp.where(sides == competitors - 1, sides + controls, sides), slopes], 1)


@dataclass(frozen=True, repr=False)
class BradleyTerry(ColumnModel):
    """The model that `bradley_terry` returns."""

    win: str
    a: str
    b: str
    reference: str | None = None
    controls: str | None = None

    def __post_init__(self) -> None:
        self.check_names(self.win, self.a, self.b)
        if self.controls is not None and (
            not isinstance(self.controls, str) or "~" in self.controls
        ):
            raise InputError(
                f'Give the controls as terms alone, as in "length_gap + bold_gap", not '
                f"{self.controls!r}."
            )
        if self.win in self._control_columns(()):
            raise InputError(f"The result {self.win!r} cannot be one of its own controls.")
        if isinstance(self.reference, Real):  # competitors may be numbered
            object.__setattr__(self, "reference", str(self.reference).removesuffix(".0"))
        elif not isinstance(self.reference, str | None):
            raise InputError(f"reference must be one competitor, not {self.reference!r}.")

    def __repr__(self) -> str:
        chosen = "" if self.reference is None else f", reference={self.reference!r}"
        chosen += "" if self.controls is None else f", controls={self.controls!r}"
        return f"bradley_terry({self.win!r}, {self.a!r}, {self.b!r}{chosen})"

    def named_columns(self) -> list[str]:
        return self._columns_among(())

    def _columns_among(self, available: Collection[str]) -> list[str]:
        return list(dict.fromkeys([self.win, self.a, self.b, *self._control_columns(available)]))

    def _control_columns(self, available: Collection[str]) -> list[str]:
        return [] if self.controls is None else self._sides.columns(available)[1:]

    @property
    def _sides(self) -> Sides:
        return parse(formula_of(self.spec()))

    def spec(self) -> dict[str, object]:
        return {"family": "bradley_terry", **without_unset(asdict(self), "controls")}

    @property
    def remedies(self) -> Remedies:
        cause = "these competitors won all their battles with the others, or lost them all"
        cause += ", or a control predicts the result perfectly" if self.controls else ""
        return Remedies(
            separation=f"{cause}. Label more of their battles, or leave them out",
            no_convergence="Label more battles of the competitors that have few, or leave them out",
        )

    def wording(self) -> Wording:
        subject = "the competitors' Bradley-Terry scores, in log odds of winning"
        return Wording(subject + (f", controlling for {self.controls}" if self.controls else ""))

    def encode(self, views: Views) -> Encoded:
        for name in (self.win, self.a, self.b):
            require_scalars(name, views)
        names, places = self._competitors(views)
        cheap, gold = self._results(views)
        doubts = check_graph(names, places, cheap if gold is None else gold, views, self.win)
        sides = pd.Categorical.from_codes(places.T.ravel(), pd.Index(names))
        terms = self._controls(names, places, views)
        parameters = (*names[:-1], *terms.names)
        predictor = LinearPredictor(tuple(terms.products), terms.offsets)
        note = f"Scores are log odds of beating {names[-1]!r}, whose own score is 0"
        note += ", in a battle whose controls are 0." if self.controls else "."
        return Encoded(
            SparseObjective(BattleLoss(predictor), len(parameters)),
            named_layout(parameters, reference=names[-1], controls=tuple(terms.names)),
            np.zeros(len(parameters)),
            {OUTCOME: cheap, PLACES: _positions(places, len(names), len(terms.names))}
            | terms.cheap,
            ({} if gold is None else {OUTCOME: gold}) | terms.gold,
            partial(self._traced, names, terms),
            notes=[note, *terms.notes],
            categories={"The list of competitors": sides} | terms.categories,
            doubts=(*doubts, *self._if_winners_are_named(names, places, views), *terms.doubts),
            bookkeeping=(PLACES,),
        )

    def _controls(self, names: list[str], places: np.ndarray, views: Views) -> EncodedFormula:
        """The controls' terms, with no intercept, checked to be told apart from the scores."""
        if self.controls is None:
            return EncodedFormula()
        terms = encode_terms(self._sides, views, absorbs_intercept=True)
        if terms.estimated:
            raise InputError(
                f"A control cannot take a statistic of a gold column, as {listed(terms.estimated)} "
                "does. Write fixed numbers in its place."
            )
        if twice := set(names) & set(terms.names):
            raise InputError(f"{min(twice)!r} names both a competitor and a control. Rename one.")
        if terms.names:
            refuse_determined_controls(terms, places, views.labelled)
        elif not terms.offsets:
            raise InputError(
                f"The controls {self.controls!r} have no term with a coefficient. For an advantage "
                f"of the side in {self.a!r}, name a column of ones."
            )
        return terms

    def _competitors(self, views: Views) -> tuple[list[str], np.ndarray]:
        """The competitors' names with the reference last, and the two positions of each battle."""
        for name in (self.a, self.b):
            if name in views.gold:
                raise InputError(f"The competitors in {name!r} must be known for every battle.")
        sides = [Cells.of(self._ids(name, views)) for name in (self.a, self.b)]
        every = sorted({*sides[0].values, *sides[1].values}, key=lambda v: (isinstance(v, str), v))
        names = pd.Index(map(str, every)).unique()
        if not 1 < len(names) <= MOST_COMPETITORS:
            raise InputError(
                f"{self.a!r} and {self.b!r} must name 2 to {MOST_COMPETITORS:,} competitors, not "
                f"{len(names):,}."
            )
        places = np.column_stack(
            [names.get_indexer(list(map(str, v)))[codes] for codes, v in sides]
        )
        if self.reference is not None and self.reference not in names:
            raise unknown_name("reference", self.reference, names)
        busiest = names[np.bincount(places.ravel()).argmax()]
        last = names.get_loc(busiest if self.reference is None else self.reference)
        places = np.where(places == last, len(names) - 1, places - (places > last))
        return [*names.delete(last), names[last]], places.astype(np.int32)

    def _if_winners_are_named(
        self, names: list[str], places: np.ndarray, views: Views
    ) -> list[Doubt]:
        """A warning if "A" and "B" are both the competitors and the words for the results."""
        results = (views.cheap | views.gold)[self.win]
        votes = set(map(plain, results.categories)) if is_text(results) else set()
        words = [name for name in names if plain(name) in votes and isinstance(meaning(name), str)]
        shares = dict(zip(words, self.need(self.win).meanings(words), strict=True))
        if not (words := [word for word in words if shares[word] in (0, 1)]):
            return []
        # Both readings agree if each such competitor always stands on the side of its name.
        if not any((places[:, int(shares[w] == 1)] == names.index(w)).any() for w in words):
            return []
        word = max(words, key=lambda each: shares[each] == 1)
        side = self.a if shares[word] == 1 else self.b
        message = (
            f'In {self.win!r}, "{plain(word)}" was read as a win for the side in {side!r}, and not '
            "the competitor of that name. If the column names the winner, recode it: 1 where that "
            f"is the one in {self.a!r}, and else 0."
        )
        return [Doubt((self.win,), message)]

    def _ids(self, name: str, views: Views) -> Column:
        exact = views.table.long_integers(name)
        return views.cheap[name] if exact is None else pd.Categorical(exact)

    def _results(self, views: Views) -> tuple[np.ndarray, np.ndarray | None]:
        """The first side's share of each battle: the cheap values, and any gold ones."""
        if self.win not in views.gold:
            return self._shares_won(views.cheap[self.win], views.table.index), None
        labelled, index = views.labelled, views.table.index
        known = self._shares_won(views.gold[self.win][labelled], index[labelled])
        cheap = np.full(len(index), 0.5)
        if views.proxies:
            cheap = self._shares_won(views.cheap[self.win], index)
        gold = cheap.copy()
        gold[labelled] = known
        return cheap, gold

    def _shares_won(self, column: Column, index: pd.Index) -> np.ndarray:
        shares = numbers_among(column, self.need(self.win).meanings)
        if (wrong := ~(np.abs(shares - 0.5) <= 0.5)).any():
            first = np.asarray(column[wrong][:1], object)[0]
            raise InputError(
                f"{self.win!r} must be 1 if {self.a!r} won, 0 if {self.b!r} won, and 0.5 for a "
                f"tie, but has {first!r}; see rows {listed(index[wrong])}. The words a, b and tie "
                "will also do."
            )
        return np.asarray(shares, float)

    def _traced(self, names: Sequence[str], terms: EncodedFormula, columns: Columns) -> Columns:
        """The entries of a population function's columns, in which competitors are numbers."""
        numbers = jnp.array(list(map(float, names)))[None]
        places = [
            jnp.argmax(columns[side][:, None] == numbers, axis=1) for side in (self.a, self.b)
        ]
        sides = jnp.stack(places, axis=1, dtype=jnp.int32)
        own = {OUTCOME: columns[self.win], PLACES: _positions(sides, len(names), len(terms.names))}
        return own | traced_entries(terms.factors, terms.packed, columns)


def bradley_terry(
    win: str, a: str, b: str, reference: str | None = None, *, controls: str | None = None
) -> BradleyTerry:
    """Scores from battles: `a` beats `b` with probability σ(score of a - score of b).

    Args:
        win: the column that is 1 if `a` won, 0 if `b` won, and 0.5 for a tie. It may also say
            "a", "left", "Model B", "tie", "both_bad" and the like, or give the name of the winner's
            column. Its proxy may do the same, or be a probability.
        a: the cheap column of each battle's first competitor.
        b: that of its second.
        reference: the competitor whose score is 0; by default, the one with most battles.
        controls: terms that add to the log odds that `a` wins, such as "length_gap + bold_gap".
            Each should be `a`'s value minus `b`'s. There is no intercept; for an advantage of the
            first side, name a column of ones.

    The parameters are the other competitors' scores under their names, and then the controls'
    coefficients under their terms. `fit.ranks()` lists all competitors.

    Votes in words may have any case and punctuation. "A", "Response A is better", "left" and
    "first" are 1, and their opposites 0. "tie", "tie (bothbad)", "both good", "neither", "draw" and
    "equal" are 0.5. The winner's own name is refused. If every battle has a vote, and votes times
    competitors exceed about 17 million, the fit gives Wald intervals and says so, as calibrated
    ones would need a number for every such pair.
    """
    return BradleyTerry(win, a, b, reference, controls)
