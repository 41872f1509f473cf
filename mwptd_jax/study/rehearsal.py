"""Try a study's model and design on stand-in labels, before any real one is bought."""

import difflib
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..core import Objective
from ..core.linalg import COLLINEAR_BELOW
from ..core.rows import Columns
from ..design import Design
from ..errors import InputError, listed, warn
from ..files.reading import MOST_SEPARATE_COLUMNS
from ..kernels.compiling import compiled
from ..messages import Code, Message
from ..models import BaseModel, Model
from ..models.families import OUTCOME
from ..preparation.costs import cost_of_all, costs_of, likely_labels
from ..preparation.options import Options
from ..preparation.problem import Problem, check_start, encode, read
from ..preparation.recognition import STAND_IN_LABELS, loss_values, study_rows
from ..preparation.samplers import prepare
from ..preparation.sampling_frame import with_phases
from ..storage import Gold
from ..storage.columns import vector_column
from ..tables import Roles
from ..tables.proxies import numbers_among
from ..tables.reader import is_text, is_time, not_finite
from .answers import Proxy
from .gold_columns import as_gold_column

# --------------------------------------------------------------------------------------------------
# Warn, before any label is bought, of a level that the budget may well miss.

MOST_RISK = 0.1


def warn_of_rare_levels(problem: Problem, budget: float) -> None:
    """Warn if uniform labelling may well miss a cheap level, which would leave no fit."""
    units = problem.units
    for text, values in problem.encoded.categories.items():
        codes = values.codes
        if units.of_row is not None:
            of_code = np.resize(units.of_row, len(codes))  # a battle has one for each side
            codes = pd.DataFrame({"unit": of_code, "code": codes}).drop_duplicates().code
        counts = np.bincount(codes)
        missed = (1 - budget / len(units)) ** counts
        if (risk := 1 - np.prod(1 - missed)) > MOST_RISK:
            rarest = [k for k in np.argsort(counts, kind="stable") if missed[k] > missed.max() / 10]
            levels = values.categories.tolist()
            cases = listed(f"{levels[k]!r} in {counts[k]:,}" for k in rarest)
            warn(
                f"{text} has rare levels ({cases} of {len(units):,} units). With {budget:g} "
                f"labels, the chance that one of them gets none is about {risk:.0%}, and this "
                "model could then not be fitted. Merge rare levels, or raise the budget."
            )


# --------------------------------------------------------------------------------------------------
# Stand-in labels, the trial on them, and its warnings.

# The range of labels to come is unknown, so a model need only work in one of these.
RANGES = ((0.1, 0.9), (2.0, 9.0), (1e4, 1e5), (-9.0, -2.0))
CYCLE = 23  # stand-in numbers; a prime, so that they do not repeat in step with a column
MOST_CHECKED_TERMS = 1000
RARE_TEXT = 2  # rows with one text, which then says nothing of any other row
_CHUNK_ROWS = 4096


class Rehearsed(NamedTuple):
    """What is learned by trying a model and a design on stand-in labels."""

    problem: Problem  # on the stand-ins
    parameters: list[str]  # the names that are known before any label


def with_stand_ins(
    frame: pd.DataFrame, gold: Sequence[Gold], proxies: Mapping[str, str], numbers: np.ndarray
) -> pd.DataFrame:
    """The frame with every gold cell filled from its levels, its proxy, or else `numbers`.

    A study file keeps its loss's values on these stand-ins, so they must never change.
    """
    filled = frame.copy(deep=frame.shape[1] > MOST_SEPARATE_COLUMNS)
    for column in gold:
        proxy = frame.get(proxies.get(column.name))
        if levels := _levels_of(column):
            values = pd.Series(np.resize(levels, len(frame)))
        elif proxy is not None:
            values = proxy.ffill().bfill()
        elif column.kind == "text" and column.name in frame and frame[column.name].notna().any():
            values = frame[column.name].ffill().bfill()
        else:
            array = np.resize(numbers, (len(frame), *column.shape))
            values = vector_column(array) if column.shape else pd.Series(array)
        filled[column.name] = as_gold_column(values, column, proxy).array  # as labels will be
    return filled


def rehearse(
    model: BaseModel,
    frame: pd.DataFrame,
    gold: Sequence[Gold],
    design: Design,
    options: Options,
) -> Rehearsed:
    """Raise now the errors that a later wave or the fit would raise on any labels."""
    roles = options.roles
    # Classes that another column shows are better stand-ins than any proxy.
    gold = [
        replace(c, levels=c.levels or c.seen or None) if model.need(c.name).like else c
        for c in gold
    ]
    gold = [_with_numbers_for_words(c, model, frame.get(roles.proxies.get(c.name))) for c in gold]
    gold = [_without_listed_votes(c, model) for c in gold]
    unknown = [c for c in gold if c.name not in roles.proxies and c.levels is None]
    _require_levels(model, [column.name for column in unknown if column.kind == "number"])
    # Labels may be like their proxies or quite unlike them, so the model need only work with one.
    kinds = [*(np.linspace(*ends, CYCLE) for ends in RANGES), np.arange(CYCLE) % 2.0]
    trials = [(roles.proxies, kinds[0])] if roles.proxies else []
    trials += [({}, each) for each in kinds]
    errors = []
    for proxies, numbers in trials:
        data = with_stand_ins(frame, gold, proxies, numbers)
        try:
            with jax.enable_x64(True):
                problem = _checked_problem(model, data, design, options)
        except InputError as error:
            errors.append(error)
        else:
            _warn_of_misspelt_gold(problem, frame)
            _warn_of_doubts(problem, gold)
            _warn_of_free_text(problem)
            _warn_of_words_for_numbers(problem, gold, frame)
            if not _warn_of_twin_levels(problem):
                costs = costs_of(problem.views, problem.units, design)
                warn_of_rare_levels(problem, _labels_bought(design, costs))
            made_up = [c.name for c in gold if not (_levels_of(c) or c.name in proxies)]
            return Rehearsed(problem, _known_parameters(problem, made_up))
    raise errors[0]


def _with_numbers_for_words(gold: Gold, model: BaseModel, proxy: pd.Series | None) -> Gold:
    """The column with the levels 0 and 1, if it is a mean's and its proxy says yes or no in words.

    Its labels will be stored as numbers, so the mean must not be tried on two classes.
    """
    need = model.need(gold.name)
    if gold.kind == "text" or gold.levels or proxy is None or need.kind != "number or class":
        return gold
    shown = Proxy(proxy)
    return replace(gold, levels=(0.0, 1.0)) if shown.words and shown.is_yes_no else gold


def _without_listed_votes(gold: Gold, model: BaseModel) -> Gold:
    """The column without its levels, if they are votes.

    Votes that take turns could have one competitor lose every battle of a round robin.
    """
    need = model.need(gold.name)
    are_votes = need.sides and gold.levels and {*need.meanings(gold.levels)} <= {*need.values}
    return Gold(gold.name) if are_votes else gold


def _levels_of(column: Gold) -> tuple[str | float, ...]:
    return column.levels or (column.seen if column.ordered else ())


def _known_parameters(problem: Problem, made_up: list[str]) -> list[str]:
    """The parameters' names, less an ordered outcome's thresholds if its labels are `made_up`."""
    thresholds = problem.encoded.layout.ancillary
    if thresholds and problem.encoded.has_terms and problem.model.named_columns()[0] in made_up:
        return [name for name in problem.names if name not in thresholds]
    return problem.names


def _checked_problem(
    model: BaseModel, data: pd.DataFrame, design: Design, options: Options
) -> Problem:
    """The problem on these stand-in labels, prepared as for a wave so that any fault is raised."""
    views, units = read(model, data, options.roles, options.cluster)
    if not views.labelled.any():  # as the stand-ins are the proxy's cells
        raise InputError("A proxy is empty in every row.")
    costs = costs_of(views, units, design)
    design.check_fits(cost_of_all(costs, len(units)))
    views, encoded = encode(model, views, views.labelled, np.ones(len(data)))
    problem = Problem(model, views, units, *with_phases(encoded, views, units))
    if (labels := _labels_bought(design, costs)) <= len(problem.names):
        about = "" if costs is None else "about "
        raise InputError(
            f"A budget of {about}{labels} labels cannot estimate {len(problem.names)} parameters. "
            "A fit needs more labels than parameters."
        )
    for name in (*design.auxiliary, *options.auxiliary):
        views.predictors(name)
    prepare(problem, design, options, views.labelled)
    if encoded.has_terms:
        _refuse_collinear_terms(problem)
    else:
        check_start(problem)
    return problem


def _labels_bought(design: Design, costs: np.ndarray | None) -> float:
    return design.budget if costs is None else round(likely_labels(design, costs))


def _require_levels(model: BaseModel, names: list[str]) -> None:
    """Refuse any of these columns that the model takes as a category, as it lacks levels."""
    for name in names:
        if model.need(name).kind == "class":
            raise InputError(
                f"The gold column {name!r} is a category and has no proxy to show its levels. "
                f"List them, as in {Message(Code.LEVELS, name=name)}."
            )


def _refuse_collinear_terms(problem: Problem) -> None:
    """Find terms that are collinear even with noise for labels, from the gradients' rank."""
    encoded, count, size = problem.encoded, len(problem.views.table), len(problem.names)
    if not 1 < size <= MOST_CHECKED_TERMS:
        return
    noise, triangle = np.random.default_rng(0), np.zeros((size, size))
    for start in range(0, count, _CHUNK_ROWS):
        rows = np.arange(start, start + _CHUNK_ROWS) % count
        columns = {name: values[rows] for name, values in (encoded.cheap | encoded.gold).items()}
        # Stand-ins keep their size, on which it depends whether a time follows its row's entry.
        for name in dict.fromkeys([*encoded.gold, OUTCOME]):
            columns[name] = columns[name] + noise.random(columns[name].shape)
        gradients = _gradients_by_row(problem.objective, encoded.start, columns)
        # Not their Gram matrix, in which a year and its square would look collinear.
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, gradients]), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    _, values, vectors = np.linalg.svd(triangle / (lengths + (lengths == 0)))
    if values[-1] < COLLINEAR_BELOW:
        terms = np.array(problem.names)[np.abs(vectors[-1]) > 0.01]
        raise InputError(
            f"The terms {listed(terms, 12)} are collinear or always zero, whatever the labels. "
            "Drop or combine some of them."
        )


@compiled("objective")
def _gradients_by_row(objective: Objective, theta: Array, columns: Columns) -> Array:
    return objective.row_gradients(theta, columns).T


def _warn_of_misspelt_gold(problem: Problem, frame: pd.DataFrame) -> None:
    """Warn of a gold column that the model ignores, if it uses a cheap one of a like name."""
    views = problem.views
    cheap = [name for name in views.cheap if name not in views.gold]
    for name in views.roles.expensive:
        # A proxy that is named after it vouches for the spelling.
        is_vouched_for = name in frame.columns or f"{name}_" in views.roles.proxies.get(name, "")
        if name not in views.gold and not is_vouched_for:
            for near in difflib.get_close_matches(name, cheap, n=1):
                warn(
                    f"The model does not use the gold column {name!r}, and takes {near!r} from "
                    f"the data as a cheap column. Did you mean {near!r}?"
                )


def _warn_of_doubts(problem: Problem, gold: Sequence[Gold]) -> None:
    """Give the formula's warnings, except those that may come from made-up labels."""
    made_up = {column.name for column in gold if column.levels is None}
    for doubt in problem.encoded.doubts:
        if made_up.isdisjoint(doubt.columns):
            warn(doubt.message)


def _warn_of_free_text(problem: Problem) -> None:
    """Warn of a proxy that is empty or free text: labels can explain only words that recur."""
    for name in problem.views.guides:
        values = problem.views.table.lenient(name)
        if not_finite(values).all():
            warn(f"The proxy {name!r} is empty in every row, so it will save no labels.")
        elif is_text(values) and not is_time(values):
            counts = np.append(np.bincount(values.codes[values.codes >= 0]), 0)[values.codes]
            is_own = (counts > 0) & (counts <= RARE_TEXT) & np.isnan(numbers_among(values))
            if 2 * is_own.sum() > np.count_nonzero(counts):
                warn(
                    f"The proxy {name!r} is free text in {is_own.sum():,} of {len(values):,} rows, "
                    f"such as {values[is_own][0]!r:.60}, and tells nothing of their labels. Put "
                    "the verdict or the score alone in a column, and make that the proxy."
                )


def _warn_of_words_for_numbers(problem: Problem, gold: Sequence[Gold], frame: pd.DataFrame) -> None:
    """Warn if labels must be numbers although their proxy says one of two words.

    Those who label tend to use the judge's two words, and their sheet would be refused.
    """
    for column in gold:
        need, name = problem.model.need(column.name), column.name
        if need.kind != "number" or need.sides or column.levels or column.seen:
            continue
        proxy = Proxy(frame.get(problem.views.roles.proxies.get(name)))
        if len(proxy.words) == 2 and not (proxy.is_yes_no or len(proxy.numbers)):
            first, second = sorted(proxy.words)
            warn(
                f"The labels of {name!r} will have to be numbers, although its proxy says "
                f"{first!r} and {second!r}. To label in those words, begin again with a comparison "
                f"in its place: {name} == {second!r} for an event, I({name} == {second!r}) in a "
                "formula, or the same with the other word."
            )


def _warn_of_twin_levels(problem: Problem) -> bool:
    """Warn of cheap levels that differ only in spelling, and return whether there are any.

    A stray spelling is a level that may never get a label, and then no fit is possible.
    """
    found = False
    for name, values in problem.views.cheap.items():
        first: dict[str, object] = {}
        for level in values.categories if is_text(values) else ():
            plain = unicodedata.normalize("NFKC", str(level)).casefold().strip(" .")
            if first.setdefault(plain, level) != level:
                warn(
                    f"Column {problem.views.proxies.get(name, name)!r} has both {first[plain]!r} "
                    f"and {level!r}, which count as different categories."
                )
                found = True
                break
    return found


# --------------------------------------------------------------------------------------------------
# The rows on which a study's custom loss is probed, before any of them has a label.


def loss_probe(
    model: Model, table: pd.DataFrame, gold: Sequence[Gold], roles: Roles
) -> list[list[float]]:
    """The values by which a study file recognises its loss."""
    rows = table.iloc[study_rows(len(table))]
    try:
        return loss_values(model, with_stand_ins(rows, gold, roles.proxies, STAND_IN_LABELS), roles)
    except InputError:  # the loss cannot take these proxies' values
        return loss_values(model, with_stand_ins(rows, gold, {}, STAND_IN_LABELS), roles)
