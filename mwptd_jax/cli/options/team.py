"""Options that say who labels, what they are asked, and what they may see."""

from argparse import ArgumentParser, Namespace, _ActionsContainer
from typing import TYPE_CHECKING

from .values import add_repeated

if TYPE_CHECKING:
    from ...study import StudyLabels
    from ...study.team import Team


def add_team(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("labelling (the study remembers these)")
    add = group.add_argument
    add("--question", metavar="TEXT", help="what those who label are asked")
    add("--people", type=names, metavar="A,B", help="the names of those who label")
    add("--twice", type=float, metavar="SHARE", help="the share of rows that two people label")
    add_hiding(group)


def add_hiding(group: _ActionsContainer) -> None:
    add_repeated(group, "--hide", "keep a column from those who label")
    add_repeated(group, "--show", "put a hidden column back")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def team_from(arguments: Namespace, own: "Team | None") -> "Team | None":
    """The team that the options describe. What they leave out is as in `own`."""
    from ...study.team import Team

    if arguments.people is None and arguments.twice is None:
        return own
    people = arguments.people or (own.people if own else ["labeller"])
    kept = own.twice if own and len(people) > 1 else 0.0
    return Team.named(people, kept if arguments.twice is None else arguments.twice)


def remember_team(book: "StudyLabels", arguments: Namespace) -> None:
    """Store the options of `add_team` as one change."""
    with book.ledger.atomically():
        if team := team_from(arguments, book.team):
            book.set_team(team.people, team.twice)
        if arguments.question is not None:
            book.ask(arguments.question)
        book.hide(arguments.hide, show=arguments.show)
