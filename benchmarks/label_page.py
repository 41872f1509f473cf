"""How long the page takes to store an answer, with 100,000 rows of text and ten people.

Each person posts an answer, waits for the reply, and pauses for a random time. The times include
the sync to disk and the next row, and run through every wave, with the draws between them.
"""

import argparse
import http.client
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd

import mwptd_jax as mw

ROWS, PEOPLE = 100_000, 10


def work(link: str, truth: np.ndarray, pause: float, seed: int) -> list[float]:
    """Label until the study is done. Returns the seconds that each answer took."""
    address, rng, times = urlsplit(link), np.random.default_rng(seed), []
    connection = http.client.HTTPConnection(address.netloc)

    def ask(path: str, body: dict | None = None) -> dict:
        text, headers = body and json.dumps(body), {"Content-Type": "application/json"}
        connection.request("POST" if body else "GET", address.path + path, text, headers)
        return json.load(connection.getresponse())

    view = ask("state")
    while view["row"] or view["stage"] != "done":
        time.sleep(rng.exponential(pause) if view["row"] else 0.7)
        if not view["row"]:
            view = ask("state")
            continue
        unit, start = view["row"]["id"], time.perf_counter()
        answer = {"ok": str(truth[int(unit)])}
        view = ask("answer", {"id": unit, "token": f"{seed}-{unit}", "answer": answer})
        times.append(time.perf_counter() - start)
    return times


def main(budget: int, pause: float, folder: str) -> None:
    rng = np.random.default_rng(0)
    truth = 1 * (rng.random(ROWS) < 0.7)
    table = pd.DataFrame({"judge": truth ^ (rng.random(ROWS) < 0.1)})
    table["reply"] = [f"Reply {n}. " + "Some words to read. " * 50 for n in range(ROWS)]
    path = Path(folder, "s.mwptd")
    study = mw.Study(mw.mean("ok"), table, {"ok": "judge"}, design=mw.Design(budget), path=path)
    study.set_team([f"p{n}" for n in range(PEOPLE)], twice=0.1)
    flags = ["--host", "127.0.0.1", "--port", "0", "--no-browser"]
    command = [sys.executable, "-m", "mwptd_jax", "label", str(path), *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            printed = (line.split()[-1] for line in server.stdout if "http" in line)
            links = [next(printed) for _ in range(1 + PEOPLE)][1:]
            with ThreadPoolExecutor(PEOPLE) as pool:
                jobs = [pool.submit(work, link, truth, pause, n) for n, link in enumerate(links)]
                times = 1000 * np.concatenate([job.result() for job in jobs])
        finally:
            server.terminate()
    assert study.done and len(study.answers()) == len(times)
    median, high, most = np.percentile(times, [50, 99, 100])
    print(f"{len(times)} answers; file of {path.stat().st_size / 1e6:.0f} MB")
    print(f"median {median:.0f} ms, 99th percentile {high:.0f} ms, longest {most:.0f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=300)
    parser.add_argument("--pause", type=float, default=1.0, help="mean seconds between answers")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.budget, arguments.pause, scratch)
