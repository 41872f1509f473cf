"""The section on what the proxy added to the labels."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from .. import plots
from ..fit import FitResult
from . import plain
from .contents import Contents
from .estimates import by_parameter, numbers, ranges
from .markup import Html, glossary, section, tag
from .pictures import WIDTH, captioned, gallery, picture
from .saving import has_proxy, proxy_words

MOST_PANELS = 6
INTRODUCTION = (
    "A label is a trusted measurement, which only some rows have. A proxy is an inexpensive "
    "stand-in for it, which can be wrong. The estimate draws on all rows, and uses the labels "
    "to correct for the proxy's mistakes."
)


def comparison_section(
    fit: FitResult, main: Sequence[str], saved: pd.Series, contents: Contents
) -> Html:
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
