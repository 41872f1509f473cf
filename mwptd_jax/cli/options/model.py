"""Options that say what to estimate, and which columns are expensive."""

from argparse import ArgumentParser, Namespace, _ActionsContainer
from typing import TYPE_CHECKING

from ...errors import SEVERAL_CLUSTERINGS, InputError
from .families import add_families, built_in_model, names_built_in
from .repeats import StoreOnce
from .values import add_repeated, from_python_file, named_numbers, pair

if TYPE_CHECKING:
    from ...models import BaseModel


def add_model(parser: ArgumentParser, title: str = "model") -> None:
    group = parser.add_argument_group(title)
    add_families(group)
    add_loss(group)


def add_loss(group: _ActionsContainer) -> None:
    group.add_argument(
        "--loss", metavar="FILE.py:NAME", help="a mw.Model, or a function loss(theta, row)"
    )
    group.add_argument(
        "--init",
        type=named_numbers,
        metavar="A=0,B=1",
        help="a loss function's starting values, also as JSON (default: the file's `init`)",
    )


class _OneCluster(StoreOnce):
    advice = SEVERAL_CLUSTERINGS.removesuffix(".")


def add_roles(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("columns")
    group.add_argument(
        "--proxy",
        action="append",
        default=[],
        type=pair,
        metavar="GOLD=PROXY",
        help="a gold column and its proxy; repeat for more columns, or more proxies of one",
    )
    add_repeated(group, "--expensive", "a gold column, when there are no proxies")
    group.add_argument(
        "--cluster", action=_OneCluster, metavar="COLUMN", help="rows that are labelled together"
    )
    add_repeated(group, "--auxiliary", "a further cheap column to learn from")


def proxies_from(arguments: Namespace) -> dict[str, list[str]]:
    proxies: dict[str, list[str]] = {}
    for gold, proxy in arguments.proxy:
        proxies.setdefault(gold, []).append(proxy)
    return proxies


def model_from(
    arguments: Namespace, *, stored: bool = False, own: "BaseModel | None" = None
) -> "BaseModel":
    """The model. One that will be `stored` in a study is checked before it is parsed.

    `own` is a study's built-in model, which flags such as --by change if they come alone.
    """
    if arguments.loss and names_built_in(arguments):
        raise InputError("Give either --loss, or --model and --formula.")
    if arguments.loss:
        return custom_model(arguments)
    if arguments.init is not None:
        raise InputError("--init goes with --loss.")
    return built_in_model(arguments, stored=stored, own=own)


def custom_model(arguments: Namespace) -> "BaseModel":
    from ...models import BaseModel, Model

    value, defined = from_python_file(arguments.loss)
    if isinstance(value, BaseModel):
        if arguments.init is not None:
            raise InputError(f"{arguments.loss} is a model with its own init; leave out --init.")
        return value
    init = defined.get("init") if arguments.init is None else arguments.init
    if not callable(value) or init is None:
        raise InputError(
            f"{arguments.loss} must be a mw.Model, or a function loss(theta, row) with starting "
            "values: give --init a=0,b=0, or define `init` in the file."
        )
    return Model(value, init)
