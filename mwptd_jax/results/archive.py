"""A saved simulation's file: NumPy's .npz, with one JSON document beside the arrays."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ..arguments import FilePath
from ..errors import InputError, MwptdError

DOCUMENT, ARRAY = "mwptd_simulation", "~array"
FORMAT_VERSION = 1


def write_archive(path: FilePath, content: Mapping[str, Any]) -> None:
    """Write nested values and arrays. A failed write leaves any earlier file as it was."""
    arrays: dict[str, Any] = {}

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {ARRAY: name}
        return value.item() if isinstance(value, np.generic) else str(value)

    text = json.dumps({"format": FORMAT_VERSION, **content}, default=plain)
    arrays[DOCUMENT] = np.frombuffer(text.encode(), np.uint8)
    draft = Path(path).with_name(f".{uuid4().hex}.npz")
    try:
        np.savez_compressed(draft, **arrays)
        os.replace(draft, path)
    except OSError as error:
        raise MwptdError(f"Cannot write {os.fspath(path)}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: FilePath) -> dict[str, Any]:
    """What `write_archive` wrote, with tuples for its lists."""
    name = os.fspath(path)
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            content = _restored(json.loads(arrays[DOCUMENT].tobytes()), arrays)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{name} is not a saved simulation, or it is damaged. A checkpoint is opened by "
            "giving it to simulate."
        ) from error
    if content["format"] > FORMAT_VERSION:
        raise InputError(f"{name} is from a newer release. Upgrade mwptd-jax.")
    return content


def _restored(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_restored(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    return (
        arrays[value[ARRAY]]
        if ARRAY in value
        else {k: _restored(v, arrays) for k, v in value.items()}
    )
