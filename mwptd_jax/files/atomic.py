"""Files that appear whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SCRATCH_BYTES = 18  # by which the scratch file's name can be longer than the file's


class WriteFailure(OSError):
    """The system did not let a file be written."""


@contextmanager
def atomic_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch file that becomes `path` if the block succeeds.

    Without `overwrite`, raises FileExistsError if `path` exists by then. Any other error of the
    system is raised as a `WriteFailure`.
    """
    try:
        yield from _scratch_file(Path(os.path.realpath(path)), overwrite)
    except FileExistsError:
        raise
    except OSError as error:
        raise WriteFailure(error.errno, error.strerror or str(error)) from error


def _scratch_file(path: Path, overwrite: bool) -> Iterator[Path]:
    scratch = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}.tmp")
    scratch.touch(exist_ok=False)
    try:
        yield scratch
        _flush(scratch, os.O_RDWR)
        if overwrite:
            with suppress(OSError):
                shutil.copymode(path, scratch)
            os.replace(scratch, path)
        else:
            _publish_new(scratch, path)
        with suppress(OSError):  # Windows cannot open a folder
            _flush(path.parent, os.O_RDONLY)
    finally:
        scratch.unlink(missing_ok=True)


def _publish_new(scratch: Path, path: Path) -> None:
    try:
        os.link(scratch, path)  # unlike a rename, this fails if the name is taken
    except OSError:
        if path.exists():
            raise FileExistsError(path) from None
        os.rename(scratch, path)  # FAT and some network drives have no hard links


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
            import fcntl

            with suppress(OSError):  # network drives do not support it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
