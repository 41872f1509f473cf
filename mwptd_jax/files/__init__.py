"""Tables on disk, as people and spreadsheets save them. Nothing here imports JAX."""

from .export import export_table, portable_table
from .reading import read_table, read_verbatim
from .request import Question
from .round_trip import match_ids
from .sheets import read_sheet, write_sheet
from .writing import write_table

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
