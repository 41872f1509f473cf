"""A study's sheets on their way to those who label, and back. Nothing here imports JAX."""

from ..study.checking.agreement import Disagreement, SheetReceipt
from .receiving import record_sheets, write_disagreements
from .sending import SentSheet, write_sheets

__all__ = [
    "Disagreement",
    "SentSheet",
    "SheetReceipt",
    "record_sheets",
    "write_disagreements",
    "write_sheets",
]
