"""Cox's proportional hazards model."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from jax import Array, lax

from ..catalogue import call_of, cox_arguments
from ..core import JointObjective
from ..core.objective import COUNTS_ABOVE
from ..core.rows import Columns
from ..errors import FitError, InputError, listed
from ..formulas.factors import Coded, evaluate_factor
from ..formulas.terms import EncodedFormula, Sides, encode_terms
from ..tables import Views
from ..tables.proxies import in_days, is_duration
from ..tables.reader import is_time
from .base import BUILT_IN, MORE_LABELS, Encoded, Remedies, Wording, without_unset
from .builtin import FormulaModel, quoted
from .families import OUTCOME, LinearPredictor
from .outcomes import encode_outcome, encoded_terms

# --------------------------------------------------------------------------------------------------
# Cox's (1972) weighted partial likelihood with Efron's (1977) ties, from one sort.

# Times this close, as a share of their mean, are tied: a difference of dates is seldom exact.
TIED_WITHIN = 1e-9


def partial_loss(
    predictor: Array,
    time: Array,
    event: Array,
    stratum: Array | None,
    weights: Array,
    entry: Array | None = None,
) -> Array:
    """Minus the log partial likelihood. `event` may be a probability.

    A row is at risk after any `entry`, and up to its `time`. As in R's survival package, the k-th
    of d tied events has their mean weight, and k/d of their risk taken out of its risk set.
    """
    count = len(time)
    place = jnp.arange(count, dtype=jnp.int32)
    keys = [lax.stop_gradient(key) for key in ([-time] if stratum is None else [stratum, -time])]
    *keys, order = lax.sort([*keys, place], num_keys=len(keys), is_stable=False)
    predictor, event, weights = (values[order] for values in (predictor, event, weights))
    gaps = [jnp.abs(jnp.diff(key, prepend=jnp.inf)) for key in keys]
    opens = [gap > 0 for gap in gaps[:-1]] + [gaps[-1] > TIED_WITHIN * jnp.abs(keys[-1]).mean()]
    # Each row's first row of its stratum, and of those tied with it.
    first = None if stratum is None else lax.cummax(jnp.where(opens[0], place, 0))
    tie = lax.cummax(jnp.where(opens[0] | opens[-1], place, 0))
    # A proxy or an imputed time may precede the entry. Such a row is at risk at that time alone.
    leaves = None if entry is None else jnp.maximum(_rows_after(keys, entry[order]), tie + 1)

    def within(start: Array, values: Array) -> Array:
        return jax.ops.segment_sum(values, start, count, indices_are_sorted=True)[start]

    def at_risk(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, tie, count, indices_are_sorted=True)
        not_entered = 0 if leaves is None else jax.ops.segment_sum(values, leaves, count)
        running = jnp.cumsum(sums - not_entered)
        return running[tie] if first is None else running[tie] - (running - sums)[first]

    counts = weights > COUNTS_ABOVE
    # Only differences within a risk set count. Taken first, they leave no rounding error to be
    # mistaken for information on a term that has none.
    start = jnp.zeros_like(place) if first is None else first
    next_event = lax.cummin(jnp.where(event > 0, tie, count), reverse=True)[tie]
    end = within(start, jnp.ones_like(place)) + start if leaves is None else leaves
    meets_event = next_event < end
    latest = jax.ops.segment_min(jnp.where(counts & meets_event, place, count - 1), start, count)
    predictor = jnp.where(meets_event, predictor - predictor[latest[start]], 0.0)
    # Constants cancel. With each stratum's risk adding up to one, its running sum keeps its digits.
    predictor -= lax.stop_gradient(jnp.max(jnp.where(counts, predictor, -jnp.inf)))
    predictor = jnp.where(counts, predictor, jnp.minimum(predictor, 30.0))
    if first is not None:
        whole = lax.stop_gradient(within(first, counts * weights * jnp.exp(predictor)))
        predictor -= jnp.log(jnp.where(whole > 0, whole, 1.0))
    risk, failing = weights * jnp.exp(predictor), weights * event
    failed = 1.0 * (counts & (event > 0))
    earlier, tied = jnp.cumsum(failed) - failed, within(tie, failed)
    taken_out = (earlier - earlier[tie]) / jnp.maximum(tied, 1) * within(tie, risk * event)
    share = jnp.where(tied > 0, failed * within(tie, failing) / jnp.maximum(tied, 1), failing)
    # A row of no weight that outlives all others has nothing to be compared with.
    compared = at_risk(1.0 * counts) > 0
    exposed = jnp.where(compared & (share > 0), at_risk(risk) - failed * taken_out, 1.0)
    return jnp.sum(jnp.where(compared, share * jnp.log(exposed) - failing * predictor, 0.0))


def _rows_after(keys: list[Array], entry: Array) -> Array:
    """For rows sorted by any stratum and by falling time, the first that ends by each one's entry.

    `keys` are those of that sort, the last being minus the time.
    """
    *strata, falling = keys
    count, slack = len(entry), TIED_WITHIN * jnp.abs(falling).mean()
    both = [
        *(jnp.tile(s, 2) for s in strata),
        jnp.append(-lax.stop_gradient(entry) - slack, falling),
    ]
    source = lax.sort([*both, jnp.arange(2 * count, dtype=jnp.int32)], num_keys=len(both))[-1]
    ended = jnp.cumsum(source >= count, dtype=jnp.int32)
    return jnp.zeros(count, jnp.int32).at[source].set(ended, mode="drop")


# --------------------------------------------------------------------------------------------------
# The model on a table: its times, events and strata.

TIME, ENTRY, STRATUM = "~time", "~entry", "~stratum"
_COMPARISON = re.compile(r"""\s*`?([^`~]+?)`?\s*([=!]=)\s*('[^'~]*'|"[^"~]*"|-?\d+)\s*""")


@dataclass(frozen=True)
class PartialLoss:
    """Minus Cox's log partial likelihood, as the loss of a `JointObjective`."""

    predictor: LinearPredictor

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        risks = jax.vmap(self.predictor, (None, 0))(theta, columns)
        strata, entry = columns.get(STRATUM), columns.get(ENTRY)
        return partial_loss(risks, columns[TIME], columns[OUTCOME], strata, weights, entry)


@dataclass(frozen=True, repr=False)
class CoxModel(FormulaModel):
    """The model that `cox` returns. Its formula's outcome is the event."""

    _: KW_ONLY
    time: str
    strata: str | None = None
    entry: str | None = None

    families: ClassVar[tuple[str, ...]] = ("cox",)

    def __post_init__(self) -> None:
        super().__post_init__()
        for factor in self.sides.others:
            quoted(factor.expr)  # which refuses all but a column's name
        if self.entry == self.time:
            raise InputError(f"{self.time!r} cannot be both the entry and the time of exit.")

    @property
    def _others(self) -> dict[str, Factor]:
        """The columns that it reads beside its formula's, by entry."""
        names = {TIME: self.time, STRATUM: self.strata, ENTRY: self.entry}
        return {k: Factor(n, eval_method="lookup") for k, n in names.items() if n is not None}

    @property
    def sides(self) -> Sides:
        return super().sides._replace(others=tuple(self._others.values()))

    @property
    def terms(self) -> str:
        """The covariates, as `cox` takes them."""
        return cox_arguments(self.formula)[0]

    @property
    def event(self) -> str:
        """The event's column, or the comparison that tells an event, as `cox` takes it."""
        return cox_arguments(self.formula)[1]

    def __repr__(self) -> str:
        return call_of(self.spec())

    def spec(self) -> dict[str, object]:
        columns = {"time": self.time, "strata": self.strata, "entry": self.entry}
        return super().spec() | without_unset(columns, "entry")

    @property
    def remedies(self) -> Remedies:
        cause = "some level of these terms has no event, or all of them"
        return BUILT_IN._replace(separation=f"{cause}. {MORE_LABELS}")

    def wording(self) -> Wording:
        subject = f"the log hazard ratios of a Cox model of {self.event}"
        strata = f", stratified by {self.strata}" if self.strata else ""
        entry = f" and each row at risk after {self.entry}" if self.entry else ""
        specification = (
            f"{self._terms_in_words()}, with time measured by {self.time}{entry}{strata}"
        )
        return Wording(subject, ratio="hazard ratio", specification=specification)

    def encode(self, views: Views) -> Encoded:
        sides = self.sides
        response = encode_outcome("cox", sides.outcome, views)
        terms = encode_terms(sides, views, absorbs_intercept=True)
        if not terms.names:
            raise FitError(f"No term of {self!r} has a coefficient. {' '.join(terms.notes)}")
        terms.add(OUTCOME, sides.outcome, response.coded)
        for name, factor in self._others.items():
            terms.add(name, factor, _READERS[name](factor, views))
        predictor = LinearPredictor(tuple(terms.products), sides.offset_entries)
        objective = JointObjective(PartialLoss(predictor), len(terms.names))
        encoded = encoded_terms(objective, terms.names, terms, response)
        return replace(
            encoded,
            compared_within=(STRATUM, self.strata) if self.strata else None,
            refusal=None if self.entry is None else self._check_entries(self.entry, terms, views),
        )

    def _check_entries(self, entry: str, terms: EncodedFormula, views: Views) -> str | None:
        """Raise if late entry leaves no fit. A fault of the gold times is returned instead.

        A study tries its model on made-up labels, whose times are in no order.
        """
        if is_duration(views.table[entry]) != is_duration(views.table[self.time]):
            raise InputError(f"Give both {entry!r} and {self.time!r} as numbers, or as durations.")
        rows, is_cheap = terms.cheap | terms.gold, not {TIME, ENTRY} & terms.gold.keys()
        slack = TIED_WITHIN * rows[TIME].mean()
        if (wrong := (rows[ENTRY] + slack >= rows[TIME]) & (views.labelled | is_cheap)).any():
            fault = (
                f"The entry {entry!r} is not before the exit {self.time!r} in rows "
                f"{views.table.rows(wrong)}, so they are never at risk. Correct or drop them. Both "
                "times count from the same origin."
            )
            if is_cheap:
                raise InputError(fault)
            return fault
        _refuse_functions_of_time(terms, views.labelled, slack)
        return None


def _refuse_functions_of_time(terms: EncodedFormula, labelled: np.ndarray, slack: float) -> None:
    """Raise if a term is constant in every risk set, where rounding would pass for information."""
    rows = pd.DataFrame(
        {n: v[labelled] for n, v in (terms.cheap | terms.gold).items() if v.ndim == 1}
    )
    linked, count = np.full(len(rows), -1), 0  # rows that share risk sets, directly or in a chain
    for _, own in rows.groupby(STRATUM) if STRATUM in rows else [(0, rows)]:
        events = np.unique(own[TIME][own[OUTCOME] > 0])
        first, end = (np.searchsorted(events, own[n] + slack, "right") for n in (ENTRY, TIME))
        first, end, places = (each[first < end] for each in (first, end, own.index))
        starts, stops = (np.bincount(each, minlength=len(events)) for each in (first, end - 1))
        opens = np.cumsum(starts - stops) == starts - stops  # no row spans the gap before it
        linked[places], count = count + np.cumsum(opens)[first], count + len(events)
    if not (at_risk := linked >= 0).any():
        return
    whole = pd.DataFrame(terms.matrix(labelled)[at_risk])
    left = whole - whole.groupby(linked[at_risk]).transform("mean")
    if term := terms.without_information(whole.to_numpy(), left.to_numpy()):
        raise FitError(
            f"Beside the earlier terms, {term} is the same for all labelled rows at risk at any "
            "one time, so the baseline hazard absorbs it. Drop it. A function of time can enter "
            "only in a product, as in x:late."
        )


def _exits(factor: Factor, views: Views) -> Coded:
    """The times to the event or to censoring, checked not to be negative."""
    coded = _times(factor, views)
    known = coded.cheap if coded.gold is None else np.where(views.labelled, coded.gold, 0)
    if (known < 0).any():
        raise InputError(
            f"The time {factor.expr!r} is negative in rows {views.table.rows(known < 0)}."
        )
    return coded


def _times(factor: Factor, views: Views) -> Coded:
    """A column of times as numbers."""
    if is_time(column := views.table[factor.expr]) and column.categories.dtype.kind == "M":
        raise InputError(f"The time {factor.expr!r} holds dates. Give the time since an origin.")
    if is_duration(column):  # only the order of the times counts, so any unit will do
        cheap, gold = dict(views.cheap), dict(views.gold)
        for side in (cheap, gold):
            if factor.expr in side and is_duration(durations := side[factor.expr]):
                side[factor.expr] = in_days(durations)
        views = replace(views, cheap=cheap, gold=gold)
    evaluated = evaluate_factor(factor, views)
    if evaluated.levels is not None:
        words = listed(map(repr, evaluated.levels.levels), 3)
        raise InputError(f"The time {factor.expr!r} must be a number, but holds {words}.")
    return evaluated.code(False)


def _strata(factor: Factor, views: Views) -> Coded:
    if factor.expr in views.gold:
        raise InputError(f"The strata {factor.expr!r} must be a cheap column, known for every row.")
    evaluated = evaluate_factor(factor, views)
    return Coded([factor.expr], np.asarray(evaluated.cheap, float).reshape(-1), None)


_READERS = {TIME: _exits, ENTRY: _times, STRATUM: _strata}


def cox(
    terms: str, time: str, event: str, strata: str | None = None, *, entry: str | None = None
) -> CoxModel:
    """Cox's proportional hazards model, with Efron's ties. The parameters are log hazard ratios.

    Args:
        terms: the right-hand side of a formula, such as "x + C(stage)".
        time: the column of times to the event or to censoring, as numbers or durations.
        event: the column that is 1 for an event and 0 for censoring. Its proxy may be a
            probability. For other codes, compare the column with one, as in "status == 'Dead'".
        strata: a cheap column whose levels each have their own baseline hazard.
        entry: the column of times at which rows came under observation, on the scale of `time`. A
            row is at risk after its entry, and up to and including its time.

    Any of the covariates, the times and the event may be gold. For covariates that change in time,
    give each person one row for each period, from `entry` to `time`, and fit with the person as
    `cluster`.

    The terms may have offsets, and there is no intercept. A study's labels of the time must be
    numbers. Times within a billionth of their mean are tied, and ties are weighted as in R's
    survival package. Each evaluation sorts the N rows, and so takes time of order N log N. These
    `strata` are not those of `fit`, which say how the labels were drawn.
    """
    if not isinstance(terms, str) or "~" in terms.strip().removeprefix("~"):
        raise InputError(
            f'Give cox the covariates alone, as in cox("x + z", "time", "event"), not {terms!r}.'
        )
    if "strata(" in terms:
        raise InputError('Name the strata apart, as in cox("x", "t", "d", strata="centre").')
    compared = _COMPARISON.fullmatch(event) if isinstance(event, str) else None
    outcome = "I(`{}` {} {})".format(*compared.groups()) if compared else quoted(event)
    formula = f"{outcome} ~ {terms.strip().removeprefix('~').strip()}"
    return CoxModel("cox", formula, time=time, strata=strata, entry=entry)
