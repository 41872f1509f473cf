"""What a sheet asks of those who label."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Question:
    """A gold column, and the answers to offer for it.

    Attributes:
        name: The gold column.
        kind: What it holds.
        choices: The answers in its dropdown. With none, there is no dropdown.
        is_closed: No other answer would be recorded. Otherwise the choices are only those known.
    """

    name: str
    kind: Literal["number", "text", "vector"] = "number"
    choices: tuple[str | float, ...] = ()
    is_closed: bool = False

    @property
    def choice_texts(self) -> list[str]:
        """The choices as a person would type them."""
        return [answer_text(choice) for choice in self.choices]


def answer_text(value: object) -> str:
    """A label as a person would type it: 1 rather than 1.0."""
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)
