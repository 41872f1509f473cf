"""Whether a fit shows that a requirement holds, shows that it does not, or leaves it undecided."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, counted, unknown_name
from ..messages import option
from ..models.parameters import Layout
from ..precision import labels_to_narrow
from .estimates import Estimates
from .fit import FitResult
from .parts import Part
from .report import plain

Outcome: TypeAlias = Literal["shown", "shown false", "undecided"]

# --------------------------------------------------------------------------------------------------
# Read a requirement. Names may hold any sign, as gpt-4 and I(x > 1) do, so they are matched whole.

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?%?"
_RELATION = re.compile(r"\s*(>=|<=|≥|≤|>|<)")
_SIGN = re.compile(r"\s*([-+−]?)\s*")
_FACTOR = re.compile(rf"({_NUMBER})\s*\*\s*")
_CONSTANT = re.compile(rf"({_NUMBER})(?![\w`])")
_CHANGE = re.compile(r"change\((.*)\)\s*(>=|<=|≥|≤|>|<)([^()]*)")
_EXAMPLES = '"ok >= 0.8", "new - old >= -0.02" or "change(ok) >= -0.02"'


class Requirement(NamedTuple):
    """That a weighted sum of parameters, or its change, is at least or at most a bound."""

    text: str
    weights: dict[str, float]
    bound: float
    sign: int  # 1 for "at least", and -1 for "at most"
    is_change: bool

    @classmethod
    def read(cls, text: str, names: Sequence[str]) -> "Requirement":
        if not isinstance(text, str):
            raise InputError(f"A requirement is text, such as {_EXAMPLES}.")
        change = _CHANGE.fullmatch(text.strip())
        rest = " ".join(change.groups()) if change else text.strip()
        weights, constant, rest = _sum(rest, names, text)
        if not (relation := _RELATION.match(rest)):
            raise InputError(f"The requirement {text!r} needs >= or <=, as in {_EXAMPLES}.")
        others, bound, rest = _sum(rest[relation.end() :], names, text)
        weights = {n: weights.get(n, 0) - others.get(n, 0) for n in weights | others}
        if rest.strip() or not any(weights.values()) or not math.isfinite(bound - constant):
            raise InputError(f"Cannot read the requirement {text!r}. Write it as {_EXAMPLES}.")
        sign = 1 if relation[1][0] in ">≥" else -1
        if all(weight <= 0 for weight in weights.values()):  # as in 0.8 <= ok
            weights, bound, constant, sign = (
                {n: -w for n, w in weights.items()},
                constant,
                bound,
                -sign,
            )
        return cls(text.strip(), weights, bound - constant, sign, bool(change))


def _sum(text: str, names: Sequence[str], whole: str) -> tuple[dict[str, float], float, str]:
    """The weights and the constant of the sum with which the text begins, and what follows it."""
    weights: dict[str, float] = {}
    constant, is_first = 0.0, True
    while (sign := _SIGN.match(text)) and (is_first or sign[1]):
        text, weight, is_first = text[sign.end() :], -1.0 if sign[1] in ("-", "−") else 1.0, False
        if factor := _FACTOR.match(text):
            text, weight = text[factor.end() :], weight * _value(factor[1])
        quoted = re.match("`([^`]*)`", text)
        if not quoted and (number := _CONSTANT.match(text)) and not _named(text, names, number):
            text, constant = text[number.end() :], constant + weight * _value(number[1])
            continue
        name = quoted[1] if quoted else _named(text, names)
        if name not in names:
            if not (word := name or re.split(r"[\s<>=≥≤]", text)[0]):
                raise InputError(f"Cannot read the requirement {whole!r}. Write it as {_EXAMPLES}.")
            error = unknown_name(f"parameter in {whole!r}:", word, names)
            raise InputError(f"{error} A name that is a number needs backticks.")
        text = text[quoted.end() if quoted else len(name) :]
        weights[name] = weights.get(name, 0) + weight
    return weights, constant, text


def _named(text: str, names: Sequence[str], number: re.Match[str] | None = None) -> str:
    """The longest name with which the text begins, if it is longer than any `number` there."""
    found = [n for n in names if re.match(rf"{re.escape(n)}(?![\w.\[:])", text)]
    longest = max(found, key=len, default="")
    return longest if number is None or len(longest) > number.end() else ""


def _value(number: str) -> float:
    return float(number[:-1]) / 100 if number.endswith("%") else float(number)


# --------------------------------------------------------------------------------------------------
# Decide.


@dataclass(frozen=True)
class Verdict:
    """What a fit shows of one requirement.

    Attributes:
        requirement: as it was written.
        outcome: "shown", "shown false" or "undecided".
        estimate: of the parameters' sum, which the requirement compares with its bound.
        lower: its one-sided lower confidence bound.
        upper: its one-sided upper confidence bound.
        sequential: whether those hold at every wave at once.
        labels_needed: if chance alone leaves it undecided, about how many more labels would decide
            it, should the estimate stay where it is. It is infinite if no number would.
        reason: the grounds for the outcome, in words.
    """

    requirement: str
    outcome: Outcome
    estimate: float
    lower: float
    upper: float
    sequential: bool
    labels_needed: float | None
    reason: str

    def __str__(self) -> str:
        return f"{self.outcome.upper()}: {self.requirement}. {self.reason}"


@dataclass(frozen=True, repr=False)
class Gate:
    """The verdicts on some requirements. It is true only if all are shown.

    Attributes:
        verdicts: one for each requirement.
    """

    verdicts: tuple[Verdict, ...]

    @property
    def outcome(self) -> Outcome:
        """The worst of the outcomes: "shown false", then "undecided", then "shown"."""
        worst_first: tuple[Outcome, ...] = ("shown false", "undecided", "shown")
        return min((verdict.outcome for verdict in self.verdicts), key=worst_first.index)

    def __bool__(self) -> bool:
        return self.outcome == "shown"

    def __repr__(self) -> str:
        return "\n".join(map(str, self.verdicts))


def decide(parts: Sequence[Part], texts: Sequence[str], alpha: float, sequential: bool) -> Gate:
    """The verdict on each requirement, from the first of the `parts` that has its parameters."""
    if not texts:
        raise InputError(f"Give a requirement, such as {_EXAMPLES}.")
    if alpha >= 0.5:
        raise InputError("A gate needs an alpha below 0.5, or it could show both sides at once.")
    if parts[0].fit.interim and not sequential:
        raise InputError(
            "The study has waves to come, and a gate that is tried after each would pass too "
            f"often. Finish the study, or use {option('sequential', True)}."
        )
    names = [name for part in parts for name in _names(part.fit.layout)]
    verdicts = []
    for requirement in [Requirement.read(text, names) for text in texts]:
        used = set(requirement.weights)
        part = next((part for part in parts if used <= set(_names(part.fit.layout))), None)
        if part is None:
            raise InputError(f"{requirement.text!r} mixes the overall value with a group's.")
        verdicts.append(_Trial(requirement, part, alpha, len(texts), sequential).verdict())
    return Gate(tuple(verdicts))


def _names(layout: Layout) -> list[str]:
    return [*layout.names, *filter(None, [layout.reference])]


class _Trial:
    """One requirement on one fit.

    A gate passes only if each of its `count` requirements is shown, so each can use all of alpha.
    It fails if any is shown false, so those tests share alpha.
    """

    def __init__(
        self, requirement: Requirement, part: Part, alpha: float, count: int, sequential: bool
    ) -> None:
        if requirement.is_change and part.earlier is None:
            raise InputError(f"{requirement.text!r} needs an earlier study: {option('against')}.")
        self.requirement, self.fit = requirement, part.fit
        # Further labels go to the whole table, and a subgroup gets only its share of them.
        self.dilution = max(part.study_labels / part.fit.diagnostics.labels, 1)
        self.earlier = part.earlier if requirement.is_change else None
        if self.earlier is not None and self.earlier.interim:
            raise InputError("The earlier study has waves to come. Finish it to gate on a change.")
        self.alphas = {1: alpha, -1: alpha / count}  # for showing it true, and false
        # People extend a study because its gate was undecided, which is a second look.
        self.is_extended = part.fit._looks is not None and part.fit._looks.is_extended
        self.sequential = sequential or self.is_extended
        self.own = self.quantity = self._sum_in(part.fit)
        if self.earlier is None:
            self._check_range(has_earlier=part.earlier is not None)
        else:
            self.quantity = self.own.minus(self._sum_in(self.earlier))
        self.estimate = float(self.quantity.params.iloc[0])

    def _sum_in(self, fit: FitResult) -> Estimates:
        return fit._along(fit.layout.contrast(self.requirement.weights)[None], ("value",))

    def _check_range(self, *, has_earlier: bool) -> None:
        """Refuse a bound that no value could miss or meet, as when a margin meant a change."""
        (name, weight), *others = self.requirement.weights.items()
        if others or weight != 1 or self.fit._calibrated is None:
            return
        low, high = np.asarray(self.fit._calibrated.terms.limits)[:, self.fit.layout.position(name)]
        if not low < self.requirement.bound < high:
            hint = f"For its change, write change({name})." if has_earlier else ""
            raise InputError(
                f"{name} lies between {low:g} and {high:g} whatever the labels, so "
                f"{self.requirement.text!r} tests nothing. {hint}".strip()
            )

    def _end(self, side: int) -> float:
        """The bound that would show the requirement true (side 1) or false (side -1)."""
        is_lower = side * self.requirement.sign > 0
        alternative = "larger" if is_lower else "smaller"
        ends = self.quantity.conf_int(
            self.alphas[side], alternative=alternative, sequential=self.sequential
        )
        return float(ends.iloc[0, int(not is_lower)])

    def verdict(self) -> Verdict:
        requirement, ends = self.requirement, {side: self._end(side) for side in (1, -1)}
        side = 1 if requirement.sign * (self.estimate - requirement.bound) >= 0 else -1
        is_clear = side * requirement.sign * (ends[side] - requirement.bound) > 0
        lower, upper = sorted(ends.values())
        shown = plain.rounded([self.estimate, ends[side]], (upper - lower) / 10)
        kind = f"{100 * (1 - self.alphas[side]):.4g}% {'sequential ' * self.sequential}"
        sentences = [
            f"The estimate is {shown[0]}, and its one-sided {kind}"
            f"{'lower' if side * requirement.sign > 0 else 'upper'} bound is {shown[1]}."
        ]
        obstacles, needed = list(self._obstacles(side)), None
        outcome: Outcome = "undecided"
        if is_clear and not obstacles:
            outcome = "shown" if side > 0 else "shown false"
        elif not obstacles:
            needed = self._labels_needed(side)
            sentences.append(self._advice(needed, side))
        if self.is_extended:
            sentences.append("The bound is sequential because the study was extended.")
        if lost := sum(fit.diagnostics.unmeasurable for fit in (self.fit, self.earlier) if fit):
            units = counted(lost, "cluster" if self.fit.diagnostics.clustered else "row")
            sentences.append(f"It takes {units} that got no label to be like the others.")
        reason = " ".join([*sentences, *obstacles])
        return Verdict(
            requirement.text, outcome, self.estimate, lower, upper, self.sequential, needed, reason
        )

    def _obstacles(self, side: int) -> Iterator[str]:
        """Why the bound cannot decide, wherever it lies."""
        if self.quantity._doubted is not None and self.quantity._doubted.any():
            yield "The fit warns that this bound may not hold, so it decides nothing."
        direction = side * self.requirement.sign
        worst = self.estimate + self._worst_shift(self.fit, -direction)
        worst -= self._worst_shift(self.earlier, direction) if self.earlier else 0
        if direction * (worst - self.requirement.bound) < 0:
            yield (
                f"Those alone could move the estimate to {plain.number(worst)}, on the other side. "
                "Label them to decide."
            )

    def _worst_shift(self, fit: FitResult, direction: int) -> float:
        """How far the unmeasurable rows could move the fit's sum up (1) or down (-1), if known."""
        if fit.worst_case is None:
            return 0.0
        row = fit.layout.contrast(self.requirement.weights)
        ends = np.where(direction * row > 0, fit.worst_case.highest, fit.worst_case.lowest)
        return float(row @ (ends - fit.params.to_numpy()))

    def _labels_needed(self, side: int) -> float | None:
        """How many more labels would decide the requirement, if the estimate stayed."""
        looks, facts = self.fit._looks, self.fit.diagnostics
        direction = side * self.requirement.sign
        gap, end = abs(self.estimate - self.requirement.bound), int(direction < 0)
        needed: float = facts.labels
        for _ in range(3):  # the next look's level depends a little on its size
            tail = self.alphas[side]
            if looks is not None:
                more = needed * looks.labels[-1] / facts.labels  # a budget may be in minutes
                tail = (looks if self.fit.interim else looks.extended(more)).tail(tail, 1)
            reach = abs(self.own._uncertainty.quantiles(tail)[end, 0] - self.own.params.iloc[0])
            room = gap**2
            if self.earlier is not None:
                fixed = self._sum_in(self.earlier)
                room -= (fixed._uncertainty.quantiles(tail)[1 - end, 0] - fixed.params.iloc[0]) ** 2
            if not 0 < reach < math.inf:
                return None
            floor = float(self.own._floors(facts.units, facts.finite)[0])
            needed = labels_to_narrow(room / reach**2, floor, facts.labels, facts.units)
            if math.isinf(needed):
                return needed
            needed = max(math.ceil(self.dilution * needed), 1)
        return needed

    def _advice(self, needed: float | None, side: int) -> str:
        noun = "labelled clusters" if self.fit.diagnostics.clustered else "labels"
        if needed is None:
            return f"There are too few {noun} to say how many would decide it."
        if math.isinf(needed):
            return f"At this estimate, no number of further {noun} for this table would decide it."
        return (
            f"If the estimate stays there, about {plain.about(needed)} more {noun} would show it"
            f"{'' if side > 0 else ' false'}."
        )
