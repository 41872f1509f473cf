"""Decide whether a formula from an untrusted study file is safe to hand to formulaic.

formulaic passes the Python inside a formula to `eval`, some of it already while parsing. So the
code is checked token by token first, in exactly the form in which it would be compiled.
"""

import ast
import math
import operator
from collections.abc import Callable, Collection
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token
from formulaic.utils.code import sanitize_variable_names

from ..errors import InputError
from .dialects import advice_on_call

__all__ = ["check_formula"]


# --------------------------------------------------------------------------------------------------
# The functions, methods and codings that a stored formula may name.

# Each function's number of arguments. One more would be NumPy's `out`, which overwrites a column.
_UNARY = "abs sqrt cbrt square exp exp2 expm1 log log2 log10 log1p sign floor ceil sin cos tan"
ELEMENTWISE = {
    **dict.fromkeys(["abs", "log", "log2", "log10", "exp", "np.tanh", "np.arcsinh"], 1),
    **{f"np.{name}": 1 for name in _UNARY.split()},
    **{"np.minimum": 2, "np.maximum": 2, "np.power": 2, "np.clip": 3, "np.where": 3},
}
_BOUNDS = ["lower_bound", "upper_bound"]
# The options that may follow the column, in their positional order.
STATEFUL = {
    "center": [],
    "scale": ["center", "scale", "ddof"],
    "standardize": ["center", "rescale", "ddof"],
    "poly": ["degree", "raw"],
    "bs": ["df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"],
    **{
        name: ["df", "knots", *_BOUNDS, "constraints", "extrapolation"]
        for name in ("cr", "cs", "cc")
    },
}
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
CODINGS = {f"contr.{name}" for name in _CONTRASTS}
CODINGS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
# Each is a method of a column or a function of NumPy, with these options.
STATISTICS = {
    **{name: [] for name in ("mean", "median", "sum", "min", "max")},
    **{name: ["ddof"] for name in ("std", "var")},
    **{name: ["q"] for name in ("quantile", "percentile")},
}
METHODS = {"isin": ["values"], "between": ["left", "right", "inclusive"]}
DATE_PARTS = (
    "year",
    "quarter",
    "month",
    "day",
    "dayofweek",
    "weekday",
    "dayofyear",
    "hour",
    "days",
)


# --------------------------------------------------------------------------------------------------
# Checks of single pieces of a stored formula's Python.

MAX_EXPONENT = 100


class Known(NamedTuple):
    """What is known of an expression without running it. `constant` is None for a column."""

    is_text: bool = False
    constant: float | None = None


def refusal(node: ast.AST, why: str = "is not allowed") -> InputError:
    """The error for a piece of Python that a stored formula may not have."""
    return InputError(
        f"{ast.unparse(node)[:80]} {why}; compute the column beforehand or, as a gold column is "
        "not known yet, write it with plain arithmetic and numbers"
    )


def dotted(node: ast.AST) -> str:
    """A name such as `log` or `np.log` as text, or "" for any other node."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _contains(node: ast.AST, *kinds: type) -> bool:
    return any(isinstance(part, kinds) for part in ast.walk(node))


def literal(node: ast.AST) -> object:
    """The value of an option, which has to be written out."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise refusal(node, "is not a plain number, text or list") from None


def check_options(call: ast.Call, positional: list[ast.expr], allowed: list[str]) -> None:
    """Check that the options are among those allowed, and are written out."""
    if len(positional) > len(allowed) or any(each.arg not in allowed for each in call.keywords):
        raise refusal(call, f"takes only the options {allowed}")
    for option in [*positional, *(each.value for each in call.keywords)]:
        literal(option)


def constant_value(node: ast.AST, number: float) -> Known:
    """What is known of a constant. One that is too large or not real is refused."""
    # NumPy leaves an integer beyond 64 bits to Python, where it can grow without limit.
    limit = 2**63 if type(number) is int else math.inf
    if isinstance(number, complex) or not abs(number) < limit:
        raise refusal(node, "is too large or not a real number")
    return Known(constant=number)


def check_power(node: ast.AST, base: ast.AST, exponent: ast.AST, constant: float | None) -> None:
    """Refuse a power whose result could grow without limit."""
    if constant is not None and abs(constant) > MAX_EXPONENT:
        raise refusal(node, f"has an exponent above {MAX_EXPONENT}")
    # A comparison such as `np == np` passes for a column, yet gives one of Python's integers.
    is_single_power = constant is not None and not _contains(base, ast.Pow, ast.Call)
    if _contains(exponent, ast.Compare) or (_contains(base, ast.Compare) and not is_single_power):
        raise refusal(node, "mixes powers and comparisons")


# --------------------------------------------------------------------------------------------------
# A bound on what a formula's terms multiply out to.

MAX_COLUMNS = 20_000
MAX_ORDER = 8
_COLUMNS_OF_DOT = 25


class _Size(NamedTuple):
    """Upper bounds for a part of a formula: columns, factors in one term, factors in all."""

    columns: int
    order: int
    factors: int


def check_expansion(tree: ASTNode | Token | None, widths: dict[str, int]) -> None:
    """Bound the work of multiplying out the terms, without doing it."""
    nodes = [] if tree is None else [tree]
    for node in nodes:  # parents before children; a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, _Size] = {}
    for node in reversed(nodes):
        if isinstance(node, Token):
            size = _Size(widths.get(node.token, 1), 1, 1)
        else:
            size = _expanded_size(node, [sizes[id(part)] for part in node.args])
        if size.columns > MAX_COLUMNS or min(size.order, size.factors) > MAX_ORDER:
            raise InputError(
                f"it expands to more than {MAX_COLUMNS:,} columns or to interactions of more than "
                f"{MAX_ORDER} factors"
            )
        sizes[id(node)] = size


def _expanded_size(node: ASTNode, parts: list[_Size]) -> _Size:
    """The bounds for an operator's result, from those of its operands."""
    if not parts:
        return _Size(_COLUMNS_OF_DOT, 1, _COLUMNS_OF_DOT)
    symbol = node.operator.symbol
    columns, orders, factors = zip(*parts, strict=True)
    if symbol in ("**", "^"):
        power = node.args[1]
        if not isinstance(power, Token) or power.token not in map(str, range(1, MAX_ORDER + 1)):
            raise InputError(f"terms can be raised only to a power from 1 to {MAX_ORDER}")
        return _Size(columns[0] ** int(power.token), orders[0] * int(power.token), factors[0])
    if symbol == ":":
        return _Size(math.prod(columns), sum(orders), sum(factors))
    if symbol in ("*", "/", "in"):
        order = sum(orders if symbol == "*" else factors)  # nesting joins all of the parents
        return _Size(math.prod(columns) + sum(columns), order, sum(factors))
    return _Size(sum(columns), max(orders), sum(factors))


# --------------------------------------------------------------------------------------------------
# The allow-list for the Python inside a formula.

MAX_BASIS = 100

_ARITHMETIC: dict[type[ast.operator], Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Snippet:
    """One piece of Python from a formula."""

    def __init__(self, code: str, text_columns: Collection[str]) -> None:
        self._aliases: dict[str, str] = {}
        self._tree = ast.parse(sanitize_variable_names(code, {}, self._aliases), mode="eval").body
        self._text_columns = text_columns

    def width(self) -> int:
        """Check the code, and bound its number of columns (taking a category as one)."""
        node = self._tree
        name = dotted(node.func) if isinstance(node, ast.Call) else ""
        if isinstance(node, ast.Call) and name == "C":
            self._categorical(node)
        elif isinstance(node, ast.Call) and name in STATEFUL:
            return self._stateful(node, name)
        else:
            self._value(node)
        return 1

    def _value(self, node: ast.AST) -> Known:
        """Check an expression against the allow-list, and return what is known of it."""
        match node:
            case ast.Name(name) if not name.startswith("__"):
                return Known(self._aliases.get(name, name) in self._text_columns)
            case ast.Constant(str()):
                return Known(True, 0)
            case ast.Constant(int() | float() as number):
                return constant_value(node, number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                value = self._number(operand)
                if value.constant is None or isinstance(sign, ast.UAdd):
                    return value
                return Known(constant=-value.constant)
            case ast.UnaryOp(ast.Invert(), operand):
                return self._of_columns(node, [self._number(operand)])
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                return self._of_columns(node, [self._number(left), self._number(right)])
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return self._arithmetic(node)
            case ast.Compare(left, [op], [right]) if isinstance(op, _COMPARISONS):
                return self._of_columns(node, [self._value(left), self._value(right)])
            case ast.Attribute(ast.Attribute(dates, "dt"), part) if part in DATE_PARTS:
                self._of_columns(node, [self._value(dates)])
                return Known(ast.unparse(node) in self._text_columns)
            case ast.Call(ast.Attribute(ast.Attribute(durations, "dt"), "total_seconds"), [], []):
                return self._of_columns(node, [self._value(durations)])
            case ast.Call(ast.Attribute(owner, method)) if dotted(owner) not in ("np", "pd"):
                return self._method(node, owner, method)
            case ast.Call():
                return self._call(node, dotted(node.func))
        raise refusal(node)

    def _number(self, node: ast.AST) -> Known:
        value = self._value(node)
        if value.is_text:
            raise refusal(node, "is text, which cannot be used in arithmetic")
        return value

    def _of_columns(self, node: ast.AST, operands: list[Known]) -> Known:
        """The result of an operation that must have a column among its operands."""
        if all(operand.constant is not None for operand in operands):
            raise refusal(node, "uses no column")
        return Known()

    def _arithmetic(self, node: ast.BinOp) -> Known:
        left, right = self._number(node.left).constant, self._number(node.right).constant
        if isinstance(node.op, ast.Pow):
            check_power(node, node.left, node.right, right)
        if left is None or right is None:
            return Known()
        try:
            return constant_value(node, _ARITHMETIC[type(node.op)](left, right))
        except ArithmeticError:
            raise refusal(node, "is not a finite number") from None

    def _call(self, node: ast.Call, name: str) -> Known:
        if name in ("center", "scale", "standardize"):
            self._stateful(node, name)
            return Known()
        match name, node.args, node.keywords:
            case "I" | "offset", [argument], []:
                return self._value(argument)
            case "Q", [ast.Constant(str() as column)], []:
                return Known(column in self._text_columns)
            case "pd.cut", [column, ast.List() | ast.Tuple() as edges], _:
                check_options(node, [], ["labels", "right", "include_lowest"])
                for edge in edges.elts:
                    if ast.unparse(edge).lstrip("-") != "np.inf":
                        self._number(edge)
                self._number(column)
                return Known(True)
            case _, [column, *rest], _ if name.removeprefix("np.") in STATISTICS and "." in name:
                check_options(node, rest, STATISTICS[name.removeprefix("np.")])
                return self._of_columns(node, [self._number(self._selection(column))])
        if advice := advice_on_call(name, [ast.unparse(argument) for argument in node.args]):
            raise InputError(f"{name}() is another package's syntax. {advice.rstrip('.')}")
        if name not in ELEMENTWISE:
            raise refusal(node.func, "is not a function that is allowed here")
        if len(node.args) != ELEMENTWISE[name] or node.keywords:
            raise refusal(node, f"must have {ELEMENTWISE[name]} plain argument(s)")
        if name == "np.where":
            self._of_columns(node, [self._number(node.args[0])])
            return Known(any([self._value(branch).is_text for branch in node.args[1:]]))
        constants = [self._number(argument).constant for argument in node.args]
        if name == "np.power":
            check_power(node, node.args[0], node.args[1], constants[1])
        return Known()

    def _method(self, node: ast.Call, owner: ast.expr, name: str) -> Known:
        if name in STATISTICS:
            check_options(node, node.args, STATISTICS[name])
            return self._of_columns(node, [self._number(self._selection(owner))])
        if name == "astype" and list(map(dotted, node.args)) in (["int"], ["float"]):
            check_options(node, [], [])
        elif name in METHODS:
            check_options(node, node.args, METHODS[name])
        else:
            raise refusal(node.func, "is not a function that is allowed here")
        return self._of_columns(node, [self._value(owner)])

    def _selection(self, node: ast.expr) -> ast.expr:
        """The column in `z[g == 'a']`, once the condition is checked."""
        if not isinstance(node, ast.Subscript):
            return node
        self._of_columns(node, [self._number(node.slice)])
        return node.value

    def _stateful(self, node: ast.Call, name: str) -> int:
        """Check a transform such as `poly` or `bs`, and bound its number of columns."""
        # formulaic pastes the call's source between double quotes and compiles that.
        if any(mark in ast.unparse(node) for mark in '"\\'):
            raise refusal(node, "has a quote or a backslash inside its text")
        names = [option.arg for option in node.keywords]
        allowed = STATEFUL[name]
        if not 1 <= len(node.args) <= len(allowed) + 1 or not set(names) <= set(allowed):
            raise refusal(node, f"takes a column and the options {allowed}")
        self._number(node.args[0])
        options = dict(zip(allowed, map(literal, node.args[1:]), strict=False))
        options |= {str(option.arg): literal(option.value) for option in node.keywords}
        knots = options.get("knots")
        sizes = [options.get("df") or 0, options.get("degree") or 0]
        sizes.append(len(knots) if isinstance(knots, list | tuple) else 0)
        valid = [size for size in sizes if isinstance(size, int) and 0 <= size <= MAX_BASIS]
        if len(valid) < len(sizes):
            raise refusal(node, f"needs a degree, df and knot count from 0 to {MAX_BASIS}")
        return max(1, sum(valid))

    def _categorical(self, node: ast.Call) -> None:
        options = {option.arg: option.value for option in node.keywords}
        unknown = options.keys() - {"contrasts", "levels", "spans_intercept"}
        if not 1 <= len(node.args) <= 2 or unknown:
            raise refusal(node, "takes a column, a coding and levels")
        self._value(node.args[0])
        for option in [*node.args[1:], *options.values()]:
            if isinstance(option, ast.Call) and dotted(option.func) in CODINGS:
                for argument in [*option.args, *(keyword.value for keyword in option.keywords)]:
                    literal(argument)
            elif dotted(option) not in CODINGS:
                literal(option)


# --------------------------------------------------------------------------------------------------
# The check of a whole formula.

MAX_LENGTH = 20_000


def check_formula(formula: str, *, text_columns: Collection[str] = ()) -> None:
    """Raise InputError unless the formula only transforms columns, at a modest cost.

    Args:
        formula: the text to check. None of it is run.
        text_columns: the data's columns of text. Arithmetic on them is refused too, as
            `name * 10**9` would repeat the text.
    """
    if not isinstance(formula, str) or not formula.strip() or len(formula) > MAX_LENGTH:
        raise InputError(f"A formula must be text of 1 to {MAX_LENGTH:,} characters.")
    try:
        widths = {
            token.token: Snippet(token.token, text_columns).width()
            for token in sanitize_tokens(tokenize(formula))
            if token.kind is Token.Kind.PYTHON
        }
        check_expansion(DefaultFormulaParser().get_ast(formula), widths)
    except InputError as error:
        raise InputError(
            f"The formula {formula!r:.200} cannot be kept in a study: {error}."
        ) from None
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        RecursionError,
        MemoryError,
    ) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"The formula {formula!r:.200} cannot be parsed: {reason}") from None
