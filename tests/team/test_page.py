"""The page's server, as a browser speaks to it."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from made_up_team import LOG, wait_for

import mwptd_jax as mw
from mwptd_jax.storage import Gold

OWNER = "(owner)"
OTHER = {"pass": "fail", "fail": "pass"}
pytestmark = pytest.mark.slow


def labels(study):
    return {unit: each.label and each.label["ok"] for unit, each in study.ledger.outcomes().items()}


def test_every_request_needs_its_secret_and_no_other_site_can_post(serve, study):
    server = serve("--people", "ana,bo")
    ana, owner = server.links["ana"], server.links[OWNER]
    view, root = server.ask("ana"), ana.rsplit("/", 2)[0]
    body = {"id": view["row"]["id"], "token": "t", "answer": {"ok": "pass"}}
    for address in (f"{root}/", f"{root}/state", f"{root}/%C3%A9/", ana[:-2] + "/"):
        assert server.fetch(address)[0] == 403
    for address, sent in [(ana + "report", None), (ana + "decide", body), (owner + "answer", body)]:
        assert server.fetch(address, sent)[0] == 403
    for header in (
        {"Origin": "http://elsewhere.example"},
        {"Sec_Fetch_Site": "same-site"},
        {"Content_Type": "text/plain"},
    ):
        assert server.fetch(ana + "answer", body, **header)[0] == 403
    assert study.answers().empty
    assert "default-src 'none'" in server.fetch(ana)[2]["Content-Security-Policy"]

    assert [name for name, _ in view["row"]["cells"]] == ["reply", "model"]
    assert view["columns"] == [{"name": "ok", "choices": ["pass", "fail"], "free": False}]
    assert "Hidden: judge, judge_reason, second" in server.printed
    server.process.send_signal(signal.SIGINT)
    assert "Team: ana, bo." in server.process.communicate()[0] and server.process.returncode == 0

    renewed = serve("--new-links", "--show", "second", port=server.port)
    assert renewed.fetch(ana)[0] == 403
    assert renewed.ask("ana")["row"]["cells"][-1][0] == "second"


def test_repeats_and_two_tabs_double_nothing_and_undo_takes_an_answer_back(serve, study):
    server, me = serve(), "labeller"
    first = server.ask(me)["row"]["id"]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: server.answer(me, first, token="t", ok="pass"), range(4)))
    server.answer(me, first, ok="pass")
    assert len(study.answers()) == 1
    view = server.answer(me, first, ok="fail", note="second look \ud83d")
    assert "another tab" in view["notice"] and labels(study) == {first: 0}
    for bad in ("maybe", "", "n/a", 3):
        assert "judge" not in server.answer(me, view["row"]["id"], 422, ok=bad)["error"]
    assert "not drawn" in server.answer(me, "nobody", 422, ok="pass")["error"]

    untold = view["row"]["id"]
    view = server.answer(me, untold)
    assert study.status().unmeasurable == 1
    for expected in (untold, first):
        request = {"number": view["undo"]["number"]}
        server.ask(me, "undo", request)
        view = server.ask(me, "undo", request)  # as when the first reply was lost
        assert view["row"]["id"] == expected
    server.answer(me, first, token="t", ok="pass")  # the very first request, arriving late
    assert labels(study) == {} and study.status().pending == 20 and view["undo"] is None
    answers = study.answers()
    assert answers.undone.all() and answers.kind.tolist() == ["label", "label", "cannot tell"]
    assert answers.note[1] == r"second look \ud83d"
    study.ledger.check()


def test_sheets_and_the_page_mix_and_the_owner_settles(serve, study, mwptd):
    server = serve("--people", "ana,bo", "--twice", "0.25")
    sent = {sheet.person: sheet for sheet in mw.write_sheets(study, "w.csv", split=study.team)}
    assert sorted(server.work("ana")) == sorted(sent["ana"].ids)
    assert server.ask("ana")["stage"] == "labelling"  # and waits for bo

    sheet, (first, second, *_) = pd.read_csv("w-bo.csv", index_col="id"), sent["bo"].shared
    sheet = sheet.assign(ok=LOG.ok, Notes="")
    sheet.loc[[first, second], "ok"] = LOG.ok[[first, second]].map(OTHER)
    sheet.loc[first, "Notes"] = "a close call"
    sheet.to_csv("w-bo.csv")
    assert "differ from those on the page" in mwptd("record s.mwptd w-bo.csv").err
    view = server.ask(OWNER)
    assert {row["id"] for row in view["open"]} == {first, second}
    assert "agreed 60% of the time" in view["agreement"][0]
    assert [(note["person"], note["note"]) for note in view["notes"]] == [("bo", "a close call")]
    gate = mwptd("report s.mwptd --waves 1 --sequential --require ok>=0.01", code=5)
    assert "People disagree on 2 rows" in gate.out

    server.answer(OWNER, first, path="decide", ok=sheet.ok[first])
    assert not server.answer(OWNER, second, path="decide", ok=LOG.ok[second])["open"]
    settled = labels(study)
    assert [settled[first], settled[second]] == [
        sheet.ok[first] == "pass",
        LOG.ok[second] == "pass",
    ]
    assert "settled since" in server.answer("ana", second, 422, ok=sheet.ok[second])["error"]
    mwptd("record s.mwptd w-bo.csv --correct --reason again")
    assert labels(study) == settled and study.status().disagreements == 0
    assert study.agreement().params["agreement"] == pytest.approx(3 / 5)

    # The second wave came by itself. An answer of the first can still be taken back.
    view = wait_for(lambda: (view := server.ask("ana"))["row"] and view)
    again = server.ask("ana", "undo", {"number": view["undo"]["number"]})["row"]["id"]
    assert view["wave"] == 2 and again in sent["ana"].ids
    server.work("ana")
    assert labels(study)[again] == (LOG.ok[again] == "pass")
    server.ask(OWNER, "close", {"wave": 1})  # a page that is out of date
    assert (left := study.status().pending) > 0
    assert server.ask(OWNER, "close", {"wave": 2})["stage"] == "done"
    assert study.status().unmeasurable == left
    assert "result" not in json.dumps(server.ask("ana"))
    if Path("/proc").is_dir():
        assert "jaxlib" not in Path(f"/proc/{server.process.pid}/maps").read_text()


def test_measurements_and_clusters_with_two_gold_columns(serve, mwptd):
    table = pd.DataFrame({"chat": [n // 3 for n in range(600)], "cm_guess": range(600), "j": "a"})
    table.assign(j=["a", "b"] * 300).to_csv("t.csv", index=False)
    mwptd(
        "init t.mwptd t.csv --model mean --formula cm --proxy cm=cm_guess --proxy kind=j "
        "--cluster chat --wave-budgets 8 --exact --rule uniform"
    )
    mwptd("next t.mwptd --no-sheet")
    server, study = serve("--people", "a,b", path="t.mwptd"), mw.Study.load("t.mwptd")
    view, chats = server.ask("a"), []
    assert study.ledger.current_gold()[0] == Gold("cm") and view["columns"][0]["free"]
    for bad in (
        {"cm": "1,5", "kind": "a"},
        {"cm": "tall", "kind": "a"},
        {"cm": "inf", "kind": "a"},
    ):
        assert "1234.5" in server.answer("a", view["row"]["id"], 422, **bad)["error"]
    assert "kind" in server.answer("a", view["row"]["id"], 422, cm="1")["error"]
    while view["row"]:
        chats.append((int(view["row"]["id"]) - 1) // 3)
        cm = "99999" if len(chats) == 12 else "170.5"
        view = server.answer("a", view["row"]["id"], cm=cm, kind="b")
        assert bool(view["notice"]) == (len(chats) == 12)
    assert chats == [chat for chat in dict.fromkeys(chats) for _ in range(3)]
    assert study.ledger.snapshot().labels.value_counts().to_dict() == {
        (170.5, "b"): 11,
        (99999, "b"): 1,
    }


def test_a_taken_port_and_a_missing_or_wrong_loss_are_explained(serve, mwptd):
    server = serve()
    flags = f"--host 127.0.0.1 --port {server.port} --no-browser"
    assert "another --port" in mwptd(f"label s.mwptd {flags}", code=1).err
    assert "two or more" in mwptd(f"label s.mwptd {flags} --twice 0.1", code=2).err
    Path("loss.py").write_text(
        "print('loaded')\ninit = {'m': 0.0}\ndef loss(t, row): return (row['y'] - t['m']) ** 2"
    )
    shutil.copy(Path(__file__).parents[1] / "study/version1.mwptd", "c.mwptd")
    assert "--loss FILE.py:NAME" in mwptd(f"label c.mwptd {flags}", code=2).err
    mwptd("record c.mwptd --close-wave")
    custom = serve("--loss", "loss.py:loss", "--init", "m=1", path="c.mwptd")
    assert "not the model" in wait_for(lambda: custom.ask(OWNER)["error"])
    assert custom.ask("labeller")["stuck"]
