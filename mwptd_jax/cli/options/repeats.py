"""An option that is given twice adds up, or is refused. It never drops a value in silence."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterable
from typing import TypeVar

from ...errors import InputError

Value = TypeVar("Value")


class StoreOnce(Action):
    """Left to itself, argparse would keep the last of two values."""

    advice = "Give it once"

    def __call__(
        self, parser: ArgumentParser, given: Namespace, value: object, flag: str | None = None
    ) -> None:
        stored = vars(given).setdefault("_stored", set())  # a value may equal the default
        if self.dest in stored and (first := getattr(given, self.dest)) != value:
            parser.error(
                f"{flag} takes one value, but was given {first!r} and {value!r}. {self.advice}"
            )
        stored.add(self.dest)
        setattr(given, self.dest, value)


def refuse_repeats(parser: ArgumentParser) -> None:
    """Make `StoreOnce` the action of every option that is added from now on and names no other."""
    for name in (None, "store"):
        parser.register("action", name, StoreOnce)


def by_name(flag: str, pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """The NAME=VALUE pairs of an option that adds up, unless two of them contradict."""
    values: dict[str, Value] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise InputError(f"{flag} names {name!r} twice, with different values. Give it once.")
    return values
