"""A study's record, and the turns that its course took, in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...design import Design
from . import plain


class StudyRecord(NamedTuple):
    """What a study's report tells beyond its fit. With clusters, budgets count clusters."""

    design: Design  # as the study began
    waves: pd.DataFrame  # those that the fit uses
    history: pd.DataFrame
    probabilities: np.ndarray  # (rows, waves)
    weights: np.ndarray
    widths: pd.DataFrame | None  # after each wave, if they are to be drawn
    plans: Sequence[Sequence[float]]  # the waves' budgets as first planned, then each extension's
    kept: Sequence[int]  # how many waves of each plan stand; a stop gives up the others
    known: int  # units labelled before the study
    known_as: str | None
    goal: float | None  # the latest `stop_at_width`
    stopped: bool  # at that width, after the last of `waves`

    @property
    def planned_waves(self) -> int:
        return sum(self.kept)

    def plan_of(self, wave: int) -> int:
        """0 for a wave of the first plan, or else the number of its extension."""
        return int(np.searchsorted(np.cumsum(self.kept), wave))


def turns(study: StudyRecord, noun: str) -> Iterator[str]:
    """A sentence for each stop and extension up to the last wave in use, in their order."""
    used = len(study.waves)
    for number, (plan, kept) in enumerate(zip(study.plans, study.kept, strict=True)):
        before = sum(study.kept[:number])
        if before >= used:
            break
        if number:
            yield (
                f"The study was extended beyond wave {before} by {sum(plan):,.0f} {noun} in "
                f"{plain.counted(len(plan), 'wave')}."
            )
        if kept < len(plan) and before + kept < used:
            # Later goals replace earlier ones, so only the design's own is still known.
            width = "" if number else f" of {study.design.stop_at_width:g}"
            yield (
                f"The study stopped after wave {before + kept}, as its 95% interval had narrowed "
                f"to the planned width{width}."
            )
    if study.stopped:
        yield (
            f"The study stopped after wave {used}, as its 95% interval had narrowed to the planned "
            f"width of {study.goal:g}."
        )
    elif study.goal is not None and used == study.planned_waves:
        yield f"The budget ran out before the study could stop at a width of {study.goal:g}."
    elif study.goal is not None:
        yield f"The study is to stop once its 95% interval is at most {study.goal:g} wide."
