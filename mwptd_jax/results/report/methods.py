"""What was done, in words for a paper."""

import re
from collections.abc import Iterator

from ...version import __version__
from ..fit import Diagnostics, FitResult
from . import plain, rules
from .contents import Contents
from .course import StudyRecord, turns
from .opening import subject

REFERENCE = (
    "Kluger, D. M. and Bates, S. (2026). M-estimation under Two-Phase Multiwave Sampling with "
    "Applications to Prediction-Powered Inference. arXiv:2602.16933."
)
_ESTIMATORS = {
    "proxy": "the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026)",
    "learned": "a variant of the Multiwave Predict-Then-Debias estimator (Kluger and Bates, 2026) "
    "whose control variate is learned and cross-fitted",
    "none": "weighted M-estimation",
}
_OFFSET = re.compile(r"\boffset\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)")


def methods_paragraph(fit: FitResult, contents: Contents, study: StudyRecord | None) -> str:
    sentences = [
        *_first_phase(fit),
        *(_waves(fit, study) if study else [_given_labels(fit)]),
        *_unmeasured(fit),
        _estimator(fit, study),
        *_intervals(fit, contents),
        f"Computations used mwptd-jax {__version__}.",
    ]
    return " ".join(filter(None, sentences))


def _noun(fit: FitResult) -> str:
    return "clusters" if fit.diagnostics.clustered else "units"


def _first_phase(fit: FitResult) -> Iterator[str]:
    pairs = [
        f"{plain.series(column.proxies)} as {'a proxy' if len(column.proxies) == 1 else 'proxies'} "
        f"for {column.name}"
        for column in fit.labelled
        if column.proxies
    ]
    text = f"Inexpensive measurements were available for {fit.diagnostics.units:,} {_noun(fit)}"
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


def _given_labels(fit: FitResult) -> str:
    facts = fit.diagnostics
    count = "all" if facts.labels == facts.units else f"{facts.labels:,}"
    text = f"Gold-standard labels were available for {count} of them"
    if facts.label_strata:
        return f"{text}, drawn in fixed numbers within {facts.label_strata:,} strata."
    return f"{text}, taken to be a simple random sample." if facts.assumed_uniform else f"{text}."


def _waves(fit: FitResult, study: StudyRecord) -> Iterator[str]:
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
        count = plain.counted(len(new), "further wave" if has_earlier_wave else "wave")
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


def _estimator(fit: FitResult, study: StudyRecord | None) -> str:
    facts, weights = fit.diagnostics, "inverse probability weights"
    if study:
        is_efficient = study.design.method == "efficient"
        weights = "total inclusion weights" if is_efficient else f"multiwave {weights}"
    if facts.survey_weights:
        weights += " times the survey's weights"
    tuning = "" if facts.control == "none" else f" and {facts.tuning} tuning"
    what = ", ".join(filter(None, [subject(fit), plain.term(fit.wording.specification)]))
    if offsets := _OFFSET.findall(fit.model):  # no row of the table shows them
        what += f", with the offset {plain.term(' + '.join(offsets))}"
    return f"We estimated {what}. We used {_ESTIMATORS[facts.control]}, with {weights}{tuning}."


def _intervals(fit: FitResult, contents: Contents) -> Iterator[str]:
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
