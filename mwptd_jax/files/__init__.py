"""Tables on disk, as people and spreadsheets save them. Nothing here imports JAX."""

from mwptd_jax.files.export import export_table, portable_table
from mwptd_jax.files.ids import match_ids
from mwptd_jax.files.questions import Question
from mwptd_jax.files.reading import read_table, read_verbatim
from mwptd_jax.files.sheets import read_sheet, write_sheet
from mwptd_jax.files.writing import write_table

__all__ = [
    "Question",
    "export_table",
    "match_ids",
    "portable_table",
    "read_sheet",
    "read_table",
    "read_verbatim",
    "write_sheet",
    "write_table",
]
