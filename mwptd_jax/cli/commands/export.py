"""Write the whole record, with probabilities and weights, for R, Stata or Python.

The columns are the id, the cheap and gold columns, wave, p1 to pK, and weight. For R and Stata
choose .dta, which like .parquet keeps ids such as 00001, categories and text as they are.
"""

import os
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import InputError, warn
from ..options.study import add_study, open_labels
from ..output import Reply

EXAMPLES = """\
  mwptd export s.mwptd -o record.dta
  mwptd export s.mwptd -o record.csv
  mwptd export s.mwptd > record.csv
"""


def configure(parser: ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=".dta, .parquet, .csv and others (default: print it as CSV)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(arguments: Namespace) -> Reply:
    from ...files import export_table

    book, output = open_labels(arguments), arguments.output
    if output and os.path.exists(output) and os.path.samefile(output, arguments.study):
        raise InputError(f"{output} is the study itself. Choose another name.")
    record = book.export()
    if not book.done:
        warn(f"The weights are interim: they cover {book.status().completed_waves} waves.")
    if output is None and arguments.json:
        cells = record.reset_index().astype(object)
        return Reply("", {"record": cells.where(cells.notna(), None).to_dict("records")})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(output or Path(folder, "record.csv"))
        renamed = export_table(record, path, overwrite=arguments.overwrite)
        text = f"Wrote {len(record):,} rows to {output}." if output else path.read_text("utf-8")
    if renamed:
        changes = ", ".join(f"{old!r} is {new}" for old, new in renamed.items())
        warn(f"Some names were changed to suit R and Stata: {changes}.")
    data = {"file": output, "rows": len(record), "renamed": renamed}
    return Reply(text.rstrip("\n"), data, is_file=output is None)
