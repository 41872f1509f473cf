"""The allow-list for the Python inside a formula."""

import ast
import operator
from collections.abc import Callable, Collection

from formulaic.utils.code import sanitize_variable_names

from ...errors import InputError
from ..dialects import advice_on_call
from .allowed import CODINGS, DATE_PARTS, ELEMENTWISE, METHODS, STATEFUL, STATISTICS
from .nodes import Known, check_options, check_power, constant_value, dotted, literal, refusal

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
