"""How the rows and the labels came about, which a fit states in its notes."""

import re
from typing import NamedTuple

from ..fit import FitResult


class Assumptions(NamedTuple):
    """Each text is None if the fit has no such note."""

    survey: str | None  # as in ", with weights w, 4 strata"
    finite: bool
    strata: str | None  # how many the labels were drawn within
    uniform: bool  # the labels came without weights
    unmeasured: str | None  # as in "3 of 240 drawn rows"
    missing: str | None  # as in "missing completely at random"

    @classmethod
    def of(cls, fit: FitResult) -> "Assumptions":
        def noted(pattern: str) -> str | None:
            matches = (re.match(pattern, note, re.DOTALL) for note in fit.notes)
            return next((match[1] for match in matches if match), None)

        drawn = r"[\d,]+ of [\d,]+ drawn \w+"
        return cls(
            survey=noted(r"The rows are a survey sample(.*)\.$"),
            finite=bool(noted(r"(The estimand is the fit to these)")),
            strata=noted(r"The labels count as fixed numbers drawn within ([\d,]+) strata"),
            uniform=bool(noted(r"(No weights were given)")),
            unmeasured=noted(rf"({drawn}) .*be measured"),
            missing=noted(
                rf"{drawn} .*assumed to be (missing .*?), (?:and the|in which the) other"
            ),
        )
