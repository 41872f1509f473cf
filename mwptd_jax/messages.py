"""Messages that are worded for their audience: a Python user, the command's, or a report's reader.

A message is a code with fields. It is a string too, in Python's words or else the command's, so it
can be part of a longer one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from typing import NamedTuple, Self

_IN_COMMAND: ContextVar[bool] = ContextVar("in_command", default=False)


@contextmanager
def in_command_words() -> Iterator[None]:
    """Within the block, messages name the command's flags in place of Python's arguments."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


class Texts(NamedTuple):
    """A message's template for each audience. Where one is left out, Python's serves."""

    python: str
    command: str | None = None
    readers: str | None = None  # of a report, who type nothing and know no jargon


_INTERIM = (
    "This fit uses {used} of {waves} waves, and no label from a later one. Looking does no harm. "
    "If the estimate decides whether the study goes on, "
)
_EXTENDED = (
    "The study was extended after wave {wave}. If the estimate played a part in that decision, "
)


class Code(Enum):
    """Every message that is worded for its audience, with its templates."""

    # What to type. These are parts of longer messages.
    OPTION = Texts("{name} option", "--{flag} option")
    SWITCH = Texts("{name}=True", "--{flag}")
    ARGUMENT = Texts("{name}=", "--{flag}")
    CHOICE = Texts('{name}="{value}"', "--{flag} {value}")
    EFFICIENT_DESIGN = Texts('Design(method="efficient")', "--method efficient")
    AUXILIARY = Texts("auxiliary=[...]", "--auxiliary COLUMN")
    LEVELS = Texts('levels={{"{name}": [...]}}', "--levels {name}=A,B,C")
    BINS = Texts('Stratified({{"x": 5}})', "--strata x=5")
    SURVEY_WEIGHTS = Texts("mw.Survey", "--survey-weights")
    LOGIT = Texts('mw.logit("{formula}")', '--model logit --formula "{formula}"')
    FIRTH = Texts("as in mw.logit(formula, firth=True)", "with --firth")
    AS_TEXT = Texts("name the column as text", "name the column with --text")
    PASS_LOSS = Texts("Study.load(path, model=...)", "--loss FILE.py:NAME")
    PASS_DESIGN = Texts("Pass the design again", "Pass it again: --design FILE.py:NAME")
    DECLARE_LEVELS = Texts('study.declare_levels({{"{name}": [...]}})', "--levels {name}=A,B,C")
    DECLARE_ANY = Texts('study.declare_levels({{"{name}": "any"}})', "--levels {name}=any")
    UNMEASURABLE = Texts("study.declare_unmeasurable", "--unmeasurable")
    DECLARE_UNMEASURABLE = Texts(
        "study.declare_unmeasurable([{ids}], reason)",
        "mwptd record STUDY --unmeasurable {words} --reason TEXT",
    )
    WITHDRAW_UNMEASURABLE = Texts(
        "study.declare_unmeasurable([{ids}], reason, withdraw=True)",
        "mwptd record STUDY --unmeasurable {words} --withdraw --reason TEXT",
    )
    CORRECT = Texts("study.correct(labels, reason)", "--correct --reason TEXT")
    MAKE_CORRECTION = Texts(
        "Make a correction to change one", "To change one, add --correct --reason TEXT"
    )
    WITHDRAW = Texts("Withdraw it explicitly", "Add --withdraw")
    NO_EXPENSIVE_COLUMN = Texts(
        "Say which columns are expensive: give proxies={{...}} or expensive=[...].",
        "Say which columns are expensive: give --proxy GOLD=PROXY or --expensive COLUMN.",
    )

    # The notes and warnings of a fit. A report finds their readers' words only if they are whole.
    LEARNED_CONTROL = Texts(
        "The control variate was learned from the cheap columns, cross-fitted.",
        readers="The proxy's part was played by predictions learned from the inexpensive columns, "
        "each made without that row's own label.",
    )
    GRADIENT_SLOPE = Texts(
        "The curvature is the slope of the mean gradient across the sampling noise.",
        readers="The model is not smooth, so its standard errors use a numerical approximation.",
    )
    KINKED = Texts(
        "The loss is kinked: its autodiff Hessian disagrees with the slope of its gradient.",
        readers="The model's loss has a kink.",
    )
    INFLUENCE_FORM = Texts(
        "The paper's variance formula was unstable here, so its influence form is used.",
        readers="The usual formula for the standard errors was unstable here, so a steadier one is "
        "used.",
    )
    ASSUMED_UNIFORM = Texts(
        "No weights were given: the labels count as one uniform sample.",
        readers="The labelled rows are taken to be a simple random sample of all rows. If they "
        "were picked in another way, the result can be biased.",
    )
    FEW_FOR_WALD = Texts(
        'The effective number of labels is small: consider interval="calibrated".',
        "The effective number of labels is small: consider --interval calibrated.",
        "The effective number of labels is small, so these intervals may be too narrow.",
    )
    FINITE_POPULATION = Texts(
        "The estimand is the fit to these {rows:,} rows, so the intervals allow only for the rows "
        "that were not labelled.",
        readers="The result is about these {rows:,} rows alone, so the intervals allow only for "
        "the rows that were not labelled.",
    )
    UNBALANCED = Texts(
        "{finding} If you chose the {noun} to label, pass the true inverse probabilities as "
        "weights, or draw a random sample with a Study. If a Study drew them, keep its weights and "
        "look for a pattern in any unmeasurable {noun}; chance alone gives this warning in under "
        "1% of studies.",
        readers="{finding} Chance alone gives this warning in under 1% of studies.",
    )
    WORST_CASE = Texts(
        "In the worst case, with {name} at {low} or {high} in each unmeasurable row, the estimate "
        "could be: {ranges}.",
        readers="The worst case puts {name} at {low} or {high} in each row that could not be "
        "measured.",
    )
    UNBOUNDED = Texts(
        "If {name} is bounded, give its levels or its range for worst-case bounds.",
        "If {name} is bounded, give its --levels or its --outcome-range for worst-case bounds.",
    )
    INTERIM = Texts(
        _INTERIM + "report sequential intervals, which hold at every wave at once.",
        _INTERIM + "report sequential intervals (--sequential), which hold at every wave at once.",
        _INTERIM + "only sequential intervals hold.",
    )
    EXTENDED = Texts(
        _EXTENDED + "report sequential intervals.",
        _EXTENDED + "report sequential intervals (--sequential).",
        _EXTENDED + "only sequential intervals hold.",
    )


class Message(str):
    """The text of a code with these fields, for whoever is using the package."""

    code: Code
    fields: dict[str, object]

    def __new__(cls, code: Code, **fields: object) -> Self:
        template = (code.value.command if _IN_COMMAND.get() else None) or code.value.python
        message = super().__new__(cls, template.format(**fields))
        message.code, message.fields = code, fields
        return message

    def __getnewargs_ex__(self) -> tuple[tuple[Code], dict[str, object]]:
        return (self.code,), self.fields

    def for_readers(self) -> str:
        """The text for a report."""
        return (self.code.value.readers or self.code.value.python).format(**self.fields)


def option(name: str, value: str | bool | None = None) -> Message:
    """How to give an option: with a word, as a switch, or with a value of the user's own.

    >>> option("control", "learned"), option("trust_ids", True), option("target")
    ('control="learned"', 'trust_ids=True', 'target=')
    """
    code = Code.ARGUMENT if value is None else Code.SWITCH if value is True else Code.CHOICE
    return Message(code, name=name, flag=name.replace("_", "-"), value=value)


def file_option(name: str) -> Message:
    """The name of an option by which a file is read, as in "set the decimal option"."""
    return Message(Code.OPTION, name=name, flag=name.replace("_", "-"))
