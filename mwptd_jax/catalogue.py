"""What each built-in model is. Other code asks a model's `Family`, and never tests its name.

Nothing here loads JAX, so a study can check labels from its stored description of a model.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from .tables.needs import Need, meaning

Spec = Mapping[str, Any]  # a model in plain JSON values
CUSTOM = "custom"  # the family of a user's own loss
# How an outcome moves the parameters: all in one direction, or each as a linear predictor does.
Response = Literal["monotone", "linear"]

NO_OUTCOME = "_outcome"  # stands on the left of a formula of which only the terms are used

PERFECT_PREDICTION = "these terms predict the outcome perfectly, or all labels are the same"


class Constant(NamedTuple):
    """A number that a loss takes, which lies strictly between 0 and `most`."""

    name: str
    most: float
    condition: str


def _no_other_columns(spec: Spec) -> dict[str, Need]:
    return {}


def _formula(spec: Spec) -> str:
    return repr(spec["formula"])


class Family(NamedTuple):
    """The facts about one kind of model."""

    subject: str = ""  # follows "estimates of" in a report
    outcome: Need = Need("number")  # what it needs of its formula's outcome
    other_columns: Callable[[Spec], dict[str, Need]] = _no_other_columns  # and of those it names
    arguments: Callable[[Spec], str] = _formula  # as the user wrote them
    constant: Constant | None = None
    ratio: str | None = None  # the name of the exponential of a slope
    is_summary: bool = False  # of one column, perhaps by group; nobody asks whether it is zero
    has_margins: bool = True
    has_firth: bool = False
    has_level_predictors: bool = False  # one for each level of the outcome but the first
    outcome_is_event: bool = False
    is_quadratic: bool = False
    is_quantile: bool = False
    may_be_kinked: bool = False  # the data have to decide
    can_separate: bool = True  # else its loss grows without bound in every direction
    separation: str = PERFECT_PREDICTION  # what that means for this model
    response: Response | None = None  # known if it has worst-case bounds


def cox_arguments(formula: str) -> tuple[str, str]:
    """The terms and the event from which `cox` made a formula."""
    outcome, terms = _sides(formula)
    if outcome.startswith("I(`"):
        return terms, outcome[2:-1].replace("`", "", 2)
    return terms, outcome.strip("`")


def _sides(formula: str) -> tuple[str, str]:
    outcome, _, terms = formula.partition("~")
    return outcome.strip(), terms.strip()


def _summary_call(spec: Spec) -> str:
    outcome, terms = _sides(spec["formula"])
    by = terms.removeprefix("0 + C(`").removesuffix("`)")
    level = "" if spec.get("option") is None else f", {spec['option']}"
    return f"{outcome.strip('`')!r}{level}" + ("" if terms == "1" else f", by={by!r}")


def _cox_call(spec: Spec) -> str:
    terms, event = cox_arguments(spec["formula"])
    chosen = "".join(f", {name}={spec[name]!r}" for name in ("strata", "entry") if spec.get(name))
    return f"{terms!r}, time={spec['time']!r}, event={event!r}{chosen}"


def _times(spec: Spec) -> dict[str, Need]:
    """What a Cox model needs of its times of exit, and of any times of entry."""
    entry = {spec["entry"]: Need("number", "the entry of a Cox model")} if "entry" in spec else {}
    return {spec["time"]: Need("number", "the time of a Cox model", low=0)} | entry


def _classes(spec: Spec) -> dict[str, Need]:
    """What a classification needs of its true and its predicted column: the same classes."""
    pair = spec["truth"], spec["predicted"]
    return {
        one: Need("class", "the class of a row", like=other) for one, other in (pair, pair[::-1])
    }


def _truth_and_score(spec: Spec) -> dict[str, Need]:
    """What an AUC needs of its columns. The truth has two classes, unless another is named."""
    is_binary = spec["positive"] is None or meaning(spec["positive"]) in (0, 1)
    truth = Need("two classes", "the truth of an AUC", 0, 1) if is_binary else Need("class")
    return {spec["truth"]: truth, spec["score"]: Need("number", "the score of an AUC")}


def _votes(spec: Spec) -> dict[str, Need]:
    """What a Bradley-Terry model needs of its column of results: 1, 0, or 0.5 for a tie."""
    sides = spec["a"], spec["b"]
    return {
        spec["win"]: Need("number", "the result of a battle", 0, 1, (0.0, 0.5, 1.0), sides=sides)
    }


_LEVEL = Constant("q", 1, "lie strictly between 0 and 1")
FAMILIES = {
    "mean": Family(
        "the mean of {outcome}",
        Need("number or class"),
        arguments=_summary_call,
        is_summary=True,
        has_margins=False,
        is_quadratic=True,
        can_separate=False,
        response="monotone",
    ),
    "quantile": Family(
        "the {option:g} quantile of {outcome}",
        arguments=_summary_call,
        constant=_LEVEL,
        is_summary=True,
        has_margins=False,
        is_quantile=True,
        can_separate=False,
        response="monotone",
    ),
    "ols": Family(
        "the coefficients of a linear regression of {outcome}",
        is_quadratic=True,
        can_separate=False,
        response="linear",
    ),
    "logit": Family(
        "the log-odds coefficients of a logistic regression of {outcome}",
        Need("two classes", "the outcome of a logit", 0, 1),
        ratio="odds ratio",
        has_firth=True,
        response="linear",
    ),
    "poisson": Family(
        "the log-rate coefficients of a Poisson regression of {outcome}",
        Need("number", "the outcome of poisson", low=0, is_count=True),
        ratio="rate ratio",
        separation="some level of these terms has no event",
    ),
    "mnlogit": Family(
        "the log-odds coefficients of a multinomial regression of {outcome}",
        Need("class"),
        ratio="odds ratio",
        has_level_predictors=True,
    ),
    "huber": Family(
        "the coefficients of a robust regression of {outcome}",
        constant=Constant("delta", math.inf, "be a positive number"),
        may_be_kinked=True,  # in effect, when delta is tiny
        can_separate=False,
    ),
    "quantreg": Family(
        "the coefficients of a regression for the {option:g} quantile of {outcome}",
        constant=_LEVEL,
        is_quantile=True,
        can_separate=False,
    ),
    "ologit": Family(outcome=Need("class")),
    "cox": Family(
        outcome=Need("number", "the event of a Cox model", 0, 1, (0.0, 1.0)),
        other_columns=_times,
        arguments=_cox_call,
        has_margins=False,
        outcome_is_event=True,
    ),
    "classification": Family(
        other_columns=_classes,
        arguments=lambda spec: f"{spec['truth']!r}, {spec['predicted']!r}",
        has_margins=False,
    ),
    "auc": Family(
        other_columns=_truth_and_score,
        arguments=lambda spec: f"{spec['truth']!r}, {spec['score']!r}",
        has_margins=False,
    ),
    "bradley_terry": Family(
        other_columns=_votes,
        arguments=lambda spec: f"{spec['win']!r}, {spec['a']!r}, {spec['b']!r}",
        has_margins=False,
    ),
}
_UNLISTED = Family(has_margins=False)


def family_of(spec: Spec) -> Family:
    """The facts about a model's family. A user's own model gets defaults, and no margins."""
    return FAMILIES.get(spec.get("family", CUSTOM), _UNLISTED)


def formula_of(spec: Spec) -> str:
    """All that a model evaluates, as one formula; or nothing, if it only names columns."""
    controls = spec.get("controls")
    return spec.get("formula", "") if controls is None else f"{NO_OUTCOME} ~ {controls}"


def need_of(spec: Spec, column: str) -> Need:
    """What a model needs of a column's values."""
    family, formula = family_of(spec), formula_of(spec)
    if need := family.other_columns(spec).get(column):
        return need
    if formula and column == _sides(formula)[0].strip("`"):
        return family.outcome
    is_coded = re.search(rf"\bC\(\s*`?{re.escape(column)}`?\s*[,)]", formula)
    return Need("class" if is_coded else "any")


def call_of(spec: Spec) -> str:
    """A model as the user wrote it, without its optional arguments."""
    if spec["family"] == CUSTOM:
        return "a custom loss"
    return f"{spec['family']}({family_of(spec).arguments(spec)})"
