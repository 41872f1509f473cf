"""The Python inside a factor: the functions that it can call, its columns, and its value."""

import ast
import builtins
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts
from numpy.typing import ArrayLike

from ..errors import InputError, listed, unknown_name
from ..tables import Column, Table, Views
from ..tables.needs import meaning
from ..tables.proxies import is_duration
from ..tables.reader import is_text, is_time
from .dialects import advice_on_call

# --------------------------------------------------------------------------------------------------
# The functions that a formula can call.

Coding: TypeAlias = Contrasts | type[Contrasts] | ArrayLike | None


class Categories(NamedTuple):
    """What `C` returns: each row's level, and how to code the levels."""

    values: pd.Categorical  # once `tidy` has seen it; before that, any column
    contrasts: Coding = None
    levels: list[object] | None = None
    spans_intercept: bool = True


def _categories(
    data: pd.Series,
    contrasts: Coding = None,
    *,
    levels: Iterable[object] | None = None,
    spans_intercept: bool = True,
) -> Categories:
    return Categories(data, contrasts, None if levels is None else list(levels), spans_intercept)


def _hashed(
    data: pd.Series, levels: int, contrasts: Coding = None, *, spans_intercept: bool = False
) -> Categories:
    buckets = TRANSFORMS["hashed"](data, levels).__wrapped__
    return Categories(buckets, contrasts, list(range(levels)), spans_intercept)


def _as_logical(values: pd.Series) -> pd.Series:
    """0 and 1 as booleans: tables hold numbers, which & | ~ and a selection do not take."""
    if np.ndim(values) == 0 or np.asarray(values).dtype.kind not in "if":
        return values
    if np.isin(values, (0, 1)).all():
        return values.astype(bool)
    raise ValueError(
        "& | and ~ take true or false values. Put each comparison in brackets, as in "
        "(x > 0) & (z > 0)."
    )


def _is_words(values: object) -> TypeGuard[pd.Series]:
    if not isinstance(values, pd.Series):
        return False
    if isinstance(values.dtype, pd.CategoricalDtype):
        return not values.dtype.ordered
    return pd.api.types.infer_dtype(values) == "string"


def _as_dates(values: object) -> object:
    """Text as dates, since files hold them so. Other values stay as they are."""
    if not _is_words(values):
        return values
    try:
        return pd.to_datetime(values.astype(object), format="ISO8601")
    except (ValueError, TypeError):
        raise ValueError("it holds text that is no date of the form 2024-01-31.") from None


def _as_ordered(values: object) -> object:
    """A column fit for < and >. Words are refused, as the alphabet puts "high" below "low"."""
    if not _is_words(values):
        return values
    if values.astype(str).str.match(r"\d{4}-\d\d").all():
        return _as_dates(values)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
        return values.astype(float)
    levels = listed(map(repr, values.dropna().unique()))
    raise InputError(
        f"The levels {levels} have no order, so they cannot be compared with < or >. Name the "
        "levels that you mean, as in g.isin(['mid', 'high']), or make the column an ordered "
        "category."
    )


def _as_meanings(values: ArrayLike) -> pd.Series:
    """What each cell says, so that columns in different spellings can be compared."""
    cells = pd.Series(values).astype(object)
    return cells.map({value: meaning(value) for value in cells.unique()})


SCOPE: dict[str, object] = {
    **TRANSFORMS,
    "C": _categories,
    "hashed": _hashed,
    "offset": TRANSFORMS["I"],
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x ** 10
    "abs": np.abs,
    "pd": pd,
    "_as_logical": _as_logical,
    "_as_meanings": _as_meanings,
    "_as_dates": _as_dates,
    "_as_ordered": _as_ordered,
}


# --------------------------------------------------------------------------------------------------
# Parse a factor into a tree that marks its columns, and evaluate that.

COLUMNS = "_columns"  # in a tree, each column is _columns["name"], so any name will do
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(.*?)`""")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_TYPES = ("int", "float", "bool", "str")


@contextmanager
def formula_errors(text: str) -> Iterator[None]:
    """Turn whatever a formula's code raises into an `InputError` that quotes `text`."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except Exception as error:  # a formula runs its author's code, which can raise anything
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        if "truth value" in cause:
            cause = "write & for and, | for or and ~ for not, as in I((x > 0) & ~(z > 0))."
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error


def is_lookup(factor: Factor) -> bool:
    """Whether the factor is a bare column name."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def column_node(name: str) -> ast.expr:
    """The node that reads this column. `column_of` is its inverse."""
    return ast.Subscript(ast.Name(COLUMNS, ast.Load()), ast.Constant(name), ast.Load())


def column_of(node: ast.AST) -> str | None:
    """The column that a node stands for, if it is one."""
    match node:
        case ast.Subscript(ast.Name(name), ast.Constant(str() as column)) if name == COLUMNS:
            return column
    return None


def columns_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(c for node in ast.walk(tree) if (c := column_of(node)) is not None))


def call_node(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def tree_of(factor: Factor, available: Collection[str]) -> ast.expr:
    """The factor as Python that reads its columns from one mapping."""
    if is_lookup(factor):
        return column_node(factor.expr)
    text = _QUOTED.sub(lambda found: found[1] or f" Q({found[2]!r}) ", factor.expr)
    with formula_errors(factor.expr):
        tree = ast.parse(text.strip(), mode="eval").body
        return _Reader(factor.expr, tree, available).visit(tree)


def variables(factor: Factor, available: Collection[str]) -> list[str]:
    """The columns that a factor reads."""
    return [factor.expr] if is_lookup(factor) else columns_in(tree_of(factor, available))


def evaluate(
    tree: ast.expr, columns: Mapping[str, object], scope: Mapping[str, object] = SCOPE
) -> object:
    code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
    return eval(code, {**scope, COLUMNS: columns})


class _Reader(ast.NodeTransformer):
    """Marks the columns, and the places where one is meant as truth values, dates or ranks."""

    def __init__(self, text: str, tree: ast.expr, available: Collection[str]) -> None:
        self.text, self.available = text, available
        nodes = list(ast.walk(tree))
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def visit_Name(self, node: ast.Name) -> ast.expr:
        known = node.id in SCOPE or node.id in _TYPES
        if node.id in self.local or (known and node.id not in self.available):
            return node
        return column_node(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if (dotted := ast.unparse(node)) in self.available:  # such as judge.score
            return column_node(dotted)
        value = self.visit(node.value)
        value = call_node("_as_dates", value) if node.attr == "dt" else value
        return ast.Attribute(value, node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        if isinstance(function, ast.Name) and function.id == "Q":
            return column_node(ast.literal_eval(node.args[0]))
        if isinstance(function, ast.Attribute):
            function.value = self.visit(function.value)
        elif not isinstance(function, ast.Name):
            node.func = self.visit(function)
        elif not (function.id in SCOPE or function.id in self.local):
            self._check_function(function.id, node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        is_masking = getattr(function, "attr", "") in ("where", "mask")
        if is_masking and node.args and ast.unparse(function) != "np.where":
            node.args[0] = call_node("_as_logical", node.args[0])
        return node

    def _check_function(self, name: str, node: ast.Call) -> None:
        if advice := advice_on_call(name, [ast.unparse(argument) for argument in node.args]):
            raise InputError(f"{self.text} is another package's syntax. {advice}")
        if not hasattr(builtins, name):
            known = [each for each in SCOPE if not each.startswith("_")]
            raise unknown_name(f"function in {self.text}:", name, known)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant | ast.BinOp):
            raise InputError(
                f"Inside a function, a power is written **. Write {self.text.replace('^', '**')}."
            )
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = (call_node("_as_logical", n) for n in (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = call_node("_as_logical", node.operand)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if column_of(node.slice) is not None:
            node.slice = call_node("_as_logical", node.slice)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.ops[0], _ORDERINGS):
            node.left = call_node("_as_ordered", node.left)
            node.comparators[0] = call_node("_as_ordered", node.comparators[0])
        return node


# --------------------------------------------------------------------------------------------------
# The columns that a factor reads, as its Python sees them.

_SPELLING = {"str", "repr", "format", "char", "strings", "map", "apply", "vectorize", "to_datetime"}


def require_scalars(name: str, views: Views) -> None:
    if views.cheap[name].ndim > 1:
        raise InputError(f"Column {name!r} holds vectors. A formula needs one column each.")


class FactorInputs:
    """One factor's cheap columns, labels and proxies. Rows are known by their position."""

    def __init__(self, views: Views, tree: ast.expr, categorical: bool) -> None:
        self.views, self.categorical, names = views, categorical, columns_in(tree)
        self.gold = [name for name in names if name in views.gold]
        self.everywhere = pd.RangeIndex(len(views.table))
        self.labelled = self.everywhere[views.labelled]
        # Text that is only to be coded need not be spelt out first.
        coded = tree.args[0] if categorical and isinstance(tree, ast.Call) and tree.args else tree
        self._stays_coded = column_of(coded) is not None and len(names) == 1
        for name in names:
            require_scalars(name, views)
        self._is_spelt = any(map(_may_spell, ast.walk(tree)))
        self.cheap = self._series({n: views.cheap[n] for n in names if n not in self.gold})
        for name in self.cheap if categorical or self._is_spelt or _takes_digits(tree) else ():
            if (exact := views.table.long_integers(name)) is not None:
                self.cheap[name] = pd.Series(exact, self.everywhere)

    def _series(
        self, columns: Mapping[str, Column], rows: pd.Index | None = None
    ) -> dict[str, pd.Series]:
        series = {}
        for name, values in columns.items():
            declared = self._stays_coded or self.views.table.has_declared_levels(name)
            column = _presented(values, declared, self.everywhere if rows is None else rows)
            # C(g) names its levels 1 and 2, not 1.0 and 2.0, whatever the column's type was.
            as_integers = self.categorical or (self._is_spelt and self._has_integers(name))
            is_whole = as_integers and not is_text(values) and not (column % 1).any()
            is_whole = is_whole and not (column.abs() >= 2**63).any()
            series[name] = column.astype(int) if is_whole and column.notna().all() else column
        return series

    def _has_integers(self, name: str) -> bool:
        """Whether a column was given as integers. A gold one counts, as its gaps hide its type."""
        if name in self.gold:
            return True
        given = Table(self.views.table.select([name])).cells(name, self.everywhere.to_numpy())
        return pd.api.types.infer_dtype(given) == "integer"

    def labels(self) -> dict[str, pd.Series]:
        """The factor's gold columns on the labelled rows."""
        columns = {}
        for name in self.gold:
            values, own = self.views.gold[name][self.views.labelled], self.views.table[name]
            columns[name] = values.set_categories(own.categories) if is_text(own) else values
        return self._series(columns, self.labelled)

    def proxies(self) -> dict[str, pd.Series]:
        """The proxies on all rows, by their gold columns' names. Foreign levels are refused."""
        for name in self.gold:
            values, own = self.views.cheap[name], self.views.table[name]
            if is_text(own) and is_text(values) and not is_duration(values):
                strange = np.mean(values.codes >= len(own.categories))
                is_score = not is_text(self.views.table.lenient(self.views.proxies[name]))
                if strange > (0 if is_score else 0.5):
                    raise InputError(f"The proxy of {name!r} has levels of its own.")
        return self._series({name: self.views.cheap[name] for name in self.gold})


def _may_spell(node: ast.AST) -> bool:
    """Whether it may turn numbers into text, in which 1001 must not become "1001.0".

    Elsewhere integers are floats, whose powers and products cannot overflow in silence.
    """
    match node:
        case ast.Call(ast.Attribute(_, "astype"), [kind]):
            return not re.search("int|float|bool", ast.unparse(kind), re.IGNORECASE)
        case ast.Name(name) | ast.Attribute(_, name):
            return name in _SPELLING
        case ast.BinOp(ast.Constant(str())) | ast.JoinedStr():
            return True
    return False


def _takes_digits(tree: ast.expr) -> bool:
    """Whether it only picks out digits, as `id % 10` does, which a long id loses as a float."""
    operators = {type(node.op) for node in ast.walk(tree) if isinstance(node, ast.BinOp)}
    return bool(operators) and operators <= {ast.Mod, ast.FloorDiv}


def _presented(values: Column, declared: bool, index: pd.Index) -> pd.Series:
    """A column as pandas would hold it, so that its methods mean what they mean there."""
    if is_time(values):
        return pd.Series(values.categories.array.take(values.codes, allow_fill=True), index)
    if is_text(values) and not declared:
        return pd.Series(np.asarray(values, dtype=object), index, dtype=object)
    return pd.Series(values, index, copy=False)
