"""Share a wave's rows among people."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real

from ..checks import whole_number
from ..errors import InputError

_NAME = re.compile(r"\w[\w.-]{0,39}")
_MOST_PEOPLE = 1000


@dataclass(frozen=True)
class Team:
    """The people, named as in their files, and the share of units that two of them label."""

    people: tuple[str, ...]
    twice: float

    @classmethod
    def of(cls, split: int | Sequence[str] | None, twice: float) -> "Team | None":
        """None if one sheet takes every row."""
        if isinstance(split, Sequence) and not isinstance(split, str):
            people = _checked_names(split)
        else:
            count = 1 if split is None else whole_number(split, "split", 1)
            if count > _MOST_PEOPLE:
                raise InputError(f"split is the number of people, at most {_MOST_PEOPLE:,}.")
            people = tuple(f"part{number}" for number in range(1, count + 1))
        if not isinstance(twice, Real) or not 0 <= twice <= 1:
            raise InputError(f"twice is a share of the rows, from 0 to 1, not {twice!r}.")
        if twice and len(people) < 2:
            raise InputError("Rows can be labelled twice only if they are split among two or more.")
        return cls(people, float(twice)) if len(people) > 1 else None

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


def _checked_names(names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot be part of a file's name. Name each person with letters, "
                "digits, _ and -."
            )
    # Some file systems ignore case.
    if len({name.casefold() for name in names}) < max(len(names), 2):
        raise InputError("split needs the number of people, or two or more different names.")
    return tuple(sorted(names))  # so that the order in which they are typed changes nothing
