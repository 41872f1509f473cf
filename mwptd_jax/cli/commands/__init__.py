"""One module a subcommand.

A module has a docstring whose first line is its help, `EXAMPLES`, `configure(parser)`, and
`run(arguments)`, which returns a `Reply` and prints nothing.
"""

from types import ModuleType

from . import demo, export, extend, fit, init, next_wave, plan, record, report, simulate, status

COMMANDS: dict[str, ModuleType] = {
    "fit": fit,
    "init": init,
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
