"""The sections on a study's waves and corrections."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...errors import listed
from .. import plots
from ..agreement import spelt
from ..fit import FitResult
from . import plain
from .course import StudyRecord, turns
from .markup import Html, section, table, tag
from .pictures import WIDTH, captioned, gallery, picture
from .rules import favoured
from .saving import has_proxy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_WIDTH_PANELS = 4


def waves_section(fit: FitResult, study: StudyRecord, main: Sequence[str]) -> Html:
    is_clustered = fit.diagnostics.clustered
    noun = "clusters" if is_clustered else "rows"
    sentences = [
        f"{'Whole clusters of rows' if is_clustered else 'Rows'} were drawn for labelling by "
        "chance, in rounds called waves. A wave can give a greater chance to those that tell most; "
        "the estimate allows for that.",
        "Each wave drew exactly its planned number."
        if study.design.exact
        else "The number that a wave draws varies by chance around its plan.",
    ]
    if study.known_as == "uniform":
        sentences.append(f"Wave 1 is an earlier random sample of {study.known:,} {noun}.")
    elif study.known:
        sentences.append(f"Another {study.known:,} {noun} had been labelled before the study.")
    return section(
        "How the labels were collected",
        tag("p", " ".join([*sentences, *turns(study, noun)]), kind="introduction"),
        _waves_table(study, is_clustered),
        _width_pictures(fit, study, main),
        _chance_pictures(study),
    )


def _waves_table(study: StudyRecord, is_clustered: bool) -> Html:
    def name(wave: int) -> str:
        if wave == 1 and study.known_as == "uniform":
            return "Wave 1 (earlier)"
        return f"Wave {wave} (extension)" if study.plan_of(wave) else f"Wave {wave}"

    waves = study.waves
    counts = {"Planned": waves.planned, "Drawn": waves.drawn}
    counts["Rows labelled" if is_clustered else "Labelled"] = waves.labelled
    if waves.unmeasurable.any():
        counts["Not measured"] = waves.unmeasurable
    columns = [[f"{count:,.0f}" for count in column] for column in counts.values()]
    rows = zip(map(name, waves.index), *columns, map(favoured, waves.rule), strict=True)
    return table(["Wave", *counts, "Favoured"], rows, text=["Favoured"])


def _width_pictures(fit: FitResult, study: StudyRecord, main: Sequence[str]) -> Html:
    if (widths := study.widths) is None:
        return Html()
    names = plain.terms(fit.layout.names)

    def draw(ax: "Axes", name: str) -> None:
        plots.draw_widths(ax, widths[widths.parameter == name])
        ax.set_ylabel("interval width")
        if has_proxy(fit):
            ax.legend()

    def panel(name: str) -> Html:
        description = f"Width of the interval for {names[name]} after each wave"
        return captioned(names[name], picture(partial(draw, name=name), (WIDTH, 2.3), description))

    introduction = "This is how wide the interval was after each wave. Narrower is more precise."
    if len(main) > MOST_WIDTH_PANELS:
        introduction += f" The first {MOST_WIDTH_PANELS} of {len(main)} are drawn."
    return gallery(introduction, map(panel, main[:MOST_WIDTH_PANELS]))


def _chance_pictures(study: StudyRecord) -> Html:
    if not np.ptp(study.probabilities, axis=0).any():
        return Html()
    chances = partial(plots.draw_probabilities, probabilities=study.probabilities)
    weights = partial(plots.draw_weights, weights=study.weights)
    drawings = {"Chances of being drawn": chances, "Weights of the labels": weights}
    return gallery(
        "A thin line spans the chances of all rows in a wave, and a thick one the middle half. A "
        "label's weight is the number of rows that it stands for.",
        (captioned(title, picture(draw, (WIDTH, 2.3), title)) for title, draw in drawings.items()),
    )


def corrections_section(history: pd.DataFrame) -> Html:
    rows = list(_corrections(history))
    if not rows:
        return section("Corrections", tag("p", "No label was changed after it was recorded."))
    head = ["Id", "Old label", "New label", "Date", "Reason"]
    introduction = (
        f"The record holds {plain.counted(len(rows), 'correction')} of labels. The estimate uses "
        "the latest value of each."
    )
    return section(
        "Corrections",
        tag("p", introduction, kind="introduction"),
        table(head, rows, text=head[1:]),
    )


def _corrections(history: pd.DataFrame) -> Iterator[list[str]]:
    """Labels that were changed, or withdrawn as unmeasurable."""
    for event in history[history.action.isin(["correction", "unmeasurable"])].itertuples():
        if isinstance(event.old, Mapping):
            new = _label(event.new) if event.action == "correction" else "withdrawn"
            yield [f"Id {event.unit}", _label(event.old), new, event.time[:10], event.reason]


def _label(label: Mapping[str, object]) -> str:
    def shown(value: object) -> str:
        return listed(map(spelt, value), 8) if isinstance(value, list) else spelt(value)

    if len(label) == 1:
        return shown(*label.values())
    return "; ".join(f"{name}: {shown(value)}" for name, value in label.items())
