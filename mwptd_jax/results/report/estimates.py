"""The sections on the estimates: themselves, their ranks, and marginal effects."""

from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd

from .. import comparison_plots
from ..estimates import Estimates
from ..fit import FitResult
from ..scales import as_ratios, ratio_name
from . import plain
from .contents import Contents
from .markup import Html, glossary, section, table, tag
from .pictures import WIDTH, picture

SMALLEST_PVALUE = 0.001
MOST_DRAWN = 30  # rows of one picture, which then still fits a page


def numbers(values: pd.Series) -> list[str]:
    return [plain.number(value) for value in values]


def ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
    return [f"{low} to {high}" for low, high in zip(numbers(lower), numbers(upper), strict=True)]


def by_parameter(names: Sequence[str], columns: Mapping[str, Sequence[str]]) -> Html:
    rows = zip(plain.terms(names).values(), *columns.values(), strict=True)
    return table(["Quantity", *columns], rows, kind="stacks" if len(columns) > 2 else "")


def _pvalue(value: float) -> str:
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
    draw = partial(comparison_plots.draw_forest, table=shown, label=label, as_ratios=log)
    image = picture(draw, (WIDTH + 0.6, comparison_plots.height_of(shown)), label)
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
        columns["p-value"] = [_pvalue(value) for value in fit.pvalues]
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
