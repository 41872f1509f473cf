"""The built-in models. Each is a loss on the same engine as a custom one."""

from dataclasses import asdict, dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor

from ..core import Objective
from ..core.rows import Columns
from ..errors import InputError, unknown_name
from ..formulas.factors import Coded, code, is_lookup, traced_value, variables
from ..formulas.terms import PACKED, encode_terms, parse
from ..tables import Table, Views
from ..tables.frames import is_text
from .base import BaseModel, Encoded, default_solver
from .families import LOSSES, OUTCOME, ExactQuantile, LinearLoss
from .parameters import Layout


@dataclass(frozen=True, repr=False)
class FormulaModel(BaseModel):
    """A built-in loss with a formula. `FormulaModel(**model.spec())` equals `model`."""

    family: str
    formula: str
    option: float | None = None  # the quantile's level, or Huber's threshold

    def __post_init__(self) -> None:
        if self.family not in LOSSES:
            raise unknown_name("model", self.family, LOSSES)
        number = float(self.option) if isinstance(self.option, Real) else np.nan
        if self.family in ("quantile", "quantreg") and not 0 < number < 1:
            raise InputError(f"q must lie strictly between 0 and 1, not {self.option!r}.")
        if self.family == "huber" and not 0 < number < np.inf:
            raise InputError(f"delta must be a positive number, not {self.option!r}.")
        object.__setattr__(self, "option", None if self.option is None else number)
        object.__setattr__(self, "_sides", parse(self.formula))

    @property
    def sides(self) -> tuple[Factor, Any]:
        return self.__dict__["_sides"]

    def __repr__(self) -> str:
        subject = self.sides[0].expr if self.family in ("mean", "quantile") else self.formula
        return f"{self.family}({subject!r}{'' if self.option is None else f', {self.option}'})"

    def spec(self) -> dict[str, Any]:
        return asdict(self)

    def columns(self, table: Table) -> list[str]:
        outcome, right = self.sides
        factors = [outcome, *(factor for term in right for factor in term.factors)]
        names = list(dict.fromkeys(n for f in factors for n in variables(f, table.names)))
        for name in names:
            if name not in table:
                raise unknown_name(f"column in {self!r}:", name, table.names)
        return names

    def encode(self, views: Views) -> Encoded:
        outcome, terms = self._outcome(views), encode_terms(self.sides[1], views)
        names, notes = terms.names, []
        if self.family in ("mean", "quantile"):
            names = [self.sides[0].expr]
        elif self.family == "mnlogit":
            assert outcome.levels is not None
            names = [f"{level}:{name}" for level in outcome.levels[1:] for name in names]
            notes.append(f"Coefficients compare each level with {outcome.levels[0]!r}.")
        elif outcome.levels is not None:
            notes.append(f"The outcome is 1 for {outcome.levels[1]!r}.")
        objective = Objective(
            LinearLoss(self.family, self.option or 0.0, tuple(terms.products)),
            len(names),
            smooth=self.family not in ("quantile", "quantreg"),
            solver=default_solver(len(names)),
            minimiser=ExactQuantile(self.option or 0.0) if self.family == "quantile" else None,
        )
        return Encoded(
            objective,
            Layout.of(dict.fromkeys(names, 0.0)),
            np.zeros(len(names)),
            terms.cheap | {OUTCOME: outcome.cheap},
            terms.gold | ({} if outcome.gold is None else {OUTCOME: outcome.gold}),
            partial(_traced_entries, terms.factors | {OUTCOME: self.sides[0]}, terms.packed),
            may_be_kinked=self.family == "huber",  # it is, in effect, when delta is tiny
            notes=notes,
        )

    def _outcome(self, views: Views) -> Coded:
        factor = self.sides[0]
        text = is_lookup(factor) and is_text(views.cheap[factor.expr])
        if self.family == "mnlogit" or (self.family == "logit" and text):
            if not factor.expr.startswith("C("):
                inner = f"`{factor.expr}`" if is_lookup(factor) else factor.expr
                factor = Factor(f"C({inner})", eval_method="python")
            coded = code(factor, True, views)
            count = len(coded.names) + 1
            if count < 2 or (count > 2 and self.family == "logit"):
                raise InputError(
                    f"The outcome has {count} levels: logit needs two, and mnlogit two or more."
                )
            return coded._replace(levels=np.asarray(coded.levels).tolist())
        if text:
            what = f"The outcome {factor.expr!r}"
            cheap, gold = views.cheap[factor.expr], views.gold.get(factor.expr)
            gold = None if gold is None else views.table.numbers(gold, what)
            coded = Coded([factor.expr], views.table.numbers(cheap, what), gold)
        else:
            coded = code(factor, False, views)
        if len(coded.names) != 1:
            raise InputError(f"The outcome {factor.expr} must be one numeric column.")
        gold = coded.cheap if coded.gold is None else coded.gold
        wrong, allowed = np.zeros(1, bool), ""
        if self.family == "logit":
            wrong = (np.abs(gold - 0.5) > 0.5) | (np.abs(coded.cheap - 0.5) > 0.5)
            allowed = "between 0 and 1, as must its proxy"
        elif self.family == "poisson":
            wrong, allowed = (gold < 0) & views.labelled, "0 or more"
        if wrong.any():
            raise InputError(
                f"The outcome {factor.expr!r} of {self.family} must be {allowed}; see rows "
                f"{views.table.rows(wrong)}."
            )
        return coded


def _traced_entries(
    factors: dict[str, Factor], packed: tuple[str, ...], columns: Columns
) -> Columns:
    entries = {entry: traced_value(factor, columns) for entry, factor in factors.items()}
    if packed:
        entries[PACKED] = jnp.stack([entries[entry] for entry in packed], axis=1)
    return entries


def _of_column(column: str) -> str:
    if not isinstance(column, str) or "`" in column or "~" in column:
        raise InputError(f"Give the name of one column, not {column!r}.")
    return f"`{column}` ~ 1"


def mean(column: str) -> FormulaModel:
    """The mean of a column, or the proportion if it is 0/1."""
    return FormulaModel("mean", _of_column(column))


def quantile(column: str, q: float = 0.5) -> FormulaModel:
    """The smallest value of a column at which its distribution function reaches `q`."""
    return FormulaModel("quantile", _of_column(column), q)


def ols(formula: str) -> FormulaModel:
    """Linear regression: loss (y - xᵀθ)² / 2."""
    return FormulaModel("ols", formula)


def logit(formula: str) -> FormulaModel:
    """Logistic regression: loss log(1 + exp(xᵀθ)) - y xᵀθ. The proxy may be a probability."""
    return FormulaModel("logit", formula)


def poisson(formula: str) -> FormulaModel:
    """Poisson regression: loss exp(xᵀθ) - y xᵀθ."""
    return FormulaModel("poisson", formula)


def mnlogit(formula: str) -> FormulaModel:
    """Multinomial logistic regression against the first level. Names are "level:term"."""
    return FormulaModel("mnlogit", formula)


def huber(formula: str, delta: float = 1.345) -> FormulaModel:
    """Robust regression: squared loss up to `delta`, in the outcome's units, then linear."""
    return FormulaModel("huber", formula, delta)


def quantreg(formula: str, q: float = 0.5) -> FormulaModel:
    """Quantile regression: the pinball loss r (q - [r ≤ 0]) of the residual r."""
    return FormulaModel("quantreg", formula, q)
