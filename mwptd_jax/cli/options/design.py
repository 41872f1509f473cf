"""Options that say how to spend the budget."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from dataclasses import replace
from typing import Any

from ...design import METHODS, Design
from ...errors import InputError
from ...rules import Knn, Stratified, Uniform
from .values import by_name, from_python_file, named_numbers, numbers

_AS_IN_PYTHON = (
    *("budget", "waves", "pilot", "method", "prior", "prior_share"),
    *("wave_budgets", "overlap", "target", "auxiliary", "exact", "stop_at_width", "cost"),
)


def add_design(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("design")
    add = group.add_argument
    add("--budget", type=float, help="the expected number of labels, or of clusters")
    add("--cost", metavar="COLUMN", help="each row's cost; budgets are then in its units")
    add("--waves", type=int, help="the number of waves, pilot included (default: 4)")
    add("--pilot", type=float, metavar="SHARE", help="the pilot's share (default: 0.25)")
    add("--wave-budgets", type=numbers, metavar="N1,N2", help="in place of the three above")
    add("--exact", action="store_const", const=True, help="draw exactly the planned counts")
    add_goal(group)
    add(
        "--target",
        action="append",
        metavar="NAME",
        help="a parameter to estimate well; repeat for more (default: all but the intercept)",
    )
    add(
        "--contrast",
        action="append",
        dest="target",
        type=named_numbers,
        metavar="A=1,B=-1",
        help="a weighted sum of parameters as a target",
    )
    add("--method", choices=METHODS, help="efficient needs the fewest labels (default: paper)")
    add(
        "--rule",
        choices=("knn", "stratified", "uniform"),
        help="default: leverage, then a model of the gold values",
    )
    add("--k", type=int, help="the neighbours of the knn rule (default: 20)")
    add(
        "--strata",
        action="extend",
        type=_strata,
        metavar="COLUMN[=BINS]",
        help="stratify by a column's values or quantile bins; repeat to cross columns",
    )
    add("--prior", metavar="COLUMN", help="prior uncertainty that guides the pilot")
    add("--prior-share", type=float, metavar="SHARE", help="of the pilot (default: 0.5)")
    add("--overlap", type=float, help="the smallest probability that any row may have")
    add_design_file(group)
    add("--seed", type=int, default=0, help="fixes the draws (default: 0)")


def add_goal(group: _ActionsContainer) -> None:
    """Add --stop-at-width."""
    group.add_argument(
        "--stop-at-width",
        type=float,
        metavar="WIDTH",
        help="end once every target's 95%% interval is this narrow",
    )


def add_design_file(group: _ActionsContainer) -> None:
    group.add_argument(
        "--design", metavar="FILE.py:NAME", help="a mw.Design, for a rule or target in Python"
    )


def _strata(text: str) -> list[tuple[str, int | None]]:
    parts = [part.partition("=") for part in text.split(",")]
    try:
        return [(name.strip(), int(bins) if sign else None) for name, sign, bins in parts]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like region or price=5") from None


def _design_options(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `Design` that were given."""
    given = {name: getattr(arguments, name) for name in _AS_IN_PYTHON}
    given["rule"] = _rule(arguments)
    given = {name: value for name, value in given.items() if value not in (None, [])}
    if len(given.get("target", ())) == 1:
        given["target"] = given["target"][0]
    return given


def design_from(arguments: Namespace, default_budget: float | None = None) -> Design:
    """The design that the options describe. Without `default_budget`, they must give a budget."""
    given = _design_options(arguments)
    if arguments.design:
        if given:
            raise InputError("--design holds the whole design; leave out the other design options.")
        return design_in_file(arguments.design)
    if not given.keys() & {"budget", "wave_budgets"}:
        if default_budget is None:
            raise InputError("Give --budget, the number of labels to spend.")
        given |= {"budget": default_budget, "exact": False}  # only its proportions count
    return Design(**given)


def changed_design(design: Design, arguments: Namespace) -> Design:
    """A study's design with the options given, less whatever those contradict."""
    given = _design_options(arguments)
    if given.keys() & {"budget", "waves", "pilot", "wave_budgets"}:
        given = {"wave_budgets": None, "wave_weights": None} | given
    if given.get("wave_budgets"):
        given = {"budget": None, "waves": None} | given
    if "rule" in given:
        given = {"method": "paper", "learner": None} | given
    if given.get("method") == "efficient":
        given = {"rule": None, "wave_weights": None} | given
    if "target" in given:
        given = {"target_weights": None} | given
    return replace(design, **given)


def design_in_file(reference: str) -> Design:
    """The `Design` that `FILE.py:NAME` names. This runs the file."""
    design, _ = from_python_file(reference)
    if not isinstance(design, Design):
        raise InputError(f"{reference} must be a mw.Design, not a {type(design).__name__}.")
    return design


def _rule(arguments: Namespace) -> Knn | Stratified | Uniform | None:
    rules = {arguments.rule} - {None}
    rules |= {"stratified"} if arguments.strata else set()
    rules |= {"knn"} if arguments.k is not None else set()
    if len(rules) > 1:
        raise InputError("Choose one rule: --k goes with knn, and --strata with stratified.")
    if "stratified" in rules:
        if not arguments.strata:
            raise InputError("--rule stratified needs --strata COLUMN or --strata COLUMN=BINS.")
        return Stratified(by_name("--strata", arguments.strata))
    if "knn" in rules:
        return Knn() if arguments.k is None else Knn(arguments.k)
    return Uniform() if rules else None


def design_columns(design: Design) -> list[str]:
    """The columns that a design names: its strata, auxiliary columns, prior and cost."""
    strata = [name for name, _ in design.rule.bins] if isinstance(design.rule, Stratified) else []
    return [*strata, *design.auxiliary, *filter(None, (design.prior, design.cost))]
