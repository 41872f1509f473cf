"""Cox's proportional hazards model."""

import re
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor
from jax import Array, lax

from ..catalogue import cox_arguments
from ..core import JointObjective
from ..core.objective import COUNTS_ABOVE
from ..core.rows import Columns
from ..errors import FitError, InputError, listed
from ..formulas.factors import Coded, evaluate_factor
from ..formulas.terms import Sides, encode_terms
from ..tables import Views
from ..tables.proxies import in_days, is_duration
from ..tables.reader import is_time
from .base import BUILT_IN, MORE_LABELS, Encoded, Remedies, Wording
from .builtin import FormulaModel, quoted
from .families import OUTCOME, LinearPredictor
from .outcomes import encode_outcome, encoded_terms

# --------------------------------------------------------------------------------------------------
# Cox's (1972) weighted partial likelihood with Efron's (1977) ties, from one sort.

# Times this close, as a share of their mean, are tied: a difference of dates is seldom exact.
TIED_WITHIN = 1e-9


def partial_loss(
    predictor: Array, time: Array, event: Array, stratum: Array | None, weights: Array
) -> Array:
    """Minus the log partial likelihood. `event` may be a probability.

    As in R's survival package, the k-th of d tied events has their mean weight, and k/d of their
    risk taken out of its risk set.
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

    def within(start: Array, values: Array) -> Array:
        return jax.ops.segment_sum(values, start, count, indices_are_sorted=True)[start]

    def at_risk(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, tie, count, indices_are_sorted=True)
        running = jnp.cumsum(sums)
        return running[tie] if first is None else running[tie] - (running - sums)[first]

    counts = weights > COUNTS_ABOVE
    # Only differences within a risk set count. Taken first, they leave no rounding error to be
    # mistaken for information on a term that has none.
    start = jnp.zeros_like(place) if first is None else first
    latest = jax.ops.segment_min(jnp.where(counts, place, count - 1), start, count)[start]
    last_tie = jax.ops.segment_max(jnp.where(event > 0, tie, -1), start, count)[start]
    predictor = jnp.where(tie <= last_tie, predictor - predictor[latest], 0.0)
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


# --------------------------------------------------------------------------------------------------
# The model on a table: its times, events and strata.

TIME, STRATUM = "~time", "~stratum"
_COMPARISON = re.compile(r"""\s*`?([^`~]+?)`?\s*([=!]=)\s*('[^'~]*'|"[^"~]*"|-?\d+)\s*""")


@dataclass(frozen=True)
class PartialLoss:
    """Minus Cox's log partial likelihood, as the loss of a `JointObjective`."""

    predictor: LinearPredictor

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        risks = jax.vmap(self.predictor, (None, 0))(theta, columns)
        return partial_loss(risks, columns[TIME], columns[OUTCOME], columns.get(STRATUM), weights)


@dataclass(frozen=True, repr=False)
class CoxModel(FormulaModel):
    """The model that `cox` returns. Its formula's outcome is the event."""

    _: KW_ONLY
    time: str
    strata: str | None = None

    families: ClassVar[tuple[str, ...]] = ("cox",)

    def __post_init__(self) -> None:
        super().__post_init__()
        for factor in self.sides.others:
            quoted(factor.expr)  # which refuses all but a column's name

    @property
    def sides(self) -> Sides:
        names = [self.time] if self.strata is None else [self.time, self.strata]
        others = tuple(Factor(name, eval_method="lookup") for name in names)
        return super().sides._replace(others=others)

    @property
    def terms(self) -> str:
        """The covariates, as `cox` takes them."""
        return cox_arguments(self.formula)[0]

    @property
    def event(self) -> str:
        """The event's column, or the comparison that tells an event, as `cox` takes it."""
        return cox_arguments(self.formula)[1]

    def __repr__(self) -> str:
        columns, strata = f"time={self.time!r}, event={self.event!r}", self.strata
        return f"cox({self.terms!r}, {columns}{f', strata={strata!r}' if strata else ''})"

    def spec(self) -> dict[str, object]:
        return super().spec() | {"time": self.time, "strata": self.strata}

    @property
    def remedies(self) -> Remedies:
        cause = "some level of these terms has no event, or all of them"
        return BUILT_IN._replace(separation=f"{cause}. {MORE_LABELS}")

    def wording(self) -> Wording:
        subject = f"the log hazard ratios of a Cox model of {self.event}"
        strata = f", stratified by {self.strata}" if self.strata else ""
        specification = f"{self._terms_in_words()}, with time measured by {self.time}{strata}"
        return Wording(subject, ratio="hazard ratio", specification=specification)

    def encode(self, views: Views) -> Encoded:
        sides = self.sides
        response = encode_outcome("cox", sides.outcome, views)
        terms = encode_terms(sides, views, absorbs_intercept=True)
        if not terms.names:
            raise FitError(f"No term of {self!r} has a coefficient. {' '.join(terms.notes)}")
        terms.add(OUTCOME, sides.outcome, response.coded)
        terms.add(TIME, sides.others[0], _times(sides.others[0], views))
        for factor in sides.others[1:]:
            terms.add(STRATUM, factor, _strata(factor, views))
        predictor = LinearPredictor(tuple(terms.products), sides.offset_entries)
        objective = JointObjective(PartialLoss(predictor), len(terms.names))
        encoded = encoded_terms(objective, terms.names, terms, response)
        return replace(encoded, compared_within=(STRATUM, self.strata) if self.strata else None)


def _times(factor: Factor, views: Views) -> Coded:
    """The times to the event or to censoring, as numbers that are checked not to be negative."""
    if is_time(column := views.table[factor.expr]) and column.categories.dtype.kind == "M":
        raise InputError(f"The time {factor.expr!r} holds dates. Give the time since entry.")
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
    coded = evaluated.code(False)
    known = coded.cheap if coded.gold is None else np.where(views.labelled, coded.gold, 0)
    if (known < 0).any():
        raise InputError(
            f"The time {factor.expr!r} is negative in rows {views.table.rows(known < 0)}."
        )
    return coded


def _strata(factor: Factor, views: Views) -> Coded:
    if factor.expr in views.gold:
        raise InputError(f"The strata {factor.expr!r} must be a cheap column, known for every row.")
    evaluated = evaluate_factor(factor, views)
    return Coded([factor.expr], np.asarray(evaluated.cheap, float).reshape(-1), None)


def cox(terms: str, time: str, event: str, strata: str | None = None) -> CoxModel:
    """Cox's proportional hazards model, with Efron's ties. The parameters are log hazard ratios.

    Args:
        terms: the right-hand side of a formula, such as "x + C(stage)".
        time: the column of times to the event or to censoring, as numbers or durations.
        event: the column that is 1 for an event and 0 for censoring. Its proxy may be a
            probability. For other codes, compare the column with one, as in "status == 'Dead'".
        strata: a cheap column whose levels each have their own baseline hazard.

    Any of the covariates, the time and the event may be gold.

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
    return CoxModel("cox", formula, time=time, strata=strata)
