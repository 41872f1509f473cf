"""Compiled programs in a folder, found again without tracing. Any fault there is only a miss."""

import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

MOST_BYTES = 2**28
SUFFIX = ".program"
_PACKAGE = Path(__file__).parents[1]


class UnknownCodeError(Exception):
    """A value that holds code, which its description would not pin down."""


def can_store() -> bool:
    """Whether this release and set-up of JAX let programs be kept on disk."""
    # A program that came from JAX's own cache has lost its machine code when stored again.
    # Before 0.10.2, XLA prints errors about the processor's features for each one that it loads.
    has_own_cache = bool(jax.config.values["jax_compilation_cache_dir"])
    return not has_own_cache and jax.__version_info__ >= (0, 10, 2)


def described(value: object) -> str:
    """Text that is equal only for equal values, in any process."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return repr(value)
    if isinstance(value, FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if name.startswith(f"{_PACKAGE.name}.") and "<" not in name:  # no closure or lambda
            return name
    kind = f"{type(value).__module__}.{type(value).__qualname__}"
    if isinstance(value, tuple):
        return f"{kind}({','.join(map(described, value))})"
    is_ours = kind.startswith(f"{_PACKAGE.name}.") and type(value).__eq__ is not object.__eq__
    if is_dataclass(value) and is_ours:
        parts = (getattr(value, field.name) for field in fields(value) if field.compare)
        return f"{kind}({','.join(map(described, parts))})"
    raise UnknownCodeError(kind)


@cache
def _setting() -> str:
    """All that a program depends on beside its arguments: our source, JAX and the processor."""
    sources = [(path.name, path.stat()) for path in sorted(_PACKAGE.rglob("*.py"))]
    processor = np.show_config(mode="dicts").get("SIMD Extensions")
    return repr(
        [
            [(name, facts.st_size, facts.st_mtime_ns) for name, facts in sources],
            [sys.version, jax.__version__, jaxlib.__version__, np.__version__],
            [platform.node(), platform.machine(), processor, jax.devices()[0].device_kind],
            sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        ]
    )


@cache
def _load_lapack() -> None:
    """Load LAPACK. JAX does so as it lowers a decomposition, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@dataclass(frozen=True)
class ProgramStore:
    """A folder of compiled programs, each under a digest of its description and the setting."""

    folder: Path

    def _path(self, description: str) -> Path:
        name = hashlib.sha256(f"{_setting()} {description}".encode()).hexdigest()
        return self.folder / f"{name}{SUFFIX}"

    def _is_private(self) -> bool:
        """Whether the folder is the user's alone, as it must be: a program is machine code."""
        facts = self.folder.stat()
        return sys.platform == "win32" or (
            facts.st_uid == os.getuid() and not facts.st_mode & 0o077
        )

    def load(self, description: str) -> Compiled | None:
        path = self._path(description)
        with suppress(Exception):  # zlib's checksum finds damage
            if self._is_private():
                name, code, *trees = pickle.loads(zlib.decompress(path.read_bytes()))
                if name == path.name:
                    _load_lapack()
                    with suppress(OSError):
                        path.touch()
                    load, device = serialize_executable.deserialize_and_load, jax.devices()[:1]
                    return load(code, trees[0], trees[1], execution_devices=device)
        return None

    def save(self, description: str, program: Compiled) -> None:
        path = self._path(description)
        with suppress(Exception):
            content = pickle.dumps([path.name, *serialize_executable.serialize(program)])
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if self._is_private():
                descriptor, scratch = tempfile.mkstemp(SUFFIX, dir=self.folder)
                with open(descriptor, "wb") as file:
                    file.write(zlib.compress(content, 1))
                os.replace(scratch, path)
                self._trim()

    def _trim(self) -> None:
        """Delete the programs used longest ago, until the rest fit in `MOST_BYTES`."""
        found = [(path.stat(), path) for path in self.folder.glob(f"*{SUFFIX}")]
        room = MOST_BYTES
        for facts, path in sorted(found, key=lambda pair: -pair[0].st_mtime_ns):
            if (room := room - facts.st_size) < 0:
                path.unlink(missing_ok=True)
