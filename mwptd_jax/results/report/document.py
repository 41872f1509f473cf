"""The whole page, and its file."""

import html
from pathlib import Path

from ...arguments import FilePath
from ...errors import InputError
from ...files.atomic import atomic_file
from ..fit import FitResult
from . import plain
from .comparison import comparison_section
from .contents import Contents
from .course import StudyRecord
from .estimates import estimates_section, margins_section, ranks_section, ratios_section
from .markup import STYLE, Html, section, tag
from .methods import REFERENCE, methods_paragraph
from .opening import main_parameters, opening, subject
from .pictures import can_draw
from .proxies import agreement_section
from .record import corrections_section, waves_section
from .saving import labels_saved

# Every release has begun its reports so, which tells them from a user's own web pages.
PAGE_START = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
HEAD = f"{PAGE_START}<style>{STYLE}</style>"
NO_FIGURES = "This page has no figures, as matplotlib was not installed where it was written."


def page(fit: FitResult, contents: Contents, study: StudyRecord | None = None) -> str:
    """The report of a fit, and of the study behind it if there is one."""
    main, saved = main_parameters(fit, study), labels_saved(fit, contents.alpha)
    title = f"{'Interim report' if fit.interim else 'Report'} on {subject(fit)}"
    notes = [tag("li", text) for text in dict.fromkeys(map(plain.remark, fit.notes))]
    parts = [
        Html(HEAD),
        tag("title", Html(html.escape(title))),
        tag("h1", title),
        tag("p", opening(fit, main, saved, contents, study), kind="opening"),
        *(tag("p", tag("b", "Warning: "), plain.remark(w), kind="warning") for w in fit.warnings),
        "" if can_draw() else tag("p", NO_FIGURES, kind="aside"),
        ranks_section(fit, contents),
        estimates_section(fit, contents),
        ratios_section(fit, contents),
        margins_section(fit, contents),
        section("Keep in mind", tag("ul", *notes) if notes else ""),
        comparison_section(fit, main, saved, contents),
        agreement_section(fit),
        *([waves_section(fit, study, main), corrections_section(study.history)] if study else []),
        section(
            "Methods, for specialists",
            tag("p", methods_paragraph(fit, contents, study)),
            tag("p", REFERENCE, kind="aside"),
        ),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def report_of_fit(
    fit: FitResult, path: FilePath | None, alpha: float, margins: bool, ranks: bool
) -> str:
    """What `FitResult.report` does."""
    text = page(fit, Contents(alpha, margins=margins, ranks=ranks))
    if path is not None:
        write_page(path, text)
    return text


def write_page(path: FilePath, text: str) -> None:
    """Write a report. An earlier one is replaced, but no other file is."""
    target = Path(path)
    try:
        if target.exists():
            with target.open(encoding="utf-8", errors="replace") as existing:
                if existing.read(len(PAGE_START)) not in (PAGE_START, ""):
                    raise InputError(f"{target} exists and is not a report. Choose another name.")
        with atomic_file(target, overwrite=True) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from error
