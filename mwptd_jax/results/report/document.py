"""The whole page: its opening, its methods for a paper, and its file."""

import html
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ...arguments import FilePath
from ...errors import InputError, counted
from ...files.writing import atomic_file
from ...version import __version__
from ..agreement import event_of, spelt
from ..estimates import as_ratios, ratio_name
from ..fit import Diagnostics, FitResult
from . import plain, rules
from .markup import PAGE_STYLE, Html, can_draw, section, tag
from .rules import StudyRecord, turns
from .sections import (
    Contents,
    agreement_section,
    comparison_section,
    corrections_section,
    estimates_section,
    labels_saved,
    margins_section,
    ranks_section,
    ratios_section,
    saving_clause,
    waves_section,
)

# --------------------------------------------------------------------------------------------------
# The title, and the sentence that states the result.

MOST_STATED = 3  # estimates in one sentence


def subject(fit: FitResult) -> str:
    """What is estimated. The mean of a label that says yes or no is a share."""
    if (event := _event(fit)) is None:
        return plain.term(fit.wording.subject)
    whole = "the population" if fit.diagnostics.survey else "rows"
    return f"the share of {whole} with {fit.layout.names[0]} = {spelt(event)}"


def _event(fit: FitResult) -> str | float | None:
    """The label whose share the fit estimates, if it is the mean of a yes-or-no column."""
    for column in fit.labelled:
        is_its_mean = fit.wording.mean_of == column.name
        if is_its_mean and fit.layout.names == (column.name,) and column.labels is not None:
            return event_of(column.labels)
    return None


def main_parameters(fit: FitResult, study: StudyRecord | None) -> list[str]:
    """The parameters that the study aimed at, or else all but intercepts and the like."""
    target = study.design.target if study else None
    targets = target if isinstance(target, tuple) else (target,)
    aimed = [name for name in fit.layout.names if any(_aims_at(each, name) for each in targets)]
    return aimed or list(fit.layout.slopes)


def _aims_at(target: object, name: str) -> bool:
    return isinstance(target, str) and (name == target or name.startswith(f"{target}["))


def opening(
    fit: FitResult,
    main: Sequence[str],
    saved: pd.Series,
    contents: Contents,
    study: StudyRecord | None,
) -> str:
    """The report's first sentence: the labels, the result and what the proxy saved."""
    facts = fit.diagnostics
    units = counted(facts.units, "cluster" if facts.clustered else "row")
    labelled = "all" if facts.labels == facts.units else f"{facts.labels:,} of"
    basis = f"With labels for {labelled} {units}"
    if fit.interim and study:
        basis += f" so far, after {len(study.waves)} of {study.planned_waves} waves"
    result = _leader(fit, contents) if fit.layout.reference else _result(fit, main, contents)
    text = f"{basis}, {result}; {saving_clause(fit, saved[list(main)])}."
    if count := len(fit.warnings):
        which = "the warning" if count == 1 else f"the {count} warnings"
        text += f" Do not rely on this before reading {which} below."
    return text


def _leader(fit: FitResult, contents: Contents) -> str:
    """The opening's clause for a leaderboard: who is first, and how surely."""
    ranks = contents.ranks_of(fit)
    first, rivals = ranks["rank"].idxmin(), int((ranks.lower == 1).sum()) - 1
    text = f"we rank {first} first of {len(ranks)} competitors"
    if not rivals:
        return f"{text}, ahead of all others with {contents.level} confidence"
    return f"{text}, though {counted(rivals, 'other')} could be first as well"


def _result(fit: FitResult, main: Sequence[str], contents: Contents) -> str:
    """The opening's clause that states the `main` estimates, or sums up many."""
    table, names, what = (
        contents.table(fit).loc[list(main)],
        plain.terms(fit.layout.names),
        subject(fit),
    )
    unit = "" if _event(fit) is None else "%"
    table = 100 * table if unit else table

    def stated(name: str, is_first: bool) -> str:
        row = table.loc[name]
        values = plain.rounded([row.estimate, row.lower, row.upper], row.upper - row.lower)
        value, lower, upper = (each + unit for each in values)
        kind = contents.interval.replace("interval", "confidence interval ") if is_first else ""
        return f"{value} ({kind}{lower} to {upper})"

    def each_of(chosen: Sequence[str]) -> list[str]:
        return [f"{stated(name, not k)} for {names[name]}" for k, name in enumerate(chosen)]

    if len(names) == 1 and not fit.wording.tests_zero:
        return f"we estimate {what} to be {stated(main[0], True)}"
    ratio = ratio_name(fit.wording, fit.layout)
    if ratio and len(main) <= MOST_STATED and set(main) <= set(fit.layout.slopes):
        table, model = as_ratios(table), what.partition(" of ")[2]
        kind = f"{ratio}s" if len(main) > 1 else f"{'an' if ratio == 'odds ratio' else 'a'} {ratio}"
        return f"we fit {model}, and find {kind} of {plain.series(each_of(main))}"
    if len(main) <= MOST_STATED or fit.wording.best_known_first:
        return f"we estimate {what}, and find {plain.series(each_of(main[:MOST_STATED]))}"
    if fit.wording.tests_zero:
        clear = ((table.lower > 0) | (table.upper < 0)).sum()
        verb = "differs" if clear < 2 else "differ"
        return (
            f"we estimate {what}, and find that {clear or 'none'} of the {len(main)} main ones "
            f"{verb} from zero with {contents.level} confidence"
        )
    low, high = each_of([table.estimate.idxmin(), table.estimate.idxmax()])
    return f"we estimate {what}, and find values from {low} to {high}"


# --------------------------------------------------------------------------------------------------
# What was done, in words for a paper.

REFERENCE = (
    "Kluger, D. M. and Bates, S. (2026). M-estimation under Two-Phase Multiwave Sampling with "
    "Applications to Prediction-Powered Inference. arXiv:2602.16933."
)
_ESTIMATORS = {
    "proxy": "the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026)",
    "learned": "a variant of the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026)",
    "none": "weighted M-estimation",
}
_LEARNED = (
    "In it, the proxy's part is played by a prediction of each label from the inexpensive columns, "
    "made without that unit's own label."
)
_TUNINGS = {
    "diagonal": "How far to rely on the proxy was estimated from the labels, for each parameter.",
    "full": "How far to rely on the proxy was estimated from the labels, jointly for all.",
    "identity": "The proxy's correction was applied in full.",
    "zero": "The proxy's correction was given no weight.",
    "fixed": "How far to rely on the proxy was set by the analyst.",
}
_CHANGE = (
    "Changes from the earlier study take the two for independent, with intervals recovered from "
    "those of each (Zou and Donner, 2008)."
)
_OFFSET = re.compile(r"\boffset\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)")


def methods_paragraph(fit: FitResult, contents: Contents, study: StudyRecord | None) -> str:
    sentences = [
        *_first_phase(fit, study),
        *(_waves(fit, study) if study else [_given_labels(fit)]),
        *(study.review.sentences() if study else ()),
        *_unmeasured(fit),
        *_subgroup(study),
        _estimator(fit, study),
        *_intervals(fit, contents),
        _CHANGE if study and study.is_compared else "",
        f"Computations used mwptd-jax {__version__}.",
    ]
    return " ".join(filter(None, sentences))


def _noun(fit: FitResult) -> str:
    return "clusters" if fit.diagnostics.clustered else "units"


def _first_phase(fit: FitResult, study: StudyRecord | None) -> Iterator[str]:
    """The methods' sentences on what was known of every unit, and on any survey."""
    pairs = [
        f"{plain.series(column.proxies)} as {'a proxy' if len(column.proxies) == 1 else 'proxies'} "
        f"for {column.name}"
        for column in fit.labelled
        if column.proxies
    ]
    units = (study and study.units) or fit.diagnostics.units
    text = f"Inexpensive measurements were available for {units:,} {_noun(fit)}"
    text += f" (those where {plain.term(study.source)})" if study and study.source else ""
    yield f"{text}, with {plain.series(pairs)}." if pairs else f"{text}."
    if fit.diagnostics.survey:
        features = ", ".join(_survey_features(fit.diagnostics))
        yield f"These were a survey sample{', with ' if features else ''}{features}."


def _survey_features(facts: Diagnostics) -> Iterator[str]:
    if facts.survey_weights:
        yield f"weights {facts.survey_weights}"
    if facts.survey_strata:
        yield f"{facts.survey_strata:,} strata"
    if facts.primary_units:
        freedom = facts.primary_units - (facts.survey_strata or 1)
        yield f"{facts.primary_units:,} primary units ({freedom:,} degrees of freedom)"
    if facts.replicates:
        yield f"{facts.replicates:,} sets of replicate weights"


def _given_labels(fit: FitResult) -> str:
    facts = fit.diagnostics
    count = "all" if facts.labels == facts.units else f"{facts.labels:,}"
    text = f"Gold-standard labels were available for {count} of them"
    if facts.label_strata:
        return f"{text}, drawn in fixed numbers within {facts.label_strata:,} strata."
    return f"{text}, taken to be a simple random sample." if facts.assumed_uniform else f"{text}."


def _waves(fit: FitResult, study: StudyRecord) -> Iterator[str]:
    """The methods' sentences on how a study drew its labels."""
    design, noun, has_earlier_wave = study.design, _noun(fit), study.known_as == "uniform"
    new, planned = study.waves.iloc[int(has_earlier_wave) :], study.planned_waves - has_earlier_wave
    if has_earlier_wave:
        yield (
            f"A uniform random sample of {study.known:,} {noun} had been labelled before the "
            "study, and served as wave 1."
        )
    elif study.known:
        yield (
            f"Before the study, {study.known:,} {noun} had been labelled by choice. Each has "
            "weight 1, and the waves were drawn from the others."
        )
    if len(new):
        count = counted(len(new), "further wave" if has_earlier_wave else "wave")
        count = f"{len(new)} of {planned} planned waves" if fit.interim else count
        draws = "independent draws with recorded probabilities"
        if design.exact:
            draws = (
                "systematic sampling in random order, which gives each wave a fixed size and "
                "keeps the recorded inclusion probabilities"
            )
        sizes = f" ({plain.series(f'{n:,}' for n in new.drawn)})" if len(new) > 1 else ""
        yield (
            f"We drew {new.drawn.sum():,} {noun} for gold-standard labelling in {count}{sizes}, "
            f"by {draws}."
        )
    if not has_earlier_wave:
        yield rules.first_wave(design, study.waves.rule.iloc[0])
    yield rules.later_waves(design, study.waves.rule.iloc[1:].to_dict())
    yield rules.spending(design)
    yield from turns(study, noun)


def _unmeasured(fit: FitResult) -> Iterator[str]:
    facts = fit.diagnostics
    if facts.unmeasurable:
        how = "completely at random"
        if facts.weighting_columns:
            columns = plain.series(facts.weighting_columns)
            how = f"at random within {facts.weighting_classes} groups of like rows, by {columns}"
        yield (
            f"Labels could not be obtained for {facts.unmeasurable:,} of {facts.drawn:,} drawn "
            f"{'clusters' if facts.clustered else 'rows'}. We reweighted the others, taking these "
            f"to be missing {how}."
        )
    if fit.worst_case is not None:
        yield "Worst-case (Manski) bounds make no such assumption."


def _subgroup(study: StudyRecord | None) -> Iterator[str]:
    if study and study.where:
        yield f"The analysis was restricted to the rows where {plain.term(study.where)}."


def _estimator(fit: FitResult, study: StudyRecord | None) -> str:
    facts, weights = fit.diagnostics, "inverse probability weights"
    if study:
        is_efficient = study.design.method == "efficient"
        overall = "weights of one over each unit's chance of being drawn in any wave"
        weights = overall if is_efficient else f"multiwave {weights}"
    if facts.survey_weights:
        weights += " times the survey's weights"
    tuning = "" if facts.control == "none" else f" {_TUNINGS[facts.tuning]}"
    tuning = f" {_LEARNED}{tuning}" if facts.control == "learned" else tuning
    what = ", ".join(filter(None, [subject(fit), plain.term(fit.wording.specification)]))
    if offsets := _OFFSET.findall(fit.model):  # no row of the table shows them
        what += f", with the offset {plain.term(' + '.join(offsets))}"
    return f"We estimated {what}. We used {_ESTIMATORS[facts.control]}, with {weights}.{tuning}"


def _intervals(fit: FitResult, contents: Contents) -> Iterator[str]:
    """The methods' sentences on how the intervals were made."""
    if fit.interval == "calibrated":
        how = (
            "invert a score test whose sandwich variance moves with the hypothesis, and allow for "
            "leverage and for errors that no label met"
        )
    elif fit.diagnostics.small_sample:
        how = (
            "use the sandwich covariance and Student's t, with corrections for leverage and "
            "degrees of freedom"
        )
    elif (fit.df < float("inf")).any():
        how = "use the sandwich covariance and Student's t"
    else:
        how = "use the sandwich covariance and the normal approximation"
    yield f"The {contents.level} confidence intervals {how}."
    if fit.diagnostics.finite:
        yield (
            f"The estimand is the fit to these {_noun(fit)} as a finite population, so the "
            "variance is that of the labelling alone."
        )
    elif fit.diagnostics.replicates:
        yield "The variance is the scaled spread of the estimates under the replicate weights."
    elif fit.diagnostics.survey:
        yield (
            "The variance is that of the primary units' totals within the survey's strata, as if "
            "they were drawn with replacement."
        )
    if fit.diagnostics.label_strata:
        yield "Only the spread within the labels' strata counts toward the variance of labelling."
    if contents.sequential:
        yield (
            "The intervals are sequential: they hold after every wave at once, by Lan-DeMets alpha "
            "spending with Pocock-like boundaries."
        )


# --------------------------------------------------------------------------------------------------
# Put the sections together, and write them to a file.

# Every release has begun its reports so, which tells them from a user's own web pages.
PAGE_START = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
HEAD = f"{PAGE_START}<style>{PAGE_STYLE}</style>"
NO_FIGURES = "This page has no figures, as matplotlib was not installed where it was written."


def page(
    fit: FitResult, contents: Contents, study: StudyRecord | None = None, first: Sequence[Html] = ()
) -> str:
    """The report of a fit, and of the study behind it if there is one. `first` opens it."""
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
        *first,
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
    """The page of a fit without its study, also written to any `path`, for `FitResult.report`."""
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
