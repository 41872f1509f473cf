"""A study's rules, and the turns that its course took, in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...design import Design
from ...errors import counted
from ...rules import Automatic, Knn, Proportional, Regressor, Stratified, Uniform
from . import plain

# --------------------------------------------------------------------------------------------------
# A wave's rule, which a study records as Python, in words.

UNIFORM = repr(Uniform())
BY_SCORE = "proportional to a score that the analyst supplied"


def favoured(rule: str) -> str:
    """Which rows a wave was more likely to draw."""
    if rule == UNIFORM:
        return "None: equal chances"
    if rule == "cost":
        return "Those that cost less to label"
    if rule.startswith("prior "):
        return "Those thought uncertain beforehand"
    if rule.startswith(Proportional.__name__):
        return "Those that the analyst's rule scored highly"
    if rule == "leverage":
        return "Those where an error matters most"
    return "Those likely to hold errors that matter"


def first_wave(design: Design, rule: str) -> str:
    """A sentence on how the first wave was drawn."""
    if design.prior is not None:
        return f"The first wave mixed uniform sampling with the prior uncertainty {design.prior}."
    if rule == UNIFORM:
        return "The first wave was uniform."
    if rule == "cost":
        return "The first wave's chances differed only by cost."
    if isinstance(design.rule, Proportional):
        return f"The first wave's chances were {BY_SCORE}."
    return "The first wave favoured the units in which an error would move the estimate most."


def later_waves(design: Design, rules: dict[int, str]) -> str:
    """A sentence on how the later waves were drawn. `rules` holds each one's rule by number."""
    uniform = [number for number, rule in rules.items() if rule == UNIFORM]
    if len(uniform) == len(rules):
        return "Later waves were uniform." if rules else ""
    if design.method == "efficient":
        text = (
            "Later waves gave a greater chance to the units whose labels, as predicted from the "
            "earlier waves, would reduce the estimate's variance most"
        )
    elif isinstance(design.rule, Proportional):
        text = f"Later waves' chances were {BY_SCORE}"
    else:
        text = (
            "Later waves followed the approximate greedy optimal rule of Kluger and Bates (2026), "
            f"estimated from earlier waves by {_regression(design.rule or Automatic())}"
        )
    which = f"wave {uniform[0]} was" if len(uniform) == 1 else f"waves {plain.series(uniform)} were"
    return f"{text}; but {which} uniform." if uniform else f"{text}."


def spending(design: Design) -> str:
    """A sentence on the budget, if it was not a number of labels."""
    if design.cost is None:
        return ""
    text = f"The budget was {design.budget:,g} in the units of {design.cost}"
    if not design.favours_cheap_units:
        return f"{text}."
    return f"{text}, and a unit's chance fell with the square root of that cost."


def _regression(rule: object) -> str:
    """How a rule estimates the errors, as a phrase."""
    if isinstance(rule, Automatic):
        return "ridge regressions of the gold values, discounted toward each unit's leverage"
    if isinstance(rule, Knn):
        columns = f" in {plain.series(rule.columns)}" if rule.columns else ""
        pooling = f", with a weight of {rule.pooling:g} on the overall mean" if rule.pooling else ""
        return f"the mean error of the {rule.k} nearest labelled units{columns}{pooling}"
    if isinstance(rule, Stratified):
        strata = (name if n is None else f"{name} (up to {n} groups)" for name, n in rule.bins)
        return f"the mean error within strata of {plain.series(strata)}"
    if isinstance(rule, Regressor):
        return f"a regression of the errors ({plain.class_name(rule.estimator)})"
    return "a regression of the errors that the analyst supplied"


# --------------------------------------------------------------------------------------------------
# A study's record, and the turns that its course took, in words.


class Review(NamedTuple):
    """What a study's record shows of how people labelled."""

    question: str | None = None
    people: int | None = None  # if each answer is known to be a team member's
    hidden: Sequence[str] = ()  # from before the first draw, and ever since
    proxies: Sequence[str] = ()
    agreement: Sequence[str] = ()  # sentences
    settled: int = 0  # disagreements
    unsettled: int = 0

    def sentences(self) -> Iterator[str]:
        """Who labelled, what they could see and how they agreed. Nothing is claimed unrecorded."""
        if self.people or self.question:
            who = counted(self.people, "labeller") if self.people else "labellers"
            asked = f", who answered the question “{self.question}”" if self.question else ""
            yield f"Labels were given by {who}{asked}{'' if asked[-2:-1] in tuple('?.!') else '.'}"
        noun = "proxy" if len(self.proxies) == 1 else "proxies"
        if self.proxies and set(self.proxies) <= set(self.hidden):
            yield (
                f"Labellers were blind to the {noun}: the rows that they were given left out "
                f"{plain.series(self.hidden)}."
            )
        elif self.proxies:
            yield f"The record does not show that labellers were blind to the {noun}."
        yield from self.agreement or ["The record holds no row that two people labelled."]
        if self.settled:
            verb = "was" if self.settled == 1 else "were"
            yield f"{counted(self.settled, 'disagreement')} {verb} settled before the analysis."
        if self.unsettled:
            verb = "remains" if self.unsettled == 1 else "remain"
            yield f"{counted(self.unsettled, 'disagreement')} {verb} unsettled."


class StudyRecord(NamedTuple):
    """What a study's report tells beyond its fit. With clusters, budgets count clusters."""

    design: Design  # as the study began
    waves: pd.DataFrame  # those that the fit uses
    history: pd.DataFrame
    probabilities: np.ndarray  # (rows, waves)
    weights: np.ndarray
    widths: pd.DataFrame | None  # after each wave, if they are to be drawn
    plans: Sequence[Sequence[float]]  # the waves' budgets as first planned, then each extension's
    kept: Sequence[int]  # how many waves of each plan stand; a stop gives up the others
    known: int  # units labelled before the study
    known_as: str | None
    goal: float | None  # the latest `stop_at_width`
    stopped: bool  # at that width, after the last of `waves`
    units: int | None = None  # in the whole table
    where: str | None = None  # the condition on the rows of the fit
    source: str | None = None  # that on the rows of the data file which make up the table
    review: Review = Review()
    is_compared: bool = False  # with an earlier study

    @property
    def planned_waves(self) -> int:
        return sum(self.kept)

    def plan_of(self, wave: int) -> int:
        """0 for a wave of the first plan, or else the number of its extension."""
        return int(np.searchsorted(np.cumsum(self.kept), wave))


def turns(study: StudyRecord, noun: str) -> Iterator[str]:
    """A sentence for each stop and extension up to the last wave in use, in their order."""
    used = len(study.waves)
    for number, (plan, kept) in enumerate(zip(study.plans, study.kept, strict=True)):
        before = sum(study.kept[:number])
        if before >= used:
            break
        if number:
            cost = study.design.cost
            amount = f"{sum(plan):,g} ({cost})" if cost else f"{sum(plan):,.0f} {noun}"
            yield (
                f"The study was extended beyond wave {before} by {amount} in "
                f"{counted(len(plan), 'wave')}."
            )
        if kept < len(plan) and before + kept < used:
            # Later goals replace earlier ones, so only the design's own is still known.
            goal = None if number else study.design.stop_at_width
            width = "" if goal is None else f" of {goal:g}"
            yield (
                f"The study stopped after wave {before + kept}, as its 95% interval had narrowed "
                f"to the planned width{width}."
            )
    if study.stopped:
        yield (
            f"The study stopped after wave {used}, as its 95% interval had narrowed to the planned "
            f"width of {study.goal:g}."
        )
    elif study.goal is not None and used == study.planned_waves:
        yield f"The budget ran out before the study could stop at a width of {study.goal:g}."
    elif study.goal is not None:
        yield f"The study is to stop once its 95% interval is at most {study.goal:g} wide."
