"""A seeded slice of `experiments/audit.py`, and its bookkeeping."""

import json
from importlib import import_module
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")]


@pytest.fixture
def audit(monkeypatch):
    monkeypatch.syspath_prepend(EXPERIMENTS)
    return import_module("audit")


def test_the_cells_cover_every_possible_pair_of_choices(audit):
    questions, cells = import_module("audit_questions"), audit.simulated_cells()
    met, choices = set().union(*map(questions.pairs_in, cells)), [*questions.CHOICES.values()]
    anywhere = questions.Cell(
        "ols", "parameters", "normal", "y", "good", "rows", "waves", "paper", "plain", 50
    )
    for places in combinations(range(len(choices)), 2):
        for values in product(*(choices[place] for place in places)):
            names = (anywhere._fields[place] for place in places)
            is_possible = anywhere._replace(**dict(zip(names, values, strict=True))).is_possible
            assert (tuple(zip(places, values, strict=True)) in met) == is_possible
    assert len(cells) + len([*audit.exact_cells()]) >= 200


@pytest.mark.parametrize(
    "name",
    [
        "groups contrast paired y good rows waves paper earlier 100",
        "tail parameters skewed y good finite exact paper stopped 300",
        "ols ratio tied x contrary survey uniform paper plain 300",
    ],
)
def test_simulated_cells_hold(audit, as_library, name):
    *words, labels = name.split()
    row = audit.simulate(audit.Cell(*words, int(labels)), first=400, most=400)
    assert row["silent"] < audit.MOST_MISSES + audit.ERRORS * audit.error(400)
    assert row["warned"] < audit.OFTEN_WARNED and row["stretch"] < audit.TOO_WIDE
    assert row["failed"] == 0


def test_exact_cells_with_100_labels_hold(audit):
    cells = [cell for cell in audit.exact_cells() if cell.labels == 100]
    assert max(audit.enumerate_exactly(cell)["silent"] for cell in cells) < audit.MOST_MISSES


def test_it_finds_walds_misses_and_tells_them_from_warned_ones(audit):
    events = np.arange(15)
    rate, chances = events / 100, import_module("scipy.stats").binom.pmf(events, 100, 0.02)
    reach = 1.96 * np.sqrt(rate * (1 - rate) / 100)
    rows = []
    for warned in (events < 0, events == 0):
        numbers = (each[:, None] for each in (rate, rate - reach, rate + reach, warned))
        found = list(map(audit.Intervals, *numbers))
        rows.append(audit.measures(found, chances, np.array([0.02]), ["y"]))
    silent, warned, *_ = audit.findings(pd.DataFrame(rows).assign(replications=np.inf)).values()
    assert (list(silent.index), list(warned.index)) == ([0], [1])


def test_it_goes_on_after_a_line_that_was_cut_short(audit, tmp_path):
    done, left = [cell for cell in audit.exact_cells() if cell.labels == 50][:2]
    progress = tmp_path / "audit.jsonl"
    progress.write_text(json.dumps({"cell": done.name, "silent": -1}) + '\n{"cell": "exa')
    rows = audit.finished_rows([done, left], progress, workers=1)
    assert rows[0]["silent"] == -1 and 0 <= rows[1]["silent"] < 0.07
    assert audit.finished_rows([done, left], progress, workers=1) == rows
