"""A study's ledger in one SQLite file. Nothing here imports JAX."""

from .database import FORMAT_VERSION, StorageError, StudyFileError
from .ledger import Ledger
from .records import Change, Event, Gold, LedgerStatus, Receipt, Snapshot, Wave, WaveStatus

Status = LedgerStatus  # an alias: its former name

__all__ = [
    "FORMAT_VERSION",
    "Change",
    "Event",
    "Gold",
    "Ledger",
    "LedgerStatus",
    "Receipt",
    "Snapshot",
    "Status",
    "StorageError",
    "StudyFileError",
    "Wave",
    "WaveStatus",
]
