"""The page's web server: who may ask for what, and the headers that keep other sites out."""

import errno
import hmac
import logging
import socket
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import flask
import waitress

from ..errors import InputError, MwptdError
from ..storage import StudyFileError
from ..study import StudyLabels
from ..study.interrater import agreement_sentences
from .desk import OWNER, Desk, Json
from .jobs import Jobs

USUAL_PORT = 8642  # the same at every start, so that open pages find a restarted server
MOST_BYTES, THREADS = 2**20, 16
ASSETS = {
    "page.css": "text/css",
    **dict.fromkeys(("common.js", "label.js", "owner.js"), "text/javascript"),
}
_SEALED = "default-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
PAGE_POLICY = f"{_SEALED}; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:"
REPORT_POLICY = f"{_SEALED}; style-src 'unsafe-inline'; img-src data:"
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",  # the address holds the secret
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class Links:
    """The secret in each person's link. None can be worked out from another."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def secret_of(self, person: str) -> str:
        return hmac.new(self._key, person.encode(), "sha256").hexdigest()[:32]

    def holder(self, secret: str, people: Sequence[str]) -> str | None:
        given = secret.encode(errors="replace")
        return next(
            (p for p in people if hmac.compare_digest(self.secret_of(p).encode(), given)), None
        )


def make_app(desk: Desk, jobs: Jobs, links: Links) -> flask.Flask:
    """The WSGI application. Every address begins with a link's secret."""
    app = flask.Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = MOST_BYTES

    @app.before_request
    def admit() -> None:
        request = flask.request
        secret = request.path.split("/")[1]
        # The file is read again only for a stranger, who may have joined the team just now.
        known = links.holder(secret, [OWNER, *desk.team.people])
        flask.g.person = known or links.holder(secret, desk.people())
        if flask.g.person is None:
            flask.abort(403, "This link is not valid. Ask the study's owner for yours.")
        if request.method == "POST" and not _is_from_the_page(request):
            flask.abort(403, "Only the page itself may send answers.")

    @app.after_request
    def seal(response: flask.Response) -> flask.Response:
        response.headers.update(HEADERS)
        response.headers.setdefault("Content-Security-Policy", PAGE_POLICY)
        return response

    @app.errorhandler(MwptdError)
    def explain(error: MwptdError) -> tuple[Json, int]:
        # The page keeps an answer and sends it again, unless the answer itself is at fault.
        is_refusal = isinstance(error, InputError) and not isinstance(error, StudyFileError)
        return {"error": str(error)}, 422 if is_refusal else 503

    @app.get("/<secret>/")
    def page(secret: str) -> flask.Response:
        return _static("owner.html" if flask.g.person == OWNER else "label.html", "text/html")

    @app.get(f"/<secret>/<any({', '.join(map(repr, ASSETS))}):name>")
    def asset(secret: str, name: str) -> flask.Response:
        return _static(name, ASSETS[name])

    @app.get("/<secret>/state")
    def state(secret: str) -> Json:
        if flask.g.person == OWNER:
            return _overview(desk, jobs, links)
        return desk.view(flask.g.person) | {"stuck": jobs.error is not None}

    @app.post("/<secret>/<any(answer, undo):action>")
    def label(secret: str, action: str) -> Json:
        _allow(flask.g.person != OWNER)
        view = (desk.answer if action == "answer" else desk.undo)(flask.g.person, _body())
        if view["stage"] != "labelling":
            jobs.wake()
        return view

    @app.post("/<secret>/<any(decide, close):action>")
    def settle(secret: str, action: str) -> Json:
        _allow(flask.g.person == OWNER)
        (desk.decide if action == "decide" else desk.close_wave)(_body())
        jobs.wake()
        return _overview(desk, jobs, links)

    @app.get("/<secret>/report")
    def report(secret: str) -> flask.Response:
        _allow(flask.g.person == OWNER)
        if (result := jobs.result()) is None:
            flask.abort(404, "The report is not ready. The owner's page links to it when it is.")
        return flask.Response(result.page, headers={"Content-Security-Policy": REPORT_POLICY})

    return app


def _static(name: str, kind: str) -> flask.Response:
    return flask.Response((files(__package__) / "static" / name).read_bytes(), mimetype=kind)


def _allow(is_allowed: bool) -> None:
    if not is_allowed:
        flask.abort(403, "This link is not for that.")


def _is_from_the_page(request: flask.Request) -> bool:
    """Whether no other site made a browser send this. A form cannot send JSON."""
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    if site is not None:  # it holds behind a proxy too, which may change the host
        return request.is_json and site == "same-origin"
    return request.is_json and (origin is None or urlsplit(origin).netloc == request.host)


def _body() -> dict[str, Any]:
    body = flask.request.get_json(silent=True)
    if not isinstance(body, dict):
        raise InputError("The request must be a JSON object.")
    return body


def _overview(desk: Desk, jobs: Jobs, links: Links) -> Json:
    """The owner's view. The result comes last, so that it can steer no wave and no decision."""
    view = desk.overview()
    result = None if any(row["disputed"] for row in view["open"]) else jobs.result()
    for person in view["people"]:
        person["link"] = f"../{links.secret_of(person['name'])}/"
    view["agreement"] = list(agreement_sentences(desk.agreement()))
    shown = result and {name: result.data[name] for name in ("table", "warnings")}
    return view | {"error": jobs.error, "result": shown}


class Server:
    """The page of one study, listening from the moment that it is made.

    Args:
        study: The study, in a file.
        host: The address to listen on.
        port: The port. By default it is the usual one, or else any that is free.
        options: The command's flags that name the study's Python code, if it has any.
        tell: Gets a line for the terminal at each turn of events.
    """

    def __init__(
        self,
        study: StudyLabels,
        host: str,
        port: int | None,
        options: Sequence[str],
        tell: Callable[[str], None],
    ) -> None:
        self._desk, self._links = Desk(study), Links(study.ledger.link_secret())
        self._jobs, self._host = Jobs(self._desk, options, tell), host
        self._socket = _listening(host, port)
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # waiting one's turn is usual
        app = make_app(self._desk, self._jobs, self._links)
        self._server = waitress.create_server(
            app, sockets=[self._socket], threads=THREADS, max_request_body_size=MOST_BYTES
        )

    def links(self) -> dict[str, str]:
        """The address of the owner's page, and then of each person's."""
        host = socket.gethostname() if self._host in ("0.0.0.0", "::") else self._host
        root = f"http://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}"
        return {p: f"{root}/{self._links.secret_of(p)}/" for p in (OWNER, *self._desk.people())}

    def run(self) -> None:
        """Serve until the process is interrupted."""
        self._jobs.start()
        try:
            self._server.run()
        finally:
            self._jobs.end()
            self._socket.close()


def _listening(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, USUAL_PORT if port is None else port), family=family)
    except (OSError, OverflowError) as error:
        if port is None and getattr(error, "errno", None) == errno.EADDRINUSE:
            return _listening(host, 0)
        reason = getattr(error, "strerror", None) or error
        raise MwptdError(f"Cannot listen there: {reason}. Give another --port or --host.") from None
