"""The built-in models with a formula. Each is a loss, and is fitted as a custom one is."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor
from jax import Array, lax

from ..catalogue import FAMILIES, Family
from ..core import Objective
from ..core.rows import Columns
from ..errors import FitError, InputError, listed, unknown_name, warn
from ..formulas.coding import Doubt, words_named
from ..formulas.dialects import advice_on_name, idle_power
from ..formulas.factors import evaluate_factor
from ..formulas.terms import Sides, encode_terms, parse
from ..messages import Code, Message
from ..tables import Table, Views
from ..tables.needs import meaning, plain
from ..tables.reader import is_text, is_time
from ..vocabularies import TRUTHS
from .base import BUILT_IN, MORE_LABELS, BaseModel, Encoded, Remedies, Wording, default_solver
from .families import (
    INVERSE_LINKS,
    LOSSES,
    OUTCOME,
    ExactQuantile,
    Firth,
    LinearLoss,
    LinearPrediction,
    LinearPredictor,
)
from .outcomes import Regression, Response, encode_outcome, encoded_terms

# --------------------------------------------------------------------------------------------------
# Means and quantiles by group, and the shares of a text column's classes.


@dataclass(frozen=True)
class GroupLoss:
    """Squared distance from the row's own group's means. It is linear in the indicators."""

    group: str | None

    def __call__(self, theta: Array, row: Columns) -> Array:
        outcome = jnp.atleast_1d(row[OUTCOME])
        squares = jnp.sum((theta.reshape(-1, len(outcome)) - outcome[None]) ** 2, axis=1) / 2
        return squares[0] if self.group is None else squares @ jnp.atleast_1d(row[self.group])


@dataclass(frozen=True)
class GroupPinball:
    """The pinball loss at the quantile of the row's own group."""

    group: str
    level: float

    def __call__(self, theta: Array, row: Columns) -> Array:
        return LOSSES["quantile"](theta, row[OUTCOME], self.level) @ jnp.atleast_1d(row[self.group])


@dataclass(frozen=True)
class GroupQuantiles:
    """The minimiser of a `GroupPinball`. A group with no weight stays at zero."""

    group: str
    level: float

    def __call__(self, columns: Columns, weights: Array) -> Array:
        def of_group(is_member: Array) -> Array:
            own = weights * is_member
            return jnp.where(own.any(), ExactQuantile(self.level)(columns, own)[0], 0.0)

        return lax.map(of_group, columns[self.group].reshape(len(weights), -1).T)


def encode_quantiles(sides: Sides, views: Views, level: float) -> Encoded:
    """The groups' quantiles that `y ~ 0 + C(group)` asks for."""
    response, terms = encode_outcome("quantile", sides.outcome, views), encode_terms(sides, views)
    terms.add(OUTCOME, sides.outcome, response.coded)
    ((group, evaluated),) = terms.evaluated.items()
    assert evaluated.levels is not None
    names = list(map(str, evaluated.levels.levels))
    objective = Objective(
        GroupPinball(group, level),
        len(names),
        smooth=False,
        minimiser=GroupQuantiles(group, level),
        tail_share=min(level, 1 - level),
        separable=True,
    )
    return encoded_terms(objective, names, terms, response)


def holds_classes(name: str, views: Views) -> bool:
    """Whether the labels are words. Yes and no are numbers, as is text that is mostly digits."""
    values = views.gold[name][views.labelled] if name in views.gold else views.cheap[name]
    if not is_text(values) or is_time(views.table[name]):
        return False
    counts = np.bincount(values.codes, minlength=len(values.categories))
    is_word = np.array([isinstance(meaning(level), str) for level in values.categories])
    is_truth = np.array([plain(level) in TRUTHS for level in values.categories])
    return bool(counts[is_word].any() and 2 * counts[is_word | is_truth].sum() >= len(values))


def encode_means(sides: Sides, views: Views) -> Encoded:
    """The means or class shares that `y ~ 1` or `y ~ 0 + C(group)` asks for."""
    outcome, has_classes = sides.outcome, holds_classes(sides.outcome.expr, views)
    response = _classes(outcome, views) if has_classes else encode_outcome("mean", outcome, views)
    terms = encode_terms(sides, views)
    group = next(iter(terms.evaluated), None)
    terms.add(OUTCOME, outcome, response.coded)
    names = classes = list(map(str, response.levels))
    if group is not None:
        groups = terms.evaluated[group].levels
        assert groups is not None
        names = [f"{g}:{n}" for g in groups.levels for n in classes] or [*map(str, groups.levels)]
    known = (terms.cheap | terms.gold)[OUTCOME][views.labelled]
    unit_range = (0.0,) * len(names), (1.0,) * len(names)
    width = len(classes)
    starts = range(0, len(names), width) if width > 1 else ()
    objective = Objective(
        GroupLoss(group),
        len(names),
        ranges=unit_range if np.isin(known, (0, 1)).all() else None,
        sums=tuple(tuple(range(start, start + width)) for start in starts),
    )
    return encoded_terms(objective, names, terms, response)


def _classes(factor: Factor, views: Views) -> Response:
    """The indicators of an outcome's classes, with a warning of any that no label has."""
    evaluated = evaluate_factor(factor, views, categorical=True)
    assert evaluated.levels is not None
    response = Response(evaluated.code(False), evaluated.notes, tuple(evaluated.levels.levels))
    if not (evaluated.levels.dropped and evaluated.gold is not None and views.is_sample):
        return response
    count = np.count_nonzero(views.labelled)
    message = (
        f"No label of {factor.expr!r} is {listed(map(repr, evaluated.levels.dropped))}, so that "
        f"class is left out. One never seen in {count} labels can still have a share of about "
        f"{min(3 / count, 1):.2g}."  # the rule of three
    )
    return response._replace(notes=[], doubts=(Doubt((factor.expr,), message),))


# --------------------------------------------------------------------------------------------------
# The model of a formula, and the public functions that make one.


@dataclass(frozen=True, repr=False)
class FormulaModel(BaseModel):
    """A built-in loss with a formula, as `ols`, `logit` and their relatives return it.

    `FormulaModel(**model.spec())` equals `model`.

    Args:
        family: the name of the function that makes such a model, such as "ols".
        formula: the outcome and the terms, as in "y ~ x + z".
        option: the level of a quantile, or Huber's threshold.
        firth: whether a logit has Firth's correction.
    """

    family: str
    formula: str
    option: float | None = None
    firth: bool = False

    families: ClassVar[tuple[str, ...]] = tuple(LOSSES)

    def __post_init__(self) -> None:
        if self.family not in self.families:
            raise unknown_name("model", self.family, self.families)
        declared = self.declared
        if self.firth not in (False, declared.has_firth):
            raise InputError("firth is True or False, and applies to logit alone.")
        number = float(self.option) if isinstance(self.option, Real) else np.nan
        if (constant := declared.constant) and not 0 < number < constant.most:
            raise InputError(f"{constant.name} must {constant.condition}, not {self.option!r}.")
        object.__setattr__(self, "option", None if self.option is None else number)
        if parse(self.formula).offsets and declared.has_level_predictors:
            raise InputError(f"{self.family} has a predictor for each level, and takes no offset.")
        if caution := idle_power(self.formula):
            warn(caution)

    @property
    def sides(self) -> Sides:
        """The formula's outcome and terms."""
        return parse(self.formula)

    @property
    def by(self) -> str | None:
        """The column whose groups each have a mean or a quantile."""
        groups = self.named_columns()[1:] if self.declared.is_summary else []
        return groups[0] if groups else None

    @property
    def overall(self) -> "FormulaModel":
        """The mean or the quantile of all groups together."""
        return replace(self, formula=_of_column(self.sides.outcome.expr))

    @property
    def declared(self) -> Family:
        return FAMILIES[self.family]

    @property
    def remedies(self) -> Remedies:
        advice = MORE_LABELS
        if self.declared.has_firth and not self.firth:
            advice = f"Use Firth's correction, {Message(Code.FIRTH)}; or {MORE_LABELS.lower()}"
        return BUILT_IN._replace(separation=f"{self.declared.separation}. {advice}")

    def named_columns(self) -> list[str]:
        return self.sides.columns(())

    def words_for(self, column: str) -> tuple[str, ...]:
        return words_named(self.sides.factors, column)

    def __repr__(self) -> str:
        subject = self.sides.outcome.expr if self.declared.is_summary else self.formula
        arguments = [repr(subject)]
        if self.option is not None:
            arguments.append(str(self.option))
        if self.by:
            arguments.append(f"by={self.by!r}")
        if self.firth:
            arguments.append("firth=True")
        return f"{self.family}({', '.join(arguments)})"

    def spec(self) -> dict[str, object]:
        spec: dict[str, object] = {
            "family": self.family,
            "formula": self.formula,
            "option": self.option,
        }
        return spec | ({"firth": True} if self.firth else {})

    def wording(self) -> Wording:
        outcome = self.sides.outcome.expr
        subject = self.declared.subject.format(outcome=outcome, option=self.option)
        if self.firth:
            subject += ", with Firth's correction"
        elif self.by:
            subject += f" for each {self.by}"
        return Wording(
            subject,
            tests_zero=not self.declared.is_summary,
            ratio=self.declared.ratio,
            mean_of=outcome if self._is_mean and not self.by else None,
            specification="" if self.declared.is_summary else self._terms_in_words(),
        )

    @property
    def _is_mean(self) -> bool:
        return self.declared.is_summary and not self.declared.is_quantile

    def _terms_in_words(self) -> str:
        """The terms in words, as a crude and an adjusted model differ in nothing else."""
        terms = [" × ".join(f.expr for f in t.factors) for t in self.sides.terms if t.degree]
        if len(terms) < 2:
            return f"with the one term {terms[0]}" if terms else "with no covariate"
        return f"with the terms {', '.join(terms[:-1])} and {terms[-1]}"

    def columns(self, table: Table) -> list[str]:
        names = self.sides.columns(table.names)
        for name in names:
            if name in table:
                continue
            if advice := advice_on_name(name, table.names):
                raise InputError(f"{name} in {self!r} is no column. {advice}")
            raise unknown_name(f"column in {self!r}:", name, table.names)
        return names

    def encode(self, views: Views) -> Encoded:
        if self._is_mean and (self.by or holds_classes(self.sides.outcome.expr, views)):
            return encode_means(self.sides, views)
        if self.by and self.option:
            return encode_quantiles(self.sides, views, self.option)
        return self.regression(views).encoded

    def regression(self, views: Views, *, packs: bool = True) -> Regression:
        """The model on a table, with the parts that its margins are built from.

        Without `packs`, each of the formula's factors stays an entry of its own.
        """
        sides = self.sides
        response = encode_outcome(self.family, sides.outcome, views)
        terms = encode_terms(sides, views, packs=packs)
        terms.add(OUTCOME, sides.outcome, response.coded)
        names = terms.names
        if not names:
            raise FitError(f"No term of {self!r} has a coefficient. {' '.join(terms.notes)}")
        if self.declared.is_summary:
            names = [sides.outcome.expr]
        elif self.declared.has_level_predictors:
            names = [f"{level}:{name}" for level in response.levels for name in names]
        predictor = LinearPredictor(tuple(terms.products), sides.offset_entries)
        is_quantile, option = self.declared.is_quantile, self.option or 0.0
        objective = Objective(
            LinearLoss(self.family, option, predictor),
            len(names),
            smooth=not is_quantile,
            tail_share=min(option, 1 - option) if is_quantile else None,
            solver=default_solver(len(names)),
            minimiser=ExactQuantile(option) if is_quantile and self.declared.is_summary else None,
            pseudo_rows=Firth(predictor) if self.firth else None,
        )
        encoded = encoded_terms(objective, names, terms, response)
        encoded = replace(encoded, may_be_kinked=self.declared.may_be_kinked)
        levels = (
            (response.reference, *response.levels) if self.declared.has_level_predictors else ()
        )
        prediction = LinearPrediction(self.family, 0.0, predictor)
        is_linear = self.family not in INVERSE_LINKS
        return Regression(encoded, terms, prediction, tuple(map(str, levels)), is_linear)


def quoted(column: str) -> str:
    """A column's name as a formula writes it."""
    if not isinstance(column, str) or "`" in column or "~" in column:
        raise InputError(f"Give the name of one column, not {column!r}.")
    return f"`{column}`"


def _of_column(column: str, by: str | None = None) -> str:
    if by == column:
        raise InputError(f"{column!r} cannot be grouped by itself.")
    return f"{quoted(column)} ~ {'1' if by is None else f'0 + C({quoted(by)})'}"


def mean(column: str, by: str | None = None) -> FormulaModel:
    """The mean of a column; the proportion if it is 0/1 or yes/no; the class shares if it is words.

    The parameters are named after the column, by group, by class, or as "group:class".

    A class that no label has is left out. If the column declares it, a warning says how large its
    share could still be. In a `fit`, a pair of words such as pass and fail counts as two classes.

    Args:
        column: the column to average.
        by: a cheap or a gold column, each of whose groups then has a mean of its own.
    """
    return FormulaModel("mean", _of_column(column, by))


def quantile(column: str, q: float = 0.5, by: str | None = None) -> FormulaModel:
    """The smallest value of a column at which its distribution function reaches `q`.

    Args:
        column: a numeric column. The parameter is named after it.
        q: the level, strictly between 0 and 1. The default gives the median.
        by: a cheap or a gold column, each of whose groups then has a quantile under its name.
    """
    return FormulaModel("quantile", _of_column(column, by), q)


def ols(formula: str) -> FormulaModel:
    """Linear regression by least squares, with the loss (y - xᵀθ)² / 2.

    The notes below hold for the formulas of all built-in models. A formula can use formulaic's
    transforms, `np`, `pd` and the methods of a pandas column. A gold column's transforms and levels
    are learned from its labels alone, and are then applied to its proxy unchanged. `offset(x)` adds
    a term whose coefficient is one; it may read a gold column, and `mnlogit` takes none.

    Args:
        formula: the outcome and the terms, as in "y ~ x + C(g)", with the gold columns' names.

    Kinds of column:
        - Text and a polars `Categorical` are categories in sorted order. A pandas `Categorical`, a
          polars `Enum` and an Arrow dictionary keep their declared order, even if they hold
          numbers.
        - Ordered categories can be compared, as in `I(tier >= 'mid')`. Other text cannot, since
          "high" sorts before "low"; write `tier.isin(['mid', 'high'])`.
        - Truth values are the numbers 0 and 1, which also take `&`, `|` and `~`. So for such a
          column `a`, the term `a:x` is one slope. For a slope in each group, as R gives, write
          `C(a):x`.
        - Integers are floats in arithmetic, so they cannot overflow. As text they keep their
          digits.
        - Each date or duration is a level. `I(wait.dt.total_seconds() / 86400)` gives days, and
          `I((day - day.min()).dt.days)` a trend. `C(day.dt.month)` and `I(day >= '2024-03-01')`
          also work on ISO text. Times follow their local clock.
        - An outcome that must be a number may be text that spells numbers, yes and no, or a pair
          such as pass and fail. For any other words, name the one that counts: `I(y == 'good') ~
          x`.

    Levels:
        The first level is the reference, and `C(g, contr.treatment('b'))` chooses another. The
        other codings are `contr.sum`, `contr.helmert`, `contr.diff`, `contr.poly`, `contr.SAS` and
        a matrix.

        A declared level with no rows, or a gold column's level with no label, is dropped and named
        in the summary. Its score in `contr.poly` goes with it, and a matrix must have no row for
        it. A cheap column's level that has rows but no label is a `FitError`; a study warns at its
        start if the chance of that is over 10%. A level that only the proxy has gets no
        coefficient, and its rows are kept.

    Comparisons:
        In `==`, `!=`, `isin`, `levels=` and a chosen reference, a value may be spelt otherwise than
        its column holds it. `z == 'yes'` finds 1 or "Yes", `z == '3'` finds 3, and `g == 'Kind'`
        finds "kind". Two columns are equal where they say the same. If a column has both "Yes" and
        "yes", only the spelling written counts. That case, and a level that no row has, bring a
        warning.

    Statistics of gold columns:
        These are estimated from the weighted labels, and the intervals allow for their error. They
        can be nested, can stand on either side of `~`, and can be those of one group, as in `z[g ==
        'control'].std()`:

        - `center`, `scale`, `standardize`, `poly`, and the inner knots of `bs`, `cr`, `cs` and
          `cc`;
        - the methods `mean`, `std`, `var`, `sum`, `median` and `quantile`;
        - NumPy's functions of those names, their `nan` forms, `np.average` and `np.percentile`.

        Anything else that depends on other rows of a gold column is refused. A spline's boundary
        knots are the smallest and the largest label, so its coefficients differ between samples
        unless you give `lower_bound` and `upper_bound`. Statistics of cheap columns count as known,
        and so do those of gold columns when every row is labelled.

        To allow for a statistic, the loss gains the term θᵀDψ(x). Here ψ is the statistic's
        influence function, and D is the derivative of the mean gradient in the statistic, found by
        central differences. The term has a weighted mean of zero, so the fit is unchanged, but each
        row's gradient now includes its effect through the statistic. For a quantile, D is found by
        moving its level, so no density is estimated. A simulation takes the statistic from the
        whole table, and the term gives each replication the error of estimating it.
    """
    return FormulaModel("ols", formula)


def logit(formula: str, firth: bool = False) -> FormulaModel:
    """Logistic regression, with the loss log(1 + exp(xᵀθ)) - y xᵀθ. Coefficients are log odds.

    The summary says which level is modelled, and `C(y, contr.treatment("b")) ~ x` changes it. The
    fit warns if that level is a word such as "no" or "fail".

    Args:
        formula: the outcome and the terms. The outcome has two levels, of which the second is
            modelled, or is a share between 0 and 1. Its proxy may be a probability.
        firth: apply Firth's (1993) correction, which reduces the bias from few labels, and keeps
            every coefficient finite when all labels of some group agree.

    The correction:
        With `firth`, each labelled row gains a made-up success and a made-up failure, each with the
        row's weight times half its hat value. Their variance is added to the standard errors,
        because the real rows of a separated group show none. With every row labelled, the estimates
        equal those of R's brglm2. Centre nearly collinear terms yourself, as they get no special
        care under the correction.
    """
    return FormulaModel("logit", formula, firth=firth)


def poisson(formula: str) -> FormulaModel:
    """Poisson regression, with the loss exp(xᵀθ) - y xᵀθ. Coefficients are log rate ratios.

    The standard errors are robust, so the counts may be overdispersed.

    Args:
        formula: the count and the terms. For a rate, add `offset(log(exposure))`.
    """
    return FormulaModel("poisson", formula)


def mnlogit(formula: str) -> FormulaModel:
    """Multinomial logistic regression. The parameters are named as "level:term".

    Args:
        formula: a categorical outcome and the terms. Each level is compared with the first;
            `C(y, contr.treatment("walk")) ~ x` compares them with another.
    """
    return FormulaModel("mnlogit", formula)


def huber(formula: str, delta: float = 1.345) -> FormulaModel:
    """Robust regression, whose loss is squared for small residuals and linear for large ones.

    Args:
        formula: the outcome and the terms.
        delta: the residual at which the loss turns linear. It is in the outcome's own units, as
            no scale is estimated.
    """
    return FormulaModel("huber", formula, delta)


def quantreg(formula: str, q: float = 0.5) -> FormulaModel:
    """Quantile regression, with the pinball loss r (q - [r ≤ 0]) of the residual r.

    Args:
        formula: the outcome and the terms.
        q: the level, strictly between 0 and 1. The default gives median regression.
    """
    return FormulaModel("quantreg", formula, q)
