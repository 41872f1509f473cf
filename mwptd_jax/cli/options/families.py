"""Options that say what to estimate, and which columns are expensive."""

from argparse import ArgumentParser, Namespace, _ActionsContainer, _ArgumentGroup
from typing import TYPE_CHECKING, Any, NamedTuple

from ...errors import SEVERAL_CLUSTERINGS, InputError
from .values import StoreOnce, add_repeated, from_python_file, named_numbers, pair

if TYPE_CHECKING:
    from ...models import BaseModel

# --------------------------------------------------------------------------------------------------
# The built-in models, and the flags that each takes.


class Flags(NamedTuple):
    """The flags of a built-in model, named as its function's arguments are, but for `RENAMED`."""

    needed: tuple[str, ...] = ("formula",)
    optional: tuple[str, ...] = ()
    takes_column: bool = False  # in place of a formula


FAMILIES = {
    "ols": Flags(),
    "logit": Flags(optional=("firth",)),
    "poisson": Flags(),
    "mnlogit": Flags(),
    "ologit": Flags(),
    "huber": Flags(optional=("delta",)),
    "quantreg": Flags(optional=("q",)),
    "mean": Flags(optional=("by",), takes_column=True),
    "quantile": Flags(optional=("q", "by"), takes_column=True),
    "cox": Flags(("formula", "time", "event"), ("hazard_strata", "entry")),
    "classification": Flags(("truth", "predicted"), ("positive", "kappa")),
    "auc": Flags(("truth", "score"), ("positive",)),
    "bradley_terry": Flags(("win", "a", "b"), ("reference", "controls")),
}
RENAMED = {"hazard_strata": "strata"}
FLAGS = tuple(
    dict.fromkeys(flag for needed, optional, _ in FAMILIES.values() for flag in needed + optional)
)
_COLUMNS = {
    "by": "mean, quantile: one for each group of this column",
    "time": "cox: the time to the event or to censoring",
    "event": "cox: 1 for an event, 0 for censoring; or as in \"status == 'Dead'\"",
    "entry": "cox: the time after which a row is at risk, for late entry or start-stop rows",
    "hazard-strata": "cox: each level has its own baseline hazard",
    "truth": "classification, auc: the true class",
    "predicted": "classification: the classifier's answer",
    "score": "auc: a number that is higher for the positive class",
    "win": "bradley_terry: 1 if --a won, 0 if --b won, 0.5 for a tie",
    "a": "bradley_terry: the first competitor",
    "b": "bradley_terry: the second competitor",
}


def add_families(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add("--model", type=_underscored, choices=FAMILIES, help="a built-in model (default: ols)")
    add("--formula", help='such as "y ~ x + z"; for mean and quantile, a column; for cox, "x + z"')
    add("--q", type=float, help="the level of quantile and quantreg (default: 0.5)")
    add("--delta", type=float, help="the threshold of huber (default: 1.345)")
    add("--firth", action="store_true", default=None, help="logit: apply Firth's correction")
    for flag, text in _COLUMNS.items():
        add(f"--{flag}", metavar="COLUMN", help=text)
    add("--positive", metavar="CLASS", help="classification, auc: the class to tell from the rest")
    add("--kappa", choices=("linear", "quadratic"), help="classification: weights for grades")
    add("--reference", metavar="NAME", help="bradley_terry: the competitor whose score is 0")
    add("--controls", metavar="TERMS", help='bradley_terry: such as "length_gap + bold_gap"')


def _underscored(name: str) -> str:
    return name.replace("-", "_")


def _spelt(flag: str) -> str:
    return f"--{flag.replace('_', '-')}"


def names_built_in(arguments: Namespace) -> bool:
    """Whether --model, or any flag of a built-in model, was given."""
    return any(getattr(arguments, name) is not None for name in ("model", *FLAGS))


def built_in_model(
    arguments: Namespace, *, stored: bool = False, own: "BaseModel | None" = None
) -> "BaseModel":
    """The built-in model that the flags describe. A formula to be `stored` is checked first.

    Flags that make no whole model, and name no other family, change `own`, a study's model.
    """
    given = {flag: value for flag in FLAGS if (value := getattr(arguments, flag)) is not None}
    family = arguments.model or "ols"
    called = f"--model {family}{'' if arguments.model else ', the default'}"
    is_whole = given.keys() >= set(FAMILIES[family].needed)
    if own and not is_whole and arguments.model in (None, own.spec()["family"]):
        family, given = own.spec()["family"], _flags_of(own) | given
        called = f"the study's model, {family}"
    needed, optional, takes_column = FAMILIES[family]
    if not given and "formula" in needed:
        raise InputError('Give a model: --formula "y ~ x + z", or --loss FILE.py:NAME.')
    for flag in given:
        if flag not in needed + optional:
            takers = [
                name for name, flags in FAMILIES.items() if flag in flags.needed + flags.optional
            ]
            hint = f" It goes with --model {' or '.join(takers)}." if len(takers) <= 2 else ""
            raise InputError(f"{_spelt(flag)} does not apply to {called}.{hint}")
    if absent := [_spelt(flag) for flag in needed if not given.get(flag)]:
        raise InputError(f"--model {family} needs {' and '.join(absent)}.")
    if takes_column:
        given["formula"] = _one_column(family, given["formula"])
    elif stored and (formula := given.get("formula") or given.get("controls")):
        from ...formulas.dialects import refuse_foreign_syntax
        from ...formulas.safety import check_formula

        refuse_foreign_syntax(formula)
        check_formula(formula)
    from ... import models

    first = [given.pop(flag) for flag in needed]
    return getattr(models, family)(*first, **{RENAMED.get(n, n): v for n, v in given.items()})


def _flags_of(model: "BaseModel") -> dict[str, Any]:
    """The flags that would make a built-in model."""
    from ...models import FormulaModel
    from ...models.survival import CoxModel

    spec = model.spec()
    if isinstance(model, FormulaModel):
        spec |= {"q": model.option, "delta": model.option, "by": model.by}
        spec |= {"formula": f"`{model.sides.outcome.expr}`"} if model.by else {}
    if isinstance(model, CoxModel):
        spec |= {"formula": model.terms, "event": model.event}
    needed, optional, _ = FAMILIES[spec["family"]]
    values = {flag: spec.get(RENAMED.get(flag, flag)) for flag in needed + optional}
    return {flag: value for flag, value in values.items() if value is not None}


def _one_column(family: str, formula: str) -> str:
    """The column in the --formula of a model that takes no terms. "y ~ 1" also gives y."""
    column, _, terms = (part.strip() for part in formula.partition("~"))
    if terms not in ("", "1"):
        groups = f" For groups, add --by {terms}." if "by" in FAMILIES[family].optional else ""
        raise InputError(f"--model {family} takes one column, as in --formula {column}.{groups}")
    return column.strip("`")


# --------------------------------------------------------------------------------------------------
# Custom losses, the roles of columns, and the choice between a loss and a built-in model.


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
    """Add the options that say which columns are gold, proxies, clusters or auxiliary."""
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


def mean_by_default(arguments: Namespace) -> Namespace:
    """The options, with the mean of the only gold column if they name no model but for --by."""
    gold = {*proxies_from(arguments), *arguments.expensive}
    is_mean = arguments.model in (None, "mean") and not arguments.loss
    if len(gold) != 1 or not is_mean or any(getattr(arguments, f) for f in FLAGS if f != "by"):
        return arguments
    return Namespace(**vars(arguments) | {"model": "mean", "formula": gold.pop()})


def model_from(
    arguments: Namespace, *, stored: bool = False, own: "BaseModel | None" = None
) -> "BaseModel":
    """The custom or built-in model. One to be `stored` in a study is checked before parsing.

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
    """The model that --loss names, or one made of that loss function and its starting values."""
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
