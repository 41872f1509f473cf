"""Figures for the page. Each is one small panel, so that it can be read on a phone.

Names stand in captions, where the browser wraps them and has every script's letters.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from ..plots import STYLE
from .markup import Html, tag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
