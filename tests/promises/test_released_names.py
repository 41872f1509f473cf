"""Every released name is still there, and takes the arguments that it took.

`released_names.json` lists, for each release, what was in an `__all__` or named in the manual: a
function's parameters, or a class's parameters and public members. A `*` marks where keyword-only
parameters begin, and `=` one with a default. The constructors of results, which only the package
calls, are left out.
"""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

RELEASES = json.loads(Path(__file__).with_name("released_names.json").read_text())


def refused(function, released):
    """Why a call that the released parameters took would fail now, if it would."""
    positional, _, keywords = (part.split() for part in released.partition("*"))
    now = inspect.signature(function)
    required = [name for name in positional + keywords if not name.endswith("=")]
    positional, keywords = ([name.rstrip("=") for name in part] for part in (positional, keywords))
    by_keyword = {name for name, p in now.parameters.items() if p.kind is p.KEYWORD_ONLY}
    # One that was renamed keeps its place, and its old name as a keyword.
    if any(
        old not in (new, *by_keyword) for old, new in zip(positional, now.parameters, strict=False)
    ):
        return "its parameters have moved"
    try:
        now.bind(*positional, **dict.fromkeys(keywords))
        now.bind(
            *(n for n in positional if n in required), **{k: 0 for k in keywords if k in required}
        )
    except TypeError as error:
        return str(error)
    return None


def has_member(owner, name):
    fields = getattr(owner, "__dataclass_fields__", ())
    return hasattr(owner, name) or name in fields


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_call_is_still_taken(release):
    broken = {}
    for path, parameters in RELEASES[release].items():
        owner, _, name = path.rpartition(".")
        try:
            found = resolve_name(path)
        except (ImportError, AttributeError):
            if not has_member(resolve_name(owner), name):
                broken[path] = "it is gone"
        else:
            if parameters and (why := refused(found, parameters)):
                broken[path] = why
    assert not broken


def test_the_check_notices_a_new_required_or_a_moved_parameter():
    assert refused(lambda a, b=0, *, c=0: 0, "a b= * c=") is None
    assert refused(lambda a, b: 0, "a b=") and refused(lambda b, a: 0, "a b")
    assert refused(lambda a: 0, "a * c=")
