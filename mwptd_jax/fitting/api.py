"""Estimates from labels in hand."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arguments import Data, Estimator, PerRow, Proxies, Tuning, checked_seed
from ..diagnosis import cautions
from ..diagnosis.balance import sampling_warnings
from ..errors import InputError, warn
from ..kernels.compiling import on_host, room_for
from ..messages import Code, Message, option
from ..models import BaseModel
from ..models.tracing import not_transformed
from ..preparation.features import fold_order
from ..preparation.imputers import Learning
from ..preparation.options import Options
from ..preparation.problem import Problem, buffer, weighted_problem
from ..preparation.samplers import analysis_for, as_taught
from ..preparation.sampling_frame import phase_notes, single_label_warnings
from ..results import Diagnostics, FitResult
from ..results.agreement import labelled_columns
from ..sampling.weightings import paper_weights
from ..survey import Survey
from ..tables.reader import checked_record
from . import extra_equations
from .estimation import (
    CENSUS_NOTE,
    Fitted,
    assemble,
    diagnostics,
    is_large_census,
    raise_if_failed,
    start_census_fit,
    start_fit,
    with_unrepresented,
)
from .refit import FitCall
from .replicates import with_refitted_replicates


@not_transformed("mw.core.multiwave_weights")
def multiwave_weights(
    probabilities: ArrayLike, wave: ArrayLike, wave_weights: ArrayLike
) -> np.ndarray | pd.Series:
    r"""The weights of labels that you drew in waves yourself, to pass to `fit`.

    A row that was labelled in wave $k$ weighs $c_k / (p_k \prod_{j<k} (1 - p_j))$, where $p_j$ is
    its probability of being drawn in wave $j$. Any other row weighs 0. A `Study` computes these
    weights for you.

    Args:
        probabilities: a table with a row for each of the N rows and a column for each of the K
            waves. A row's probabilities after the wave that drew it are ignored.
        wave: for each row, the wave that labelled it, counted from 1, or 0 if none did.
        wave_weights: the K numbers $c_k$, which say how much each wave counts. They must have
            been fixed before sampling. They are scaled to sum to one, so the waves' budgets will
            do.

    Returns:
        One weight for each row: a Series if `wave` is one, and otherwise an array.

    Examples:
        >>> multiwave_weights([[0.5, 0.2]] * 3, [1, 2, 0], [0.5, 0.5])
        array([1., 5., 0.])
    """
    with jax.enable_x64(True):
        record = checked_record(probabilities, wave, wave_weights)
        weights = np.array(paper_weights(*record))
    return pd.Series(weights, wave.index, name="weight") if isinstance(wave, pd.Series) else weights


@not_transformed("mw.estimate")
def fit(
    model: BaseModel,
    data: Data,
    proxies: Proxies | None = None,
    weights: PerRow | None = None,
    tuning: Tuning = "diagonal",
    *,
    expensive: Sequence[str] | None = None,
    cluster: PerRow | None = None,
    control: str | None = None,
    auxiliary: Sequence[str] = (),
    small_sample: bool = False,
    seed: int = 0,
    interval: str = "calibrated",
    learner: Estimator | None = None,
    strata: PerRow | None = None,
    survey: Survey | None = None,
    population: str | None = None,
    learn_from: object = None,
) -> FitResult:
    r"""Fit a model to a table in which only some rows have their expensive (gold) values.

    The estimate is Kluger and Bates's (2026) Multiwave Predict-Then-Debias estimate
    $\theta + \Omega(\gamma_I - \gamma_{II})$. Here $\theta$ is the weighted fit to the labelled
    rows. The two $\gamma$ are fits with cheap proxies in place of the gold values: $\gamma_I$ to
    all rows, and $\gamma_{II}$ to the weighted labelled rows. Their difference has a mean near
    zero however poor the proxies are, so it removes noise from $\theta$ and adds no bias in large
    samples.

    Args:
        model: a built-in model such as `ols("y ~ x + z")`, or `Model(loss, init)`.
        data: every row, labelled or not, as a pandas or polars frame, an Arrow table or a dict
            of arrays. Gold columns are empty on unlabelled rows.
        proxies: a dict from each gold column to the column of its proxy, or to a list of them.
            With no proxies, the result is the weighted estimate $\theta$ alone. Every gold column
            needs a proxy, or none has one.
        weights: one over each labelled row's probability of being labelled, as an array or a
            column's name; see also `multiwave_weights`. If they are left out, the labelled rows
            count as a simple random sample of the table. A Series is matched by its index. The
            weights average 1 over all rows.
        tuning: the matrix $\Omega$, which sets how far the proxies are trusted. "diagonal"
            minimises each parameter's variance with that parameter's own proxy fits, and "full"
            with those of all parameters. "identity" trusts the proxies fully, and "zero" ignores
            them. A matrix is used as it is.
        expensive: the gold columns, when there are no proxies. By default, those with gaps.
        cluster: ids, or their column's name, of rows that were sampled and labelled together.
        control: what removes the noise. "proxy" is the paper's estimator above. "learned"
            predicts each row's influence on the estimate from all cheap columns. That is the
            default with `auxiliary`, a `learner` or several proxies, and with a proxy that has
            gaps or values that the gold column cannot have.
        auxiliary: further cheap columns for `control="learned"` to learn from.
        small_sample: correct the standard errors for leverage, and Wald intervals for degrees of
            freedom too. Calibrated intervals do not need it.
        seed: fixes the random folds in which `control="learned"` is cross-fitted. With a
            study's seed, it reproduces that study's fit from its export.
        interval: "calibrated" intervals and tests allow for few labels, and may be asymmetric.
            "wald" gives the paper's: the estimate plus and minus a multiple of its standard error.
        learner: a scikit-learn style regressor or classifier that predicts gold values from the
            cheap columns, for `control="learned"`. Copies of it are cross-fitted.
        strata: a column within whose levels fixed numbers of rows were drawn for labelling, or a
            list of columns to cross. The weights follow from it. A stratum with one label shows no
            spread, so the fit warns and uses that label's distance from the overall fit.
        survey: how the rows themselves were sampled, if they come from a survey.
        population: "finite" estimates the fit to these very rows. The default, "infinite",
            estimates the fit to the population that they were drawn from.
        learn_from: an earlier `Study`, or a table like this one with labels of its own. They teach
            `control="learned"`, and never enter the estimate.

    Returns:
        The estimates, with their covariance, intervals, tests and `summary()`.

    Raises:
        InputError: if the data or an option cannot be used. The message names the cause.
        FitError: if the labelled rows do not determine the parameters, as with collinear terms.

    Warns:
        MwptdWarning: if the interval may not hold, as when labels are very few or do not look
            like a random sample. The result keeps these messages in `warnings`.

    Proxies:
        Case and a final full stop do not matter in a proxy, and yes, true and 1 are one value. If a
        proxy has gaps or unknown words, the median or the commonest level stands in for those, and
        the learned control variate also sees what each cell said; `control="proxy"` gives the
        paper's estimator on the mended proxy. A proxy serves only to predict the labels if the
        model cannot take its values, or if its fit could correct nothing, as when a classifier is
        its own proxy. With several gold columns, all proxies then serve in that way. Duplicate
        columns change nothing.

    Pairs of words:
        Pass/fail, passed/failed, correct/incorrect, correct/wrong, right/wrong,
        relevant/irrelevant, relevant/not relevant, y/n and t/f can say 1 and 0. They do so in the
        proxy of a yes-or-no label, in either column of `classification`, and in the outcome of a
        model of numbers. `cox` refuses them, as the event may be the failure. A word counts beside
        its opposite or as its column's only word, so "right" beside "left" is a plain category. A
        letter needs its opposite.

    Codes for no label:
        A value is a likely code if it is -1, -7, -8, -9, 9, or like 77, 88, 99, 998 or 999.9 with
        either sign, and lies apart from the other labels or is far too common among them. Among
        classes, so is a word such as "nan", "?" or "todo" that most rows have. The proxy clears a
        value by giving it too, or by placing its rows beyond the nearest labels. A likely code
        counts as a label, with a warning. The table is refused if most rows have the code, the
        proxy speaks against it, no label is empty and there are no weights. Cheap columns are not
        searched for codes.

    The check of the sampling:
        The weighted labelled rows are compared with all rows in the model's cheap columns, the
        proxies, the auxiliary columns, and the table's first 30 other columns plus one for every
        1,000 rows. Of those others, it passes over ids, free text, columns named `rand`, `random`,
        `rnd` or `shuffle`, and columns that record the labelling. It reads a subsample of 1,250 to
        30,000 unlabelled units.

        Numbers and dates are compared by ranges and ranks, text by its levels and groups of them,
        gaps by their share, vectors by up to 8 entries or 4 principal components, and clusters by
        their sizes, means and first text values. With uneven weights, a region short of labels may
        only have had a low probability, so it counts only once it has under a fifth of its share.
        Equal weights get no such allowance. The fit also warns if a variance is zero, or the
        weights do not average 1.
    """
    options = Options(
        proxies=proxies,
        tuning=tuning,
        expensive=expensive,
        cluster=cluster,
        control=control,
        auxiliary=auxiliary,
        small_sample=small_sample,
        seed=seed,
        interval=interval,
        learner=learner,
        strata=strata,
        survey=survey,
        population=population,
        learn_from=learn_from,
    )
    if learn_from is not None and control == "proxy":
        raise InputError(f"Here an earlier study can only teach {option('control', 'learned')}.")
    return fit_with(model, data, weights, options)


def fit_with(model: BaseModel, data: Data, given: PerRow | None, options: Options) -> FitResult:
    """`fit`, with the `given` weights and a record of its other options."""
    with jax.enable_x64(True):
        problem, weights = weighted_problem(model, data, given, options)
        options, taught = as_taught(problem, weights, options)
        is_census = not options.small_sample and is_large_census(problem, weights)
        # A learner is the user's code, and gets the rows as they are.
        is_padded = problem.can_be_padded and options.learner is None and not is_census
        room = room_for(len(weights)) if is_padded else None
        slots, slot_weights = buffer(weights, room)
        running = _start(problem, weights, slots, slot_weights, options, is_census, room)
        # These need no estimate, so they are done while the compiled fit runs.
        found = tuple(map(cautions.Caution, _sampling_warnings(problem, weights, options)))
        labelled = labelled_columns(
            problem.views, options.proxies, problem.units.to_rows(weights), model.need
        )
        call = FitCall.of(fit_with, model, problem.views, given, options)
        fitted = on_host(running)
        raise_if_failed(problem, fitted)
        fitted = with_unrepresented(problem, fitted, weights)
        fitted, of_replicates = with_refitted_replicates(problem, fitted, weights)
        test = extra_equations.tested(problem, slots, slot_weights, fitted.estimate.gold.params)
    facts = diagnostics(problem, fitted, weights, options, given is None and options.strata is None)
    calibrated = options.is_calibrated and not is_census
    is_exact = facts.finite and np.all(weights == 1)
    if fitted.terms is not None and fitted.weaknesses is not None and not is_exact:
        grounds = cautions.Grounds(weights, slots, fitted.terms, fitted.weaknesses, calibrated)
        found += tuple(cautions.warnings(problem, fitted.estimate, facts, grounds))
    found += tuple(extra_equations.warnings(test))
    notes = (
        *_sampling_notes(problem, facts, is_census),
        *of_replicates,
        *extra_equations.notes(test),
        *taught,
        *cautions.notes(problem, fitted.estimate, facts, calibrated),
        *cautions.proxy_notes(problem, fitted.estimate, fitted.proxy_fit),
    )
    for caution in found:
        warn(caution.message)
    return assemble(
        problem,
        fitted,
        facts,
        calibrated=calibrated,
        notes=notes,
        cautions=found,
        labelled=labelled,
        call=call,
        overidentification=test,
    )


def _start(
    problem: Problem,
    weights: np.ndarray,
    slots: np.ndarray,
    slot_weights: np.ndarray,
    options: Options,
    is_census: bool,
    room: int | None,
) -> Fitted:
    """Set the compiled fit running, on a table padded to any `room`, and do not wait for it."""
    learning = Learning(problem, problem.units.to_rows(weights) > 0, options.learn_from)
    analysis, omega = analysis_for(problem, options, learning)
    order = fold_order(checked_seed(options.seed), len(weights)) if learning.predictors else None
    objective, start, has_proxy = problem.objective, problem.encoded.start, problem.has_proxy
    population = problem.population(order=order, predictors=tuple(learning.predictors))
    if is_census:
        return start_census_fit(objective, population, start, has_proxy=has_proxy)
    population = population if room is None else population.padded(room)
    return start_fit(objective, has_proxy, analysis, population, slots, slot_weights, start, omega)


def _sampling_warnings(problem: Problem, weights: np.ndarray, options: Options) -> Iterator[str]:
    """The warnings that the data and the weights give cause for, whatever the estimate."""
    yield from sampling_warnings(problem.views, problem.units, weights, options.auxiliary)
    yield from single_label_warnings(problem.phases, weights, problem.units)
    yield from (doubt.message for doubt in problem.encoded.doubts)


def _sampling_notes(problem: Problem, facts: Diagnostics, is_census: bool) -> Iterator[str]:
    """Notes on how the rows and the labels are taken to have come about."""
    yield from phase_notes(problem.phases, problem.views)
    if facts.assumed_uniform:
        yield Message(Code.ASSUMED_UNIFORM)
    if is_census:
        yield CENSUS_NOTE
