"""One small judged log for the tests of teams, and a client for the page's server."""

import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid

import numpy as np
import pandas as pd

# A shell's background job ignores Ctrl-C, and so would a server that it started.
COMMAND = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "from mwptd_jax.cli import run_as_process; run_as_process()"
)
ROWS = 600
MARKUP = '<img src=x onerror="document.title=1"> & <b>bold</b>'


def judged(seed=0, shares=(0.8, 0.7)):
    """Answers of two models, with the truth `ok` and a judge that errs in a tenth of them."""
    rng, numbers = np.random.default_rng(seed), np.arange(ROWS)
    ok = rng.random(ROWS) < np.array(shares)[numbers % 2]
    judge = ok ^ (rng.random(ROWS) < 0.1)
    columns = {
        "reply": [f"{MARKUP} {seed}/{n}\n" + "A long reply. " * 30 for n in numbers],
        "model": np.array(["gpt-4", "prod"])[numbers % 2],
        "judge": np.where(judge, "pass", "fail"),
        "judge_reason": np.where(judge, "It looks fine to the judge.", "It looks wrong."),
        "second": (judge + rng.normal(0, 0.3, ROWS)).round(2),
        "ok": np.where(ok, "pass", "fail"),
    }
    return pd.DataFrame(columns, pd.Index([f"w{seed}-{n}" for n in numbers], name="id"))


LOG = judged()


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.3)
    return found


class Served:
    """`mwptd label` in a process of its own, on 127.0.0.1."""

    def __init__(self, path, *flags, port=0):
        words = ["label", str(path), "--host", "127.0.0.1", "--port", str(port), "--no-browser"]
        self.process = subprocess.Popen(
            [sys.executable, "-c", COMMAND, *words, *flags], stdout=subprocess.PIPE, text=True
        )
        self.printed = ""
        while "Ctrl-C" not in self.printed:
            line = self.process.stdout.readline()
            assert line, self.printed
            self.printed += line
        self.links = dict(line.split() for line in self.printed.splitlines() if "http" in line)
        self.port = int(self.links["(owner)"].split(":")[2].split("/")[0])

    def fetch(self, address, body=None, **headers):
        """The status, the text and the headers of the reply."""
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"} | {
            name.replace("_", "-"): value for name, value in headers.items()
        }
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(urllib.request.Request(address, data, headers), timeout=60) as reply:
                return reply.status, reply.read().decode(), reply.headers
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode(), error.headers

    def ask(self, person, path="state", body=None, status=200):
        found, text, _ = self.fetch(self.links[person] + path, body)
        assert found == status, text
        return json.loads(text)

    def answer(self, person, unit, status=200, path="answer", note="", token=None, **answer):
        body = {"id": unit, "token": token or uuid.uuid4().hex, "note": note}
        return self.ask(
            person, path, body | ({"answer": answer} if answer else {"cannot_tell": True}), status
        )

    def work(self, person, label=LOG.ok.get, most=ROWS):
        """Answer what is due, and return the ids."""
        units, view = [], self.ask(person)
        while view["row"] and len(units) < most:
            units.append(view["row"]["id"])
            view = self.answer(person, units[-1], ok=label(units[-1]))
        return units

    def kill(self):
        self.process.kill()
        self.process.communicate()
