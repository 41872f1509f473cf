"""The section on how each proxy agrees with the labels."""

import math
from functools import partial

from .. import agreement_plots
from ..agreement import Agreement, Calibration, Confusion, Scatter, agreements
from ..agreement_plots import percent
from ..fit import FitResult
from . import plain
from .markup import Html, section, table, tag
from .pictures import picture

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
    draw = partial(agreement_plots.draw, agreement=agreement)
    image = picture(draw, agreement_plots.size_of(agreement), f"{title} {finding}")
    if not image and isinstance(agreement, Confusion):
        image = _as_table(agreement)
    key = _key(agreement, is_weighted) if image else ""
    return tag("figure", tag("figcaption", tag("b", title), f" {finding} {key}"), image)


def _finding(agreement: Agreement) -> str:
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
