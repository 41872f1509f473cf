"""One module a subcommand.

A module has a docstring whose first line is its help, `EXAMPLES`, `configure(parser)`, and
`run(arguments)`, which returns a `Reply`. Only `label`, which runs until it is stopped, prints.
"""

from argparse import ArgumentParser
from types import ModuleType

from ..options.values import refuse_repeats
from . import (
    demo,
    export,
    extend,
    fit,
    init,
    label,
    next_wave,
    plan,
    record,
    report,
    simulate,
    status,
)


class Command:
    """A subcommand's module, with the rule on repeated options that all of them share."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module
        self.__doc__, self.EXAMPLES, self.run = module.__doc__, module.EXAMPLES, module.run

    def configure(self, parser: ArgumentParser) -> None:
        refuse_repeats(parser)
        self._module.configure(parser)


_MODULES = {
    "fit": fit,
    "init": init,
    "label": label,
    "next": next_wave,
    "record": record,
    "status": status,
    "extend": extend,
    "report": report,
    "export": export,
    "plan": plan,
    "simulate": simulate,
    "demo": demo,
}
COMMANDS = {name: Command(module) for name, module in _MODULES.items()}
