"""The people who label a study, and how a wave's rows are dealt among them."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np

from ..arguments import whole_number
from ..errors import InputError
from ..storage import Ledger, Snapshot, StudyFileError, Wave
from .settings import Settings
from .weighting import unit_of_row

TEAM = "team"  # the name of the amendment
_NAME = re.compile(r"\w[\w.-]{0,39}")
_MOST_PEOPLE = 1000


@dataclass(frozen=True)
class Team:
    """The people who label a study.

    Attributes:
        people: Their names, as in their links and files.
        twice: The share of rows, or of clusters, that two of them label.
    """

    people: tuple[str, ...]
    twice: float

    @classmethod
    def of(cls, split: int | Sequence[str] | None, twice: float) -> "Team | None":
        """The team that `split` and `twice` describe. None if one sheet takes every row."""
        if isinstance(split, Sequence) and not isinstance(split, str):
            people = _checked_names(split)
            if len(people) < 2:
                raise InputError(
                    "split needs the number of people, or two or more different names."
                )
        else:
            count = 1 if split is None else whole_number(split, "split", 1)
            if count > _MOST_PEOPLE:
                raise InputError(f"split is the number of people, at most {_MOST_PEOPLE:,}.")
            people = _numbered(count)
        team = cls.named(people, twice)
        return team if len(people) > 1 else None

    @classmethod
    def named(cls, names: Sequence[str], twice: float = 0.0) -> "Team":
        """The team of one or more people with these names."""
        people = _checked_names([names] if isinstance(names, str) else names)
        if not isinstance(twice, Real) or not 0 <= twice <= 1:
            raise InputError(f"twice is a share of the rows, from 0 to 1, not {twice!r}.")
        if twice and len(people) < 2:
            raise InputError("Rows can be labelled twice only if they are split among two or more.")
        # Numbered parts keep their order. That in which names are typed changes nothing.
        is_numbered = people == _numbered(len(people))
        return cls(people if is_numbered else tuple(sorted(people)), float(twice))

    @classmethod
    def stored(cls, ledger: Ledger) -> "Team | None":
        """The team that the study remembers, if any."""
        fields = ledger.amended(TEAM)
        try:
            return None if fields is None else cls.named(fields["people"], fields["twice"])
        except (TypeError, LookupError, InputError) as error:
            raise StudyFileError("The study is damaged: its team cannot be read.") from error

    def owner_of(self, sheet: Path) -> str | None:
        """Whose sheet this is, if its name says so, as `wave1-ana (2).xlsx` does."""
        stem = sheet.stem.casefold()
        named = [
            person
            for person in self.people
            if re.search(rf"-{re.escape(person.casefold())}(?![^\W_])", stem)
        ]
        last = [person for person in named if stem.endswith(f"-{person.casefold()}")]
        return max(last, key=len) if last else named[0] if len(named) == 1 else None

    def deal(self, wave: Wave, snapshot: Snapshot, settings: Settings) -> list[tuple[str, ...]]:
        """The people for each of a wave's rows, in table order: the same on sheets and the page."""
        units = unit_of_row(snapshot, settings)[np.sort(wave.drawn)].tolist()
        return self.assign(units, f"{settings.seed}/{wave.number}")

    def assign(self, units: Sequence[Hashable], salt: str) -> list[tuple[str, ...]]:
        """The one or two people for each row. Rows of one unit, such as a cluster, stay together.

        Units are dealt in an order that `salt` fixes, the largest first, each to whoever has the
        fewest rows. Loads so differ by no more than the largest unit, and nobody's rows follow the
        table's order, which would confound the person with whatever it is sorted by.
        """
        sizes = Counter(units)
        keys = {
            unit: hashlib.sha256(f"{salt}/{at}".encode()).digest() for at, unit in enumerate(sizes)
        }
        shuffled = sorted(sizes, key=keys.__getitem__)
        doubled = set(shuffled[: math.ceil(round(self.twice * len(shuffled), 9))])
        loads = dict.fromkeys(self.people, 0)
        meetings: Counter[frozenset[str]] = Counter()
        takers: dict[Hashable, tuple[str, ...]] = {}
        for unit in sorted(shuffled, key=lambda unit: -sizes[unit]):
            first = min(loads, key=loads.__getitem__)
            takers[unit] = (first,)
            if unit in doubled:  # pairs change, so that everyone is compared with everyone
                pairs = {other: frozenset((first, other)) for other in loads if other != first}
                second = min(pairs, key=lambda other: (loads[other], meetings[pairs[other]]))
                meetings[pairs[second]] += 1
                takers[unit] = (first, second)
            for person in takers[unit]:
                loads[person] += sizes[unit]
        return [takers[unit] for unit in units]


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"part{number}" for number in range(1, count + 1))


def _checked_names(names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot be part of a file's name. Name each person with letters, "
                "digits, _ and -."
            )
    # Some file systems ignore case.
    if len({name.casefold() for name in names}) < max(len(names), 1):
        raise InputError("A team needs one or more people with different names.")
    return tuple(names)
