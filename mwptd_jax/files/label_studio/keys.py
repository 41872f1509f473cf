"""The names under which columns pass through Label Studio."""

import re
import zlib

# Flat exports put Label Studio's own number of the task under "id", over any such key of ours.
ID_KEY = "mwptd_id"
ADDED_BY_EXPORTS = frozenset(
    {"id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time"}
    | {"agreement", "history"}
)
# Label Studio's check of a configuration reads true and false as no text, and so as no name.
_PLAIN = re.compile(r"(?!mwptd_|(?i:true|false)$)[A-Za-z]\w*", re.ASCII)


def key_of(column: str) -> str:
    """The name itself, if `$name` can refer to it and no export overwrites it.

    Any other gets a checksum, so that a key depends on no other column and stays the same from
    wave to wave.
    """
    if _PLAIN.fullmatch(column) and column not in ADDED_BY_EXPORTS:
        return column
    stem = re.sub(r"\W+", "_", column, flags=re.ASCII).strip("_")
    checksum = zlib.crc32(column.encode("utf-8", "backslashreplace"))
    return f"{stem if stem[:1].isalpha() else 'column' + stem}_{checksum:08x}"


def other_key_of(gold: str) -> str:
    """The box for an answer that is not among the choices."""
    return f"mwptd_other_{key_of(gold)}"
