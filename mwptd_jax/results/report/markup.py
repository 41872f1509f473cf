"""The page's parts: HTML in which all text is escaped, and small figures."""

import base64
import html
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ..plots import STYLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --------------------------------------------------------------------------------------------------
# HTML in which all text is escaped, unless these functions made it.

PAGE_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { margin: 2.2rem 0 .5rem; font-size: 1.2rem; }
.opening { font-size: 1.15rem; border-left: 4px solid #0072b2; background: #eef6fb;
           padding: .7rem 1rem; }
.warning { border-left: 4px solid #d55e00; background: #fdf1e8; padding: .5rem 1rem; }
.aside, summary { color: #555; font-size: .875rem; }
dt { font-weight: 600; }
dd { margin: 0 0 .5rem; }
ul { padding-left: 1.2rem; }
table { border-collapse: collapse; width: 100%; margin: 1rem 0; font-size: .875rem;
        font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .5rem; text-align: right; vertical-align: baseline;
         border-bottom: 1px solid #ddd; }
thead th { vertical-align: bottom; border-color: #888; overflow-wrap: normal; }
th:first-child, .text { text-align: left; }
tbody th, .text { min-width: 4rem; }
td:not(.text) { white-space: nowrap; }
.wide { overflow-x: auto; }
.panels { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: end; margin: 1rem 0; }
.panels.described { align-items: start; }
figure { margin: 0; flex: 1 1 19rem; min-width: 0; }
figcaption { font-size: .875rem; }
img { max-width: 100%; display: block; }
@media screen and (max-width: 40rem) {
  body { margin: 1rem auto; }
  h1 { font-size: 1.25rem; }
  .opening { font-size: 1.05rem; }
  .stacks, .stacks thead, .stacks tbody { display: block; }
  .stacks thead { position: sticky; top: 0; background: #fff; }
  .stacks tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #ddd; padding: .25rem 0; }
  .stacks tr > * { flex: 1 1 0; min-width: 0; border: 0; padding: .1rem .2rem; text-align: left; }
  .stacks td:not(.text) { white-space: normal; overflow-wrap: normal; }
  .stacks .long { flex-grow: 1.6; }
  .stacks tbody th, .stacks .text.long { flex-basis: 100%; }
  .stacks td.text.long { color: #555; }
  .stacks thead th { align-self: end; font-size: .75rem; }
  .stacks thead th:first-child { display: none; }
}
@page { margin: 18mm; }
@media print {
  html { font-size: 13px; }
  body { font-size: 1rem; max-width: none; margin: 0; padding: 0; }
  h2, dt, .introduction { break-after: avoid; }
  tr, figure, dd, .opening, .warning { break-inside: avoid; }
  figure img { zoom: .85; }
  details:not([open]) { display: none; }
  .wide { overflow-x: visible; }
}
"""


class Html(str):
    """Markup, as opposed to text."""


def joined(parts: Iterable[str]) -> Html:
    """The parts as one piece of markup, with those that are plain text escaped."""
    return Html("".join(part if isinstance(part, Html) else _escaped(part) for part in parts))


def _escaped(text: str) -> str:
    """Text as HTML, in which a long name may break after its underscores."""
    return re.sub(r"\w{24,}", lambda name: name[0].replace("_", "_<wbr>"), html.escape(text))


def tag(name: str, *content: str, kind: str = "", **attributes: str) -> Html:
    """An element, whose class is `kind`."""
    attributes |= {"class": kind} if kind else {}
    written = "".join(f' {key}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name == "img" else f"{joined(content)}</{name}>"))


def section(title: str, *content: str) -> Html:
    """A titled part of the page, or nothing if it has no content."""
    return tag("section", tag("h2", title), *content) if any(content) else Html()


def glossary(meanings: dict[str, str]) -> Html:
    return tag("dl", *(joined([tag("dt", k), tag("dd", v)]) for k, v in meanings.items()))


def table(
    head: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    text: Sequence[str] = (),
    kind: str = "stacks",
) -> Html:
    """An HTML table whose first cells name the rows. Columns hold numbers, but for `text`.

    On a phone, a table of the kind "stacks" gives that name a line of its own.
    """
    body = [list(row) for row in rows]

    def classes(column: int) -> str:
        is_long = any(len(row[column].split()) > 2 for row in body)  # as "1 to 2" is
        applies = {"text": head[column] in text, "long": is_long}
        return " ".join(name for name in applies if applies[name])

    kinds = [classes(column) for column in range(len(head))]
    top = tag("tr", *(tag("th", name, kind=k) for name, k in zip(head, kinds, strict=True)))
    lines = [
        tag(
            "tr",
            tag("th", name, scope="row"),
            *(tag("td", cell, kind=k) for cell, k in zip(cells, kinds[1:], strict=True)),
        )
        for name, *cells in body
    ]
    return tag("table", tag("thead", top), tag("tbody", *lines), kind=kind)


# --------------------------------------------------------------------------------------------------
# Figures for the page. Each is one small panel, so that it can be read on a phone.
#
# Names stand in captions, where the browser wraps them and has every script's letters.

WIDTH = 3.7  # inches, which a phone shows at full size
PIXELS_AN_INCH = 96  # in CSS; the image has twice as many, for phones and print


def can_draw() -> bool:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        return False
    return True


def picture(draw: Callable[["Axes"], None], inches: tuple[float, float], description: str) -> Html:
    """An image, or nothing if matplotlib is missing or its font lacks a letter."""
    if not can_draw():
        return Html()
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("error", "Glyph .* missing", UserWarning)
        figure = Figure(inches, layout="constrained")
        draw(figure.subplots())
        try:
            figure.savefig(image, format="png", dpi=2 * PIXELS_AN_INCH)
        except UserWarning:
            return Html()
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return tag("img", alt=description, width=f"{PIXELS_AN_INCH * inches[0]:.0f}", src=source)


def captioned(caption: str, image: Html) -> Html:
    return tag("figure", tag("figcaption", tag("b", caption)), image) if image else Html()


def gallery(introduction: str, figures: Iterable[Html]) -> Html:
    """Panels side by side where there is room, or nothing if there are none."""
    if not (drawn := [figure for figure in figures if figure]):
        return Html()
    return tag(
        "div", tag("p", introduction, kind="introduction"), tag("div", *drawn, kind="panels")
    )
