"""A model in plain words, for readers who know no Python."""

from typing import NamedTuple


class Wording(NamedTuple):
    subject: str  # follows "estimates of", as in "the mean of score"
    tests_zero: bool = True  # whether anyone asks if its parameters are zero


CUSTOM = Wording("the parameters of a custom model")
