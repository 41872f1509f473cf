"""A study's ledger in one SQLite file. Nothing here imports JAX."""

from mwptd_jax.storage.database import StorageError, StudyFileError
from mwptd_jax.storage.gold import Gold
from mwptd_jax.storage.ledger import Ledger
from mwptd_jax.storage.records import Change, Event, Receipt, Snapshot, Status, Wave, WaveStatus
from mwptd_jax.storage.schema import FORMAT_VERSION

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
