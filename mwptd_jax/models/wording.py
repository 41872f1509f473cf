"""A model in plain words, for readers who know no Python."""

from typing import NamedTuple

from ..catalogue import PERFECT_PREDICTION


class Wording(NamedTuple):
    subject: str  # follows "estimates of", as in "the mean of score"
    tests_zero: bool = True  # whether anyone asks if its parameters are zero
    ratio: str | None = None  # exp of a slope; `subject` then reads "the ... of" and the model
    mean_of: str | None = None  # the column, if it is the one mean of all rows
    best_known_first: bool = False  # so that a short account may give the first parameters alone
    specification: str = ""  # what a paper has to add to `subject`, as in "with the terms x and z"


CUSTOM = Wording("the parameters of a custom model")

MORE_LABELS = "Label more rows, or simplify the model"


class Remedies(NamedTuple):
    """The ends of the messages about a failed fit. The defaults suit any loss of a user's."""

    separation: str = f"{PERFECT_PREDICTION}. {MORE_LABELS}"  # what it means, then what to do
    no_convergence: str = (
        "Try an init nearer the answer, and check that the loss has a minimum; if it has kinks, "
        "pass smooth=False"
    )


# A built-in model has no init to choose, and knows its own kinks.
BUILT_IN = Remedies(
    no_convergence="Look for extreme values, centre and scale the columns, or simplify the model"
)
