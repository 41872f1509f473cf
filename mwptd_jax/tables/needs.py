"""What a built-in model needs of a column's values.

It is read from the model's `spec`, so that labels can be checked without loading JAX.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

from .spellings import Meaning, meanings, share_won


class Need(NamedTuple):
    kind: Literal["any", "number", "number or class", "class", "two classes"] = "any"
    role: str = ""  # the column's part in the model, as in "the outcome of a logit"
    low: float = -math.inf
    high: float = math.inf
    values: tuple[float, ...] = ()  # the only numbers, unless the user allows others
    is_count: bool = False
    like: str | None = None  # a column that has the same classes
    sides: tuple[str, str] | None = None  # the columns of the competitors, if it holds votes

    def meanings(self, levels: Iterable[object]) -> list[Meaning]:
        """What each of the column's values, or of its proxy's, says to the model."""
        return [share_won(v, *self.sides) for v in levels] if self.sides else meanings(levels)


_OUTCOMES = {
    "logit": Need("two classes", "the outcome of a logit", 0, 1),
    "poisson": Need("number", "the outcome of poisson", low=0, is_count=True),
    "mean": Need("number or class"),
    "mnlogit": Need("class"),
    "ologit": Need("class"),
    "cox": Need("number", "the event of a Cox model", 0, 1, (0.0, 1.0)),
}
_TIME = Need("number", "the time of a Cox model", low=0)
_WIN = Need("number", "the result of a battle", 0, 1, (0.0, 0.5, 1.0))


def need_of(spec: Mapping[str, Any], column: str) -> Need:
    family, formula = spec["family"], spec.get("formula", "")
    if family == "classification" and column in (spec["truth"], spec["predicted"]):
        other = spec["predicted"] if column == spec["truth"] else spec["truth"]
        return Need("class", "the class of a row", like=other)
    if family == "bradley_terry" and column == spec["win"]:
        return _WIN._replace(sides=(spec["a"], spec["b"]))
    if family == "cox" and column == spec["time"]:
        return _TIME
    if formula and column == formula.partition("~")[0].strip().strip("`"):
        return _OUTCOMES.get(family, Need("number"))
    is_coded = re.search(rf"\bC\(\s*`?{re.escape(column)}`?\s*[,)]", formula)
    return Need("class" if is_coded else "any")


def cox_arguments(formula: str) -> tuple[str, str]:
    """The terms and the event from which `cox` made a formula."""
    outcome, _, terms = (part.strip() for part in formula.partition("~"))
    if outcome.startswith("I(`"):
        return terms, outcome[2:-1].replace("`", "", 2)
    return terms, outcome.strip("`")


def call_of(spec: Mapping[str, Any]) -> str:
    """A built-in model's family, with its formula or else its columns."""
    parts = {"classification": ("truth", "predicted"), "bradley_terry": ("win", "a", "b")}
    shown = (repr(spec[part]) for part in parts.get(spec["family"], ("formula",)))
    return f"{spec['family']}({', '.join(shown)})"
