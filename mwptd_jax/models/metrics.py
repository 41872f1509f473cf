"""A classifier's accuracy, precision, recall, specificity, F1 and plain or weighted kappa."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.objective import DistanceFrom, Ratios
from ..core.rows import Columns, Values
from ..errors import InputError, listed, unknown_name
from ..formulas.coding import Doubt
from ..messages import option
from ..tables import Views
from ..tables.views import IdleProxyError
from .base import ColumnModel, Encoded, Remedies, Wording, without_unset
from .classes import Classes, Key, one_class, traced_classes
from .families import OUTCOME
from .parameters import named_layout

METRICS = ("accuracy", "precision", "recall", "specificity", "f1", "kappa")
KAPPA_POWERS = {"linear": 1, "quadratic": 2}  # of the distance between two grades
_UNDEFINED_IF = {
    "precision": "no labelled row is predicted to be {}",
    "recall": "no labelled row is truly {}",
    "specificity": "every labelled row is truly {}",
    "f1": "no labelled row is {} in either column",
    "kappa": "every labelled row has one and the same class in both columns",
}


def _advice_on_one_class() -> str:
    return f"To score one class against the rest, name it with {option('positive')}."


class Fraction(NamedTuple):
    """One entry for each class that a metric averages over, or a single one."""

    numerator: Values
    denominator: Values


def fractions(truth: Values, predicted: Values, weights: Values) -> dict[str, Fraction]:
    """Each metric's numerator and denominator, from the weighted confusion counts.

    `truth` and `predicted` are (rows, classes) indicators, or (rows,) ones of the positive class.
    """
    is_binary = truth.ndim == 1
    truth, predicted = (each.reshape(len(weights), -1) for each in (truth, predicted))
    # True and false positives and negatives, for each class.
    tp, fn = weights @ (truth * predicted), weights @ (truth * (1 - predicted))
    fp, tn = weights @ ((1 - truth) * predicted), weights @ ((1 - truth) * (1 - predicted))
    wrong, wrong_by_chance = fn.sum(keepdims=True), ((tp + fn) @ (fn + tn))[None]
    if is_binary:  # the negative class has no column of its own
        wrong, wrong_by_chance = wrong + fp, wrong_by_chance + (fp + tn) * (tp + fp)
    total = weights.sum(keepdims=True)
    return {
        "accuracy": Fraction(total - wrong, total),
        "precision": Fraction(tp, tp + fp),
        "recall": Fraction(tp, tp + fn),
        "specificity": Fraction(tn, tn + fp),
        "f1": Fraction(2 * tp, 2 * tp + fn + fp),
        "kappa": Fraction(wrong_by_chance - wrong * total, wrong_by_chance),
    }


@dataclass(frozen=True)
class GradedKappa:
    """Cohen's (1968) kappa in which a disagreement costs a power of the grades' distance."""

    grades: tuple[float, ...]
    power: int

    def __call__(self, truth: Array, predicted: Array, weights: Array) -> Fraction:
        costs = jnp.abs(np.subtract.outer(self.grades, self.grades)) ** self.power
        cost = jnp.sum(truth @ costs * predicted, axis=1) @ weights * weights.sum()
        by_chance = (weights @ truth) @ costs @ (weights @ predicted)
        return Fraction((by_chance - cost)[None], by_chance[None])


@dataclass(frozen=True)
class Metrics:
    """The named metrics as a statistic of weighted rows, each averaged over its classes."""

    names: tuple[str, ...]
    predicted: str
    kappa: GradedKappa | None = None

    def _fractions(self, columns: Columns, weights: Array) -> dict[str, Fraction]:
        rows = columns[OUTCOME], columns[self.predicted], weights
        return fractions(*rows) | ({"kappa": self.kappa(*rows)} if self.kappa else {})

    def __call__(self, columns: Columns, weights: Array) -> Array:
        parts = self._fractions(columns, weights)
        return jnp.stack([jnp.mean(jnp.divide(*parts[name])) for name in self.names])


@dataclass(frozen=True)
class LogDenominators(Metrics):
    """The mean log of each metric's denominators, as `Ratios` takes it."""

    def __call__(self, columns: Columns, weights: Array) -> Array:
        parts = self._fractions(columns, weights)
        logs = {name: jnp.mean(jnp.log(parts[name].denominator)) for name in self.names}
        # Kappa's is a product of two sums.
        return jnp.stack([log / 2 if name == "kappa" else log for name, log in logs.items()])


@dataclass(frozen=True, repr=False)
class Classification(ColumnModel):
    """The model that `classification` returns."""

    truth: str
    predicted: str
    positive: str | float | None = None
    kappa: str | None = None

    def __post_init__(self) -> None:
        self.check_names(self.truth, self.predicted)
        object.__setattr__(self, "positive", one_class(self.positive))
        if self.kappa not in (None, *KAPPA_POWERS):
            raise unknown_name("kappa", self.kappa, KAPPA_POWERS)
        if self.kappa and self.positive is not None:
            raise InputError(
                f"A weighted kappa is over all grades, but {option('positive')} makes two classes "
                "of them. Give one or the other."
            )

    def __repr__(self) -> str:
        chosen = "" if self.positive is None else f", positive={self.positive!r}"
        chosen += f", kappa={self.kappa!r}" if self.kappa else ""
        return f"classification({self.truth!r}, {self.predicted!r}{chosen})"

    def named_columns(self) -> list[str]:
        return [self.truth, self.predicted]

    def spec(self) -> dict[str, object]:
        return {"family": "classification", **without_unset(asdict(self), "kappa")}

    @property
    def remedies(self) -> Remedies:
        return Remedies(no_convergence="Label more rows of the rare classes, or merge those")

    def wording(self) -> Wording:
        subject = f"how well {self.predicted} agrees with {self.truth}"
        subject += f", with {self.kappa} weights in kappa" if self.kappa else ""
        return Wording(subject, tests_zero=False, best_known_first=True)

    def encode(self, views: Views) -> Encoded:
        classes = Classes(views, (self.truth, self.predicted))
        coding, averaged, note = self._coding(classes)
        kappa, of_kappa = self._graded_kappa(classes)
        entries = {OUTCOME: self.truth, self.predicted: self.predicted}
        coded = {entry: classes.coded(name, coding) for entry, name in entries.items()}
        cheap = {entry: values for entry, (values, _) in coded.items()}
        gold = {entry: values for entry, (_, values) in coded.items() if values is not None}
        undefined = _undefined([(cheap | gold)[e][views.labelled] for e in entries], averaged)
        names = tuple(name for name in METRICS if name not in undefined)
        if views.proxies:
            # Either way the proxy's own metrics could correct nothing, but it can still predict.
            if np.array_equal(cheap[OUTCOME], cheap[self.predicted]):
                raise IdleProxyError("would make the classifier faultless")
            if _undefined(list(cheap.values()), averaged).keys() - undefined.keys():
                raise IdleProxyError("would leave a metric undefined")
        # One stray answer, such as "unsure", is a class, and can spoil the average over all.
        advice = f" {_advice_on_one_class()}" if len(averaged) > 1 else ""
        lowest = tuple(-1.0 if name == "kappa" else 0.0 for name in names)
        beside_kappa = tuple(name for name in names if self.kappa and name != "kappa")
        objective = Ratios(
            DistanceFrom(Metrics(names, self.predicted, kappa)),
            len(names),
            ranges=(lowest, (1.0,) * len(names)),
            log_denominators=LogDenominators(names, self.predicted, kappa),
        )
        return Encoded(
            objective,
            named_layout(names, ancillary=beside_kappa, undefined=tuple(undefined.items())),
            np.zeros(len(names)),
            cheap,
            gold,
            partial(_traced, entries, coding),
            notes=[note, *of_kappa],
            doubts=tuple(
                Doubt(tuple(views.gold), f"{why} It is left out.{advice}")
                for why in undefined.values()
            ),
        )

    def _graded_kappa(self, classes: Classes) -> tuple[GradedKappa | None, list[str]]:
        """The weighted kappa and a note on it. With two classes, weights change nothing."""
        if self.kappa is None or len(classes.names) <= 2:
            return None, []
        grades = classes.grades((self.truth, self.predicted))
        in_order = sorted(zip(grades, map(repr, classes.names.values()), strict=True))
        scale = listed((n if n == f"{g:g}" else f"{n} = {g:g}" for g, n in in_order), 12)
        note = f"Kappa has {self.kappa} weights on the distances between the grades {scale}."
        return GradedKappa(tuple(grades), KAPPA_POWERS[self.kappa]), [note]

    def _coding(self, classes: Classes) -> tuple[dict[Key, np.ndarray], list[object], str]:
        """Each class's entry, the classes that metrics are taken for, and that in words."""
        names = classes.names
        if set(names) <= {0.0, 1.0}:
            names = classes.names = {0.0: 0, 1.0: 1} | names
        if self.positive is None and len(names) > 2:
            note = (
                f"Precision, recall, specificity and f1 are macro averages over {len(names)} "
                f"classes: {listed(map(repr, names.values()), 12)}. {_advice_on_one_class()}"
            )
            return dict(zip(names, np.eye(len(names)), strict=True)), list(names.values()), note
        positive = list(names)[-1] if self.positive is None else classes.find(self.positive)
        if positive is None:
            raise InputError(
                f"The positive class {self.positive!r} is in neither column. The classes are "
                f"{listed(map(repr, names.values()), 12)}."
            )
        note = f"The positive class is {names[positive]!r}"
        if len(names) > 2:
            note += ", and all others count as one"
        elif self.positive is None and set(names) != {0.0, 1.0}:
            note += f"; choose the other with {option('positive')}"
        return (
            {key: np.array(1.0 * (key == positive)) for key in names},
            [names[positive]],
            f"{note}.",
        )


def _undefined(pair: list[np.ndarray], classes: list[object]) -> dict[str, str]:
    """The metrics that would be 0 / 0, each with the reason."""
    found = {}
    for name, (_, denominator) in fractions(pair[0], pair[1], np.ones(len(pair[0]))).items():
        if not denominator.all():
            empty = listed(repr(classes[k]) for k in np.flatnonzero(denominator == 0))
            found[name] = f"The {name} is undefined, as {_UNDEFINED_IF[name].format(empty)}."
    return found


def _traced(
    entries: Mapping[str, str], coding: Mapping[Key, np.ndarray], columns: Columns
) -> Columns:
    """The entries of a population function's columns, in which classes are numbers."""
    return {entry: traced_classes(coding, columns[name]) for entry, name in entries.items()}


def classification(
    truth: str, predicted: str, positive: str | float | None = None, *, kappa: str | None = None
) -> Classification:
    """A classifier's `accuracy`, `precision`, `recall`, `specificity`, `f1` and `kappa`.

    Args:
        truth: the column of true classes, as numbers or words.
        predicted: the column of the classifier's answers.
        positive: the class to score against the rest. With two classes it is by default 1 or yes,
            or else the second. With more, the default is the macro average over all.
        kappa: "linear" or "quadratic" counts a disagreement by the distance between the two
            grades, or by its square. Numbers are their own grades. Words need an ordered category,
            or a study's `levels`, and are then one step apart. Kappa is then the default target.

    Either column may be gold. Its proxy may be a judge's verdict, a probability, or the other
    column. A metric that would be 0 / 0 is left out, with a warning that names it.

    One stray answer, such as "unsure", is a third class, and can make a metric 0 / 0; `positive`
    then restores it. The two columns may say yes and no in different words.
    """
    return Classification(truth, predicted, positive, kappa)
