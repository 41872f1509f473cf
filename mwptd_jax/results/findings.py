"""All that a study found: overall and by group, against an earlier study, and against a bar."""

from dataclasses import dataclass

import pandas as pd

from ..arguments import FilePath, between
from .estimates import Estimates
from .fit import FitResult
from .gate import Gate, decide
from .paper_table import Worded, numeric_table, write_paper_table
from .parts import Part
from .report import plain
from .report.markup import Html, section, table, tag
from .report.sections import Contents

_LEFT_OUT = ("Labels only", "Proxy only", "Events", "Labelled events", "p")  # of an overview


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """A study's results, ready for a gate or for a paper's table. `Study.findings` makes them.

    Attributes:
        shared_rows: the number of rows that the earlier study's table has too.
        notes: what a reader has to know of the subgroup and of the earlier study.
    """

    _parts: tuple[Part, ...]  # the model's, and then the overall one if it is of groups' means
    shared_rows: int = 0
    notes: tuple[str, ...] = ()

    @property
    def fit(self) -> FitResult:
        """The study's fit."""
        return self._parts[0].fit

    @property
    def overall(self) -> FitResult | None:
        """The mean of all rows, if `fit` has one for each group."""
        return self._parts[1].fit if len(self._parts) > 1 else None

    @property
    def change(self) -> Estimates | None:
        """`fit` minus the earlier study's, if there is one."""
        return self._parts[0].change

    def require(self, *requirements: str, alpha: float = 0.05, sequential: bool = False) -> Gate:
        """Decide requirements such as "ok >= 0.8", "new - old >= -0.02" or "change(ok) >= 0".

        Each is a one-sided test. It is undecided if the fit warns of its interval, or if the
        `worst_case` of unmeasurable rows puts the estimate on the other side of the bound.

        Args:
            *requirements: sums of parameters, compared by >= or <=. Within `change(...)`, the sum
                is this study's minus the earlier one's. Parameters are on the scale of
                `fit.params`, so a bound on an odds ratio is its logarithm.
            alpha: the most that the chance can be of showing all when one is false, and of
                showing one false when all hold.
            sequential: use bounds that hold at every wave at once. An interim fit is refused
                without it, and an extended study always has it.
        """
        return decide(self._parts, requirements, between(alpha, "alpha"), sequential)

    def table(self, alpha: float = 0.05, *, sequential: bool = False) -> pd.DataFrame:
        """A row for each quantity: its counts, its estimate, and those that it is compared with.

        `measure` says what the numbers are. Logistic, Poisson and Cox models have ratios in every
        column, and no intercept. `warned` marks an interval that may not hold.

        Args:
            alpha: intervals are at level 1 - alpha.
            sequential: give intervals that hold at every wave at once.
        """
        return numeric_table(self._parts, Contents(alpha, sequential))

    def write_table(self, path: FilePath, alpha: float = 0.05, *, sequential: bool = False) -> None:
        """Write `table` as .csv in full precision, or as .md or .tex rounded and with footnotes.

        An earlier table at `path` is replaced, but no other file is.
        """
        write_paper_table(self.table(alpha, sequential=sequential), self._footnotes(), path)

    def _footnotes(self) -> list[str]:
        return [plain.remark(text) for text in (*self.notes, *self._warnings())]

    def _warnings(self) -> list[str]:
        """Those of every fit here."""
        own = [text for part in self._parts for text in part.fit.warnings]
        earlier = [text for part in self._parts if part.earlier for text in part.earlier.warnings]
        return list(dict.fromkeys([*own, *(f"In the earlier study: {text}" for text in earlier)]))

    def _worded(self, contents: Contents) -> Worded:
        return Worded.of(numeric_table(self._parts, contents))

    def _overview(self, contents: Contents) -> tuple[str, Worded] | None:
        """A title and a short table, if there is more to show than the fit's own summary does."""
        if self.overall is None and self.change is None:
            return None
        title = "Overall and by group" if self.overall else "The result"
        title += "" if self.change is None else ", beside the earlier study"
        return title, self._worded(contents).without(*_LEFT_OUT)

    def _sections(self, contents: Contents, gate: Gate | None) -> list[Html]:
        """What a report has above its account of the fit."""
        found = []
        if gate is not None:
            verdicts = (
                tag("p", tag("b", f"{v.outcome.capitalize()}: {v.requirement}."), f" {v.reason}")
                for v in gate.verdicts
            )
            found.append(section("Requirements", *verdicts))
        if overview := self._overview(contents):
            title, worded = overview
            further = [text for text in self._warnings() if text not in self.fit.warnings]
            notes = [tag("p", plain.remark(t)) for t in self.notes if t not in self.fit.notes]
            notes += [tag("p", plain.remark(text), kind="warning") for text in further]
            grid = tag("div", table(worded.head, worded.rows, kind=""), kind="wide")
            found.append(section(title, grid, *notes))
        return found

    def __repr__(self) -> str:
        lines = ("  ".join(row).rstrip() for row in self._worded(Contents()).lines())
        return "\n".join([*lines, *self.notes, *(f"Warning: {w}" for w in self._warnings())])
