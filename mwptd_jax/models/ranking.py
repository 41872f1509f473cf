"""The area under the ROC curve: how well a score ranks positive rows above negative ones."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.objective import DistanceFrom, Ratios
from ..core.rows import Columns
from ..errors import FitError, InputError, listed
from ..formulas.expressions import require_scalars
from ..messages import option
from ..tables import Views
from ..tables.needs import meanings
from ..tables.views import IdleProxyError
from .base import ColumnModel, Encoded, Remedies, Wording
from .classes import Classes, Key, one_class, traced_classes
from .families import OUTCOME
from .parameters import named_layout

SCORE = "~score"


def area(columns: Columns, weights: Array) -> Array:
    """The weighted share of positive-negative pairs that are in order, from one sort.

    A tie counts half. The outcome may be the probability of being positive.
    """
    count = len(weights)
    place = jnp.arange(count, dtype=jnp.int32)
    scores, order = lax.sort(
        [lax.stop_gradient(columns[SCORE]), place], num_keys=1, is_stable=False
    )
    tie = jnp.cumsum(jnp.diff(scores, prepend=scores[:1]) > 0, dtype=jnp.int32)
    positives, negatives = (
        jax.ops.segment_sum((weights * share)[order], tie, count, indices_are_sorted=True)
        for share in (columns[OUTCOME], 1 - columns[OUTCOME])
    )
    in_order = positives @ (jnp.cumsum(negatives) - negatives / 2)
    return (in_order / (positives.sum() * negatives.sum()))[None]


def log_denominator(columns: Columns, weights: Array) -> Array:
    """The mean log of the two classes' weights, whose product is the number of pairs."""
    return jnp.log((weights @ columns[OUTCOME]) * (weights @ (1 - columns[OUTCOME])))[None] / 2


@dataclass(frozen=True, repr=False)
class Auc(ColumnModel):
    """The model that `auc` returns."""

    truth: str
    score: str
    positive: str | float | None = None

    def __post_init__(self) -> None:
        self.check_names(self.truth, self.score)
        object.__setattr__(self, "positive", one_class(self.positive))

    def __repr__(self) -> str:
        chosen = "" if self.positive is None else f", positive={self.positive!r}"
        return f"auc({self.truth!r}, {self.score!r}{chosen})"

    def named_columns(self) -> list[str]:
        return [self.truth, self.score]

    def spec(self) -> dict[str, object]:
        return {"family": "auc", **asdict(self)}

    @property
    def remedies(self) -> Remedies:
        return Remedies(no_convergence="Label more rows of the rarer class")

    def wording(self) -> Wording:
        subject = f"the area under the ROC curve of {self.score} for {self.truth}"
        return Wording(subject, tests_zero=False)

    def encode(self, views: Views) -> Encoded:
        classes = Classes(views, (self.truth, self.truth))
        positive = self._positive(classes)
        coding = {key: np.array(1.0 * (key == positive)) for key in classes.names}
        cheap, gold = self._scores(views)
        cheap[OUTCOME], labels = classes.coded(self.truth, coding)
        gold |= {} if labels is None else {OUTCOME: labels}
        if views.proxies and _is_in_perfect_order(cheap[OUTCOME], cheap[SCORE]):
            raise IdleProxyError("would leave the score no pair to get wrong")
        objective = Ratios(
            DistanceFrom(area), 1, ranges=((0.0,), (1.0,)), log_denominators=log_denominator
        )
        return Encoded(
            objective,
            named_layout(("auc",)),
            np.zeros(1),
            cheap,
            gold,
            partial(self._traced, coding),
            notes=[f"Higher scores are taken to mean {classes.names[positive]!r}."],
        )

    def _positive(self, classes: Classes) -> Key:
        """The class that should score higher. A wrong guess would turn the area round."""
        keys, shown = list(classes.names), listed(map(repr, classes.names.values()), 12)
        if len(keys) < 2:
            raise FitError(
                f"Every labelled row has one class, {shown}, in {self.truth!r}. An AUC compares "
                "two classes, so label more rows."
            )
        if self.positive is not None:
            if (found := classes.find(self.positive)) is None:
                raise FitError(
                    f"No labelled row has the positive class {self.positive!r}. The classes of "
                    f"{self.truth!r} are {shown}."
                )
            return found
        said = meanings(classes.names.values())
        if len(keys) > 2 or not all(isinstance(each, float) for each in said):
            raise InputError(
                f"{self.truth!r} has the classes {shown}. Name the one that should have the higher "
                f"scores with {option('positive')}."
            )
        return keys[int(np.argmax(said))]

    def _scores(self, views: Views) -> tuple[Columns, Columns]:
        """The score's entry on the cheap rows, and on the gold ones if it is expensive."""
        require_scalars(self.score, views)
        cheap, gold = (
            {SCORE: views.table.numbers(side[self.score], f"The score {self.score!r}")}
            if self.score in side
            else {}
            for side in (views.cheap, views.gold)
        )
        return cheap, gold

    def _traced(self, coding: Mapping[Key, np.ndarray], columns: Columns) -> Columns:
        return {OUTCOME: traced_classes(coding, columns[self.truth]), SCORE: columns[self.score]}


def _is_in_perfect_order(positive: np.ndarray, scores: np.ndarray) -> bool:
    """Whether no row that may be negative scores as high as one that may be positive."""
    return bool(
        scores[positive < 1].max(initial=-np.inf) < scores[positive > 0].min(initial=np.inf)
    )


def auc(truth: str, score: str, positive: str | float | None = None) -> Auc:
    """The area under the ROC curve: the chance that a positive row outscores a negative one.

    The one parameter is named `auc`. A tie counts half.

    Args:
        truth: the column of true classes. Its proxy may be a judge's verdict, a probability, or
            the score itself.
        score: a numeric column that is higher for positive rows. It may be gold too.
        positive: the class to score against the rest. By default it is 1, yes or pass, or the
            larger of two numbers.

    With every row labelled, the variance is that of DeLong, DeLong and Clarke-Pearson (1988), with
    each class's size as the divisor in place of one less. The time grows as N log N for N rows.
    """
    return Auc(truth, score, positive)
