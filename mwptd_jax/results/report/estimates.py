"""The sections on the estimates, and on what the proxy added to them."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from .. import plots
from ..estimates import Estimates
from ..fit import FitResult
from . import plain
from .markup import Html, glossary, section, table, tag
from .pictures import captioned, gallery, picture
from .saving import has_proxy, helper

SMALLEST_PVALUE = 0.001


def intervals(ends: pd.DataFrame) -> list[str]:
    return [f"{plain.number(low)} to {plain.number(high)}" for low, high in ends.to_numpy()]


def _numbers(values: pd.Series) -> list[str]:
    return [plain.number(value) for value in values]


def _pvalue(value: float) -> str:
    return f"<{SMALLEST_PVALUE}" if value < SMALLEST_PVALUE else plain.number(value, 2)


def _by_parameter(fit: FitResult, columns: dict[str, list[str]]) -> Html:
    names = plain.terms(fit.layout.names).values()
    return table(["Quantity", *columns], zip(names, *columns.values(), strict=True))


def estimates_section(fit: FitResult, alpha: float) -> Html:
    level = plain.level(alpha)
    columns = {
        "Estimate": _numbers(fit.params),
        f"{level} interval": intervals(fit.conf_int(alpha)),
        "Standard error": _numbers(fit.bse),
    }
    meanings = {
        f"{level} interval": "The values that the data leave plausible. Intervals made in this way "
        f"are meant to hold the true value in {level} of studies."
        + " That goes for each one, not for all at once."
        * (len(fit.params) > 1),
        "Standard error": "How far such an estimate typically falls from the true value.",
    }
    if fit.wording.tests_zero:
        columns["p-value"] = [_pvalue(value) for value in fit.pvalues]
        meanings["p-value"] = (
            "How often chance would give an estimate this far from zero, if the true value were "
            "zero."
        )
    if any("[T." in name for name in fit.layout.names):
        meanings["Categories"] = "Each is compared with the one of its kind that is not listed."
    return section("Estimates", _by_parameter(fit, columns), glossary(meanings))


def comparison_section(fit: FitResult, main: Sequence[str], saved: pd.Series, alpha: float) -> Html:
    if not has_proxy(fit):
        return Html()
    alone, who = fit.labels_only, helper(fit)
    columns = {
        "Labels only": _numbers(alone.params),
        f"Its {plain.level(alpha)} interval": intervals(alone.conf_int(alpha)),
    }
    meanings = {
        "Labels only": f"The answer from the labelled rows alone, without {who}. It is valid too, "
        "and shows how precise the result would otherwise have been."
    }
    if fit.proxy_only is not None:
        columns["Proxy only"] = _numbers(fit.proxy_only.params)
        meanings["Proxy only"] = (
            "The answer if the proxy were taken for the truth in every row. It looks precise, but "
            "it keeps the proxy's mistakes, so it is no result to quote." + _bias(fit, alpha)
        )
    columns["Labels saved"] = [f"about {plain.about(n)}" if n else "none" for n in saved]
    meanings["Labels saved"] = (
        "How many more labels, drawn as these were, the labels-only answer would need to be as "
        "precise as the estimate. It is a rough figure, and small gains count as none."
    )
    introduction = (
        "A label is a trusted measurement, which only some rows have. A proxy is an inexpensive "
        "stand-in for it, which can be wrong. The estimate draws on all rows, and uses the labels "
        "to correct for the proxy's mistakes."
    )
    return section(
        f"What {who} added",
        tag("p", introduction, kind="introduction"),
        _by_parameter(fit, columns),
        glossary(meanings),
        _interval_pictures(fit, main, alpha),
    )


def _bias(fit: FitResult, alpha: float) -> str:
    assert fit.proxy_only is not None
    ends, naive = fit.conf_int(alpha), fit.proxy_only.params
    outside = int(((naive < ends.lower) | (naive > ends.upper)).sum())
    if not outside:
        return ""
    cases = f" in {outside} of {len(naive)} cases" * (len(naive) > 1)
    return f" Here it lies outside the estimate's interval{cases}."


def _interval_pictures(fit: FitResult, main: Sequence[str], alpha: float) -> Html:
    fits: dict[str, Estimates | None] = {
        "estimate": fit,
        "labels only": fit.labels_only,
        "proxy only": fit.proxy_only,
    }
    tables = {kind: each.tidy(alpha) for kind, each in fits.items() if each}
    names, shown = plain.terms(fit.layout.names), main[: plots.MOST_PANELS]

    def panel(name: str) -> Html:
        draw = partial(plots.draw_intervals, fits=tables, name=name)
        return captioned(names[name], picture(draw, (3.7, 1.2), f"Intervals for {names[name]}"))

    introduction = "Each dot is an answer, and its line is its interval."
    if len(shown) < len(main):
        introduction += f" The first {len(shown)} of {len(main)} are drawn."
    return gallery(introduction, map(panel, shown))
