"""Add labels to the budget of a study, finished or running.

The new waves follow those that are planned. A study that stopped at its width goes on with the new
waves alone. If the estimate is your reason to extend, use `report --sequential` from then on.
"""

from argparse import ArgumentParser, Namespace

from ..options.design import add_goal
from ..options.study import add_study, open_labels
from ..output import Reply
from .status import status_reply

EXAMPLES = """\
  mwptd extend s.mwptd --budget 300
  mwptd extend s.mwptd --budget 1000 --waves 5 --stop-at-width 0.03
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    add = parser.add_argument
    add("--budget", type=float, required=True, help="how many more labels, or clusters")
    add("--waves", type=int, default=1, help="in so many equal waves (default: 1)")
    add_goal(parser)


def run(arguments: Namespace) -> Reply:
    book = open_labels(arguments)
    book.extend(arguments.budget, arguments.waves, stop_at_width=arguments.stop_at_width)
    return status_reply(book, arguments)
