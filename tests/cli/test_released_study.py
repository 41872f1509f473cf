"""A study that the command began in format 1, with its pilot drawn."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

VERSION_1 = Path(__file__).with_name("version1.mwptd")
INIT = (
    "init s.mwptd log.jsonl --id id --formula 'score ~ ok + tone' --proxy ok=judge "
    "--proxy tone=guess --levels tone=rude,kind --target tone[T.rude] --budget 60 --waves 2"
)


def write_log():
    rows = (
        {
            "id": n,
            "score": n * 37 % 101 / 10,
            "judge": "Yes" if n % 3 else "No",
            "guess": "kind" if n % 2 else "rude",
            "meta": {"model": f"m{n % 4}"},
        }
        for n in range(200)
    )
    Path("log.jsonl").write_text("\n".join(map(json.dumps, rows)))


@pytest.fixture
def old(mwptd):
    write_log()
    shutil.copy(VERSION_1, "s.mwptd")
    return mwptd


def test_the_command_that_began_it_resumes_it_and_changes_nothing(old):
    assert old(f"{INIT} --json").json["pending"] > 0
    old("status s.mwptd")
    old("next s.mwptd")
    assert "different study" in old(f"{INIT} --seed 1", code=2).err
    Path("log.jsonl").write_text(Path("log.jsonl").read_text().replace("3.7", "3.8"))
    assert "different study" in old(INIT, code=2).err
    assert Path("s.mwptd").read_bytes() == VERSION_1.read_bytes()


def test_its_sheets_are_checked_and_its_reference_level_stays(old):
    old("next s.mwptd -o wave.csv --hide score")
    sheet = pd.read_csv("wave.csv")
    sheet = sheet.assign(ok=sheet.judge, tone=sheet.guess)
    for wrong, message in [
        (sheet.assign(ok=[2, *sheet.ok[1:]]), "'2' on line 2"),
        (sheet.assign(id=sheet.id.to_numpy()[::-1]), "sorted apart"),
    ]:
        wrong.to_csv("back.csv", index=False)
        assert message in old("record s.mwptd back.csv", code=2).err
    sheet.to_csv("back.csv", index=False)
    old("record s.mwptd back.csv")
    assert "tone[T.rude]" in old("report s.mwptd --json").json["params"]
    assert old("next s.mwptd --json").json["hidden"] == ["score"]
