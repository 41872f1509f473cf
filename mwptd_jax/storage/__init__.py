"""A study's ledger in one SQLite file. Nothing here imports JAX."""

from .database import StorageError, StudyFileError
from .gold import Gold
from .ledger import Ledger
from .records import Change, Event, Receipt, Snapshot, Status, Wave, WaveStatus
from .schema import FORMAT_VERSION

__all__ = [
    "FORMAT_VERSION",
    "Change",
    "Event",
    "Gold",
    "Ledger",
    "Receipt",
    "Snapshot",
    "Status",
    "StorageError",
    "StudyFileError",
    "Wave",
    "WaveStatus",
]
