"""The report's sections: the estimates, what the proxy added, and the study's waves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ...errors import counted, listed
from .. import plots
from ..agreement import (
    Agreement,
    Calibration,
    Confusion,
    Scatter,
    agreements,
    draw_agreement,
    percent,
    size_of,
    spelt,
)
from ..estimates import Estimates, as_ratios, ratio_name
from ..fit import FitResult
from ..plots import draw_forest, height_of
from . import plain
from .markup import WIDTH, Html, captioned, gallery, glossary, picture, section, table, tag
from .rules import StudyRecord, favoured, turns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --------------------------------------------------------------------------------------------------
# What the writer of a report asked for.


class Contents(NamedTuple):
    """The kind of a page's intervals, and its optional sections."""

    alpha: float = 0.05
    sequential: bool = False
    margins: bool = False
    ranks: bool = False

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def interval(self) -> str:
        """The name of the page's intervals, as in "95% sequential interval"."""
        return f"{self.level} {'sequential interval' if self.sequential else 'interval'}"

    def table(self, estimates: Estimates) -> pd.DataFrame:
        """The estimates and the page's intervals, as `lower`, `upper` and `estimate`."""
        ends = estimates.conf_int(self.alpha, sequential=self.sequential)
        return ends.assign(estimate=estimates.params)

    def ranks_of(self, estimates: Estimates) -> pd.DataFrame:
        return estimates.ranks(self.alpha, sequential=self.sequential)


# --------------------------------------------------------------------------------------------------
# What the proxy saved, as far as the intervals bear it out.

BORNE_OUT = 2 / 3  # of the gain in standard errors that the intervals must show


def labels_saved(fit: FitResult, alpha: float) -> pd.Series:
    """`labels_gained`, but zero where chance explains it, and at most the unlabelled units.

    A standard error takes no account of errors of the proxy that no label has met. An interval
    does, so its width decides where it shows a much smaller gain.
    """
    facts = fit.diagnostics
    ours, alone = (each.conf_int(alpha).eval("upper - lower") for each in (fit, fit.labels_only))
    by_width = (facts.labels * ((alone / ours) ** 2 - 1)).fillna(0)
    saved = fit.labels_gained.where(by_width >= BORNE_OUT * fit.labels_gained, by_width)
    return saved.where(saved >= fit._least_gain, 0).clip(upper=facts.units - facts.labels)


def has_proxy(fit: FitResult) -> bool:
    """Whether anything cheap could have sharpened the estimate."""
    return fit.diagnostics.control != "none" and fit.diagnostics.labels < fit.diagnostics.units


def proxy_words(fit: FitResult) -> str:
    """What the page calls whatever sharpened the estimate."""
    count = sum(len(column.proxies) for column in fit.labelled)
    return {0: "the inexpensive columns", 1: "the proxy"}.get(count, "the proxies")


def saving_clause(fit: FitResult, saved: pd.Series) -> str:
    """The end of the opening sentence, for the parameters in `saved`."""
    facts = fit.diagnostics
    if facts.labels == facts.units:
        return "everything was labelled, so there was nothing for a proxy to save"
    if not has_proxy(fit):
        return "no proxy was used, so no labels were saved"
    who, noun = proxy_words(fit), "labelled clusters" if facts.clustered else "labels"
    least, most = plain.about(saved.min()), plain.about(saved.max())
    if not saved.any():
        return f"{who} saved no labels to speak of"
    if not saved.all():
        return (
            f"{who} saved up to about {most} {noun}, but none for {(saved == 0).sum()} of these "
            f"{len(saved)} estimates"
        )
    if least != most:
        return f"{who} saved between about {least} and {most} {noun}, depending on the estimate"
    return f"{who} saved about {most} {noun}"


# --------------------------------------------------------------------------------------------------
# The sections on the estimates: themselves, their ranks, and marginal effects.

SMALLEST_PVALUE = 0.001
MOST_DRAWN = 30  # rows of one picture, which then still fits a page


def numbers(values: pd.Series) -> list[str]:
    return [plain.number(value) for value in values]


def ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
    return [f"{low} to {high}" for low, high in zip(numbers(lower), numbers(upper), strict=True)]


def by_parameter(names: Sequence[str], columns: Mapping[str, Sequence[str]]) -> Html:
    """A table of these columns, with a row for each parameter under its plain name."""
    rows = zip(plain.terms(names).values(), *columns.values(), strict=True)
    return table(["Quantity", *columns], rows, kind="stacks" if len(columns) > 2 else "")


def pvalue_text(value: float) -> str:
    return f"<{SMALLEST_PVALUE}" if value < SMALLEST_PVALUE else plain.number(value, 2)


def _columns(estimates: Estimates, contents: Contents) -> dict[str, list[str]]:
    found = contents.table(estimates)
    return {
        "Estimate": numbers(found.estimate),
        contents.interval: ranges(found.lower, found.upper),
        "Standard error": numbers(estimates.bse),
    }


def _on_one_axis(found: pd.DataFrame, label: str, *, log: bool = False) -> Html:
    """A picture of the first rows of a table of estimates and intervals."""
    shown = found.rename(plain.terms(list(found.index))).iloc[:MOST_DRAWN]
    draw = partial(draw_forest, table=shown, label=label, as_ratios=log)
    image = picture(draw, (WIDTH + 0.6, height_of(shown)), label)
    caption = "Each dot is an estimate, and its line is its interval."
    if len(shown) < len(found):
        caption += f" The first {len(shown)} of {len(found)} are drawn."
    return tag("figure", tag("figcaption", caption), image) if image else Html()


def estimates_section(fit: FitResult, contents: Contents) -> Html:
    names, columns = fit.layout.names, _columns(fit, contents)
    meaning = (
        "The values that the data leave plausible. Intervals made in this way are meant to hold "
        f"the true value in {contents.level} of studies."
    )
    if contents.sequential:
        meaning += " They do so even if the study was stopped or extended on seeing its result."
    if len(names) > 1:
        meaning += " That goes for each one, not for all at once."
    meanings = {
        contents.interval: meaning,
        "Standard error": "How far such an estimate typically falls from the true value.",
    }
    # P-values take no account of repeated looks, and a leaderboard's reference is arbitrary.
    if fit.wording.tests_zero and not (contents.sequential or fit.layout.reference):
        columns["p-value"] = [pvalue_text(value) for value in fit.pvalues]
        meanings["p-value"] = (
            "How often chance would give an estimate this far from zero, if the true value were "
            "zero."
        )
    if fit.worst_case is not None:
        columns["Worst case"] = ranges(fit.worst_case.lowest, fit.worst_case.highest)
        meanings["Worst case"] = (
            "How far the estimate could move, whatever the rows that could not be measured hold."
        )
    if any("[T." in name for name in names):
        meanings["Categories"] = "Each is compared with the one of its kind that is not listed."
    share_a_unit = len(names) > 1 and not fit.wording.tests_zero
    label = f"estimate and {contents.interval}"
    drawn = _on_one_axis(contents.table(fit), label) if share_a_unit else ""
    return section("Estimates", by_parameter(names, columns), glossary(meanings), drawn)


def ratios_section(fit: FitResult, contents: Contents) -> Html:
    if (name := ratio_name(fit.wording, fit.layout)) is None:
        return Html()
    found = as_ratios(contents.table(fit).loc[list(fit.layout.slopes)])
    columns = {
        name.capitalize(): numbers(found.estimate),
        contents.interval: ranges(found.lower, found.upper),
    }
    introduction = (
        f"These are the same estimates as factors. Each multiplies the {name.split()[0]} when its "
        "quantity rises by one and the others stay as they are, so 1 means no difference."
    )
    return section(
        f"{name.capitalize()}s",
        tag("p", introduction, kind="introduction"),
        by_parameter(fit.layout.slopes, columns),
        _on_one_axis(found, f"{name} and {contents.interval}", log=True),
    )


def ranks_section(fit: FitResult, contents: Contents) -> Html:
    if not (contents.ranks or fit.layout.reference):
        return Html()
    ranks = contents.ranks_of(fit).sort_values("rank", kind="stable")
    columns = {
        "Rank": [str(rank) for rank in ranks["rank"]],
        "Plausible ranks": [
            str(best) if best == worst else f"{best} to {worst}"
            for best, worst in zip(ranks.lower, ranks.upper, strict=True)
        ],
    }
    introduction = (
        f"Rank 1 is the largest. In {contents.level} of studies or more, all the true ranks lie "
        "among the plausible ones at once."
    )
    if contents.sequential:
        introduction += " That holds even if the study was stopped or extended on seeing them."
    scores = contents.table(fit).reindex(ranks.index, fill_value=0.0)  # the reference's is 0
    return section(
        "Ranks",
        tag("p", introduction, kind="introduction"),
        by_parameter(list(ranks.index), columns),
        _on_one_axis(scores, f"estimate and {contents.interval}"),
    )


def margins_section(fit: FitResult, contents: Contents) -> Html:
    if not contents.margins:
        return Html()
    effects = fit.margins()
    introduction = (
        "Each is the change in the outcome's mean, or in a level's probability, for a rise of one "
        "in its quantity, averaged over all rows."
    )
    return section(
        "Average marginal effects",
        tag("p", introduction, kind="introduction"),
        by_parameter(effects.layout.names, _columns(effects, contents)),
        _on_one_axis(contents.table(effects), f"effect and {contents.interval}"),
    )


# --------------------------------------------------------------------------------------------------
# The section on what the proxy added to the labels.

MOST_PANELS = 6
INTRODUCTION = (
    "A label is a trusted measurement, which only some rows have. A proxy is an inexpensive "
    "stand-in for it, which can be wrong. The estimate draws on all rows, and uses the labels "
    "to correct for the proxy's mistakes."
)


def comparison_section(
    fit: FitResult, main: Sequence[str], saved: pd.Series, contents: Contents
) -> Html:
    """The section that sets the estimate beside the labels-only and proxy-only ones."""
    if not has_proxy(fit):
        return Html()
    fits = {"estimate": contents.table(fit), "labels only": contents.table(fit.labels_only)}
    alone, who = fits["labels only"], proxy_words(fit)
    columns = {
        "Labels only": numbers(alone.estimate),
        f"Its {contents.interval}": ranges(alone.lower, alone.upper),
    }
    meanings = {
        "Labels only": f"The answer from the labelled rows alone, without {who}. It is valid too, "
        "and shows how precise the result would otherwise have been."
    }
    if fit.proxy_only is not None:
        fits["proxy only"] = fit.proxy_only.tidy(contents.alpha)  # it is the same at every look
        columns["Proxy only"] = numbers(fit.proxy_only.params)
        meanings["Proxy only"] = (
            "The answer if the proxy were taken for the truth in every row. It looks precise, but "
            "it keeps the proxy's mistakes, so it is no result to quote."
            + _bias(fit.proxy_only.params, fits["estimate"])
        )
    columns["Labels saved"] = [f"about {plain.about(n)}" if n else "none" for n in saved]
    meanings["Labels saved"] = (
        "How many more labels, drawn as these were, the labels-only answer would need to be as "
        "precise as the estimate. It is a rough figure, and small gains count as none."
    )
    return section(
        f"What {who} added",
        tag("p", INTRODUCTION, kind="introduction"),
        by_parameter(fit.layout.names, columns),
        glossary(meanings),
        _pictures(fits, main),
    )


def _bias(proxy_only: pd.Series, ends: pd.DataFrame) -> str:
    """A sentence to add if the proxy-only answer lies outside the estimate's interval."""
    outside = int(((proxy_only < ends.lower) | (proxy_only > ends.upper)).sum())
    if not outside:
        return ""
    cases = f" in {outside} of {len(ends)} cases" if len(ends) > 1 else ""
    return f" Here it lies outside the estimate's interval{cases}."


def _pictures(fits: dict[str, pd.DataFrame], main: Sequence[str]) -> Html:
    names = plain.terms(list(fits["estimate"].index))

    def panel(name: str) -> Html:
        draw = partial(plots.draw_intervals, fits=fits, name=name)
        return captioned(names[name], picture(draw, (WIDTH, 1.2), f"Intervals for {names[name]}"))

    introduction = "Each dot is an answer, and its line is its interval."
    if len(main) > MOST_PANELS:
        introduction += f" The first {MOST_PANELS} of {len(main)} are drawn."
    return gallery(introduction, map(panel, main[:MOST_PANELS]))


# --------------------------------------------------------------------------------------------------
# The section on how each proxy agrees with the labels.

WEIGHTED = (
    "Some rows had a greater chance of being labelled than others. Each label therefore counts for "
    "as many rows as it stands for, so that what follows describes all rows, not just the labelled."
)


def agreement_section(fit: FitResult) -> Html:
    found = agreements(fit.labelled)
    compared = {(each.gold, each.proxy) for each in found}
    pairs = [(column.name, proxy) for column in fit.labelled for proxy in column.proxies]
    if not pairs:
        return Html()
    weights = fit.labelled[0].weights
    is_weighted = weights.max() > (1 + 1e-9) * weights.min()
    introduction = WEIGHTED if is_weighted else "This is estimated from the labelled rows."
    vectors = [f"{proxy} for {gold}" for gold, proxy in pairs if (gold, proxy) not in compared]
    lacking = f"There is no picture of {plain.series(vectors)}, with several numbers in each row."
    return section(
        f"How well the {'proxy agrees' if len(pairs) == 1 else 'proxies agree'} with the labels",
        tag("p", introduction, kind="introduction") if found else "",
        tag("div", *(_figure(each, is_weighted) for each in found), kind="panels described"),
        tag("p", lacking) if vectors else "",
    )


def _figure(agreement: Agreement, is_weighted: bool) -> Html:
    title, finding = f"{agreement.proxy} as a proxy for {agreement.gold}.", _finding(agreement)
    draw = partial(draw_agreement, agreement=agreement)
    image = picture(draw, size_of(agreement), f"{title} {finding}")
    if not image and isinstance(agreement, Confusion):
        image = _as_table(agreement)
    key = _key(agreement, is_weighted) if image else ""
    return tag("figure", tag("figcaption", tag("b", title), f" {finding} {key}"), image)


def _finding(agreement: Agreement) -> str:
    """What a proxy's agreement with the labels comes to, in words."""
    if isinstance(agreement, Confusion):
        if agreement.agreeing is None:
            return "The proxy has words or a scale of its own."
        if agreement.agreeing > 1 - 1e-12:
            return "The two agree in every labelled row, but may differ in others."
        return f"The two agree in about {percent(agreement.agreeing)} of rows."
    assert isinstance(agreement, Calibration | Scatter)
    if isinstance(agreement, Calibration):
        lowest, highest = map(percent, agreement.groups.rate.iloc[[0, -1]])
        text = (
            f"The label is {agreement.event} in about {lowest} of the rows where the proxy is "
            f"lowest, and in about {highest} where it is highest."
        )
        if len(agreement.groups) == 1:
            text = "The proxy hardly varies. "
            text += f"The label is {agreement.event} in about {lowest} of rows."
    elif math.isnan(agreement.correlation):
        text = "One of the two is the same in every labelled row."
    else:
        text = (
            f"Their correlation is {agreement.correlation:.2f}, where 1 is perfect and 0 is none."
        )
    if agreement.unscored > 0:
        text += f" The proxy gave no number for about {percent(agreement.unscored)} of rows."
    return text


def _key(agreement: Agreement, is_weighted: bool) -> str:
    """How to read an agreement's picture."""
    if isinstance(agreement, Confusion):
        return "Each cell is a share of all rows."
    if isinstance(agreement, Calibration):
        text = "Each dot is a group of rows, with a rough margin of error."
        if agreement.is_probability:
            text += " A proxy that gave true probabilities would follow the dashed line."
        return text
    size = ", larger if it stands for more rows" if is_weighted else ""
    return f"Each dot is a labelled row{size}."


def _as_table(confusion: Confusion) -> Html:
    shares = confusion.shares
    rows = [[f"Label {name}", *map(percent, row)] for name, *row in shares.itertuples()]
    head = ["", *(f"Proxy {name}" for name in shares.columns)]
    return tag("div", table(head, rows, kind=""), kind="wide")


# --------------------------------------------------------------------------------------------------
# The sections on a study's waves and corrections.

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
        tag("p", " ".join(study.review.sentences())),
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
    if (cost := study.design.cost) is not None:
        counts = {f"Planned {cost}": waves.planned, f"Spent {cost}": waves.cost}
        counts["Drawn"] = waves.drawn
    counts["Rows labelled" if is_clustered else "Labelled"] = waves.labelled
    if waves.unmeasurable.any():
        counts["Not measured"] = waves.unmeasurable
    small = cost is not None and waves.planned.min() < 100  # as in dollars and cents
    places = [2 * (small and number < 2) for number in range(len(counts))]
    pairs = zip(counts.values(), places, strict=True)
    columns = [[f"{count:,.{digits}f}" for count in column] for column, digits in pairs]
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
    """Pictures of the probabilities and the weights, unless every wave was uniform."""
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
        f"The record holds {counted(len(rows), 'correction')} of labels. The estimate uses "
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
