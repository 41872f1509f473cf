"""Serve a web page on which people label, wave after wave.

Each person gets a link. The owner's link shows progress, settles disagreements, and gives the
result at the end. The proxies are hidden, and so are columns that look like other predictions.

Every answer is stored at once, so stop with Ctrl-C at any time. Started again, it has the same
links. It needs the extra `label`.
"""

import ipaddress
import sys
import threading
import webbrowser
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ...errors import InputError, MwptdError, listed
from ..options.design import add_design_file
from ..options.families import add_loss
from ..options.study import add_levels, add_study, levels_from, open_labels
from ..options.team import add_team, remember_team
from ..output import Reply, as_json, inert
from .status import status_reply

if TYPE_CHECKING:
    from ...study import StudyLabels

EXAMPLES = """\
  mwptd label s.mwptd
  mwptd label s.mwptd --people ana,bo --twice 0.1
  mwptd label s.mwptd --hide old_grade --show score --port 9000 --no-browser
"""
_MOST_NAMED = 30


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    add = parser.add_argument
    add("--port", type=int, metavar="N", help="default: 8642, or any free one if that is taken")
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    add("--no-browser", action="store_true", help="do not open the page")
    add("--new-links", action="store_true", help="make new links; the old ones stop working")
    add_levels(parser)
    add_team(parser)
    group = parser.add_argument_group("code that the study began with, if any")
    add_loss(group)
    add_design_file(group)


def run(arguments: Namespace) -> Reply:
    if not (find_spec("flask") and find_spec("waitress")):
        raise MwptdError("The page needs Flask and Waitress: install the 'label' extra.")
    if not arguments.host.strip():
        raise InputError("--host needs an address, such as 127.0.0.1.")
    from ...page.desk import OWNER
    from ...page.server import Server

    def tell(text: str) -> None:
        with suppress(OSError):  # nobody may be reading any more
            print(inert(text), file=sys.stderr if arguments.json else sys.stdout, flush=True)

    book = _prepared(arguments)
    server = Server(book, arguments.host, arguments.port, _code_options(arguments), tell)
    links = server.links()
    tell("\n".join(_welcome(book, links, arguments.host)))
    if not arguments.no_browser:
        own = links[OWNER] if len(links) > 2 else list(links.values())[1]
        # A browser in the terminal would not return.
        threading.Thread(target=webbrowser.open, args=[own], daemon=True).start()
    with suppress(KeyboardInterrupt):
        server.run()
    return status_reply(book, arguments)


def _prepared(arguments: Namespace) -> "StudyLabels":
    """The study, checked for damage, with the options stored and its predictions hidden."""
    from ...design import CODE, Design
    from ...messages import Code, Message
    from ...study.blinding import SHOWN, prediction_columns

    book = open_labels(arguments)
    settings = book.settings
    # Better now than after people have labelled a wave.
    if settings.has_custom_loss and not arguments.loss:
        raise InputError(f"This study has a custom loss. Pass it again: {Message(Code.PASS_LOSS)}.")
    if settings.option("learner") == CODE:
        raise InputError("This study has a learner of its own, which only Python can pass again.")
    if not arguments.design:
        Design.from_spec(settings.design)
    if arguments.levels:
        book.declare_levels(levels_from(arguments, book.proxy_of))
    remember_team(book, arguments)
    predictions = prediction_columns(book._state.table, settings)
    book.hide(set(predictions) - set(book.ledger.amended(SHOWN, [])))
    book.ledger.link_secret(renew=arguments.new_links)
    return book


def _code_options(arguments: Namespace) -> list[str]:
    """The flags that the commands which draw and fit have to be given too."""
    init = None if arguments.init is None else as_json(arguments.init)
    given = {"loss": arguments.loss, "init": init, "design": arguments.design}
    flags = [f"--{name}={value}" for name, value in given.items() if value]
    return flags + ["--no-cache"] * arguments.no_cache


def _welcome(book: "StudyLabels", links: dict[str, str], host: str) -> list[str]:
    hidden, width = book.hidden, max(map(len, links))
    shown = [name for name in book.ledger.column_names if name not in hidden]
    lines = [
        f"Shown: {listed([book.id_column, *shown], _MOST_NAMED)}.",
        f"Hidden: {listed(hidden, _MOST_NAMED) or 'nothing'}. Change that with --hide and --show.",
    ]
    if not _is_local(host):
        lines.append("Warning: the links and the rows cross the network without encryption.")
    return [
        *lines,
        "",
        *(f"  {person:{width}}  {link}" for person, link in links.items()),
        "",
        "Give each person their own link only. Stop with Ctrl-C; every answer is kept.",
    ]


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
