"""A study's ledger in one SQLite file. Nothing here imports JAX."""

from .database import StorageError, StudyFileError
from .gold import Gold
from .ledger import Ledger
from .records import Change, Event, LedgerStatus, Receipt, Snapshot, Wave, WaveStatus
from .schema import FORMAT_VERSION

Status = LedgerStatus  # its first name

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
