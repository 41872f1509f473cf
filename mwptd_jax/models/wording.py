"""A model in plain words, for readers who know no Python."""

from typing import NamedTuple


class Wording(NamedTuple):
    subject: str  # follows "estimates of", as in "the mean of score"
    tests_zero: bool = True  # whether anyone asks if its parameters are zero
    ratio: str | None = None  # exp of a slope; `subject` then reads "the ... of" and the model
    mean_of: str | None = None  # the column, if it is the one mean of all rows
    best_known_first: bool = False  # so that a short account may give the first parameters alone


CUSTOM = Wording("the parameters of a custom model")
