"""A snapshot of a plain Python function: its code, every value in its reach, and JAX's settings.

Tracing a small loss takes as long as fitting it. A function whose snapshot is unchanged must trace
to the same program, so it need not be traced again. Only values of a few exact types count as
plain. With any other, such as an object, NumPy's module or a derivative rule, there is no snapshot,
and the function is traced in every call.
"""

import builtins
import dis
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import TypeGuard

import jax
import numpy as np

MOST_PARTS = 400  # beyond that, tracing is as fast; this also ends a cycle
MOST_BYTES = 2**14  # of one array
_SCALARS = (type(None), bool, int, float, str, np.float64, np.int64)
_LIBRARIES = ("jax", "math")  # whose functions depend on their arguments alone
_PURE_BUILTINS = (
    *(abs, all, any, bool, dict, enumerate, float, int, len, list, map, max, min, pow, range),
    *(reversed, round, slice, sorted, str, sum, tuple, zip),
)


class _NotPlainError(Exception):
    pass


def snapshot(value: object) -> Hashable | None:
    """Equal only for values that behave alike. None unless the value is plain throughout."""
    try:
        parts = tuple(islice(_parts(value), MOST_PARTS))
        members = _library_members(parts)
    except (_NotPlainError, RecursionError):
        return None
    settings = repr([*jax.config.values.values()])
    return (parts, members, settings) if len(parts) < MOST_PARTS else None


def _parts(value: object) -> Iterator[Hashable]:
    if type(value) in _SCALARS:
        yield type(value).__name__, repr(value)  # as 0.0 == -0.0
    elif type(value) is tuple or type(value) is list:
        yield type(value), len(value)
        for item in value:
            yield from _parts(item)
    elif type(value) is dict:
        yield dict
        yield from _parts(list(value.items()))
    elif type(value) is np.ndarray and value.dtype.kind in "biuf" and value.nbytes <= MOST_BYTES:
        yield value.dtype.str, value.shape, value.tobytes()
    elif type(value) is FunctionType:
        yield value.__code__
        yield from _parts(_reached_by(value))
    elif _is_library(value) or any(value is each for each in _PURE_BUILTINS):
        yield value
    else:
        raise _NotPlainError


def _is_library(value: object) -> TypeGuard[ModuleType]:
    return isinstance(value, ModuleType) and _in_library(value.__name__)


def _in_library(module_name: object) -> bool:
    return str(module_name).partition(".")[0] in _LIBRARIES


def _library_members(parts: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """What the code may read from the libraries in its reach, as a user can replace a member."""
    names = sorted({name for part in parts if isinstance(part, CodeType) for name in _names(part)})
    modules, members = list(dict.fromkeys(filter(_is_library, parts))), list[Hashable]()
    for module in modules:  # which grows by the submodules that are found
        for name in filter(vars(module).__contains__, names):
            member = vars(module)[name]
            is_constant = type(member) in _SCALARS
            if _is_library(member) and member not in modules:
                modules.append(member)
            elif not (_is_library(member) or _is_library_function(member) or is_constant):
                raise _NotPlainError
            members += [name, repr(member) if is_constant else member]
    return tuple(members)


def _is_library_function(value: object) -> bool:
    # `functools.wraps` copies `__module__`, but a function's globals show where it was written.
    if isinstance(value, FunctionType) and not _in_library(value.__globals__.get("__name__")):
        return False
    return callable(value) and _in_library(getattr(value, "__module__", None))


def _reached_by(function: FunctionType) -> list[object]:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # one is not assigned yet
        raise _NotPlainError from None
    names = _names(function.__code__)
    found = {name: vars(builtins)[name] for name in names if name in vars(builtins)}
    found |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    return [found, cells, function.__defaults__, function.__kwdefaults__, vars(function)]


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[str, ...]:
    """Every global that the code may read. Its attributes' names are among them, to no harm."""
    imports = any(each.opname == "IMPORT_NAME" for each in dis.get_instructions(code))
    if imports or any(name.startswith("__") for name in code.co_names):  # as in f.__globals__
        raise _NotPlainError
    if any("callback" in name for name in code.co_names):  # compiled code would keep the function
        raise _NotPlainError
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (*code.co_names, *(name for each in inner for name in _names(each)))
